"""Rows of numbers in a temporary file, so that memory does not grow with the length of a table."""

import sqlite3
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing

import numpy as np

CHUNK = 8192


class Spool:
    """Written once from `chunks`, each of shape (k, width), then read at will."""

    def __init__(self, chunks: Iterable[np.ndarray], width: int, cleanup: ExitStack) -> None:
        self._file = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._width, self._cleanup = width, cleanup
        self._count = 0
        self._reversed = False
        for chunk in chunks:
            self._file.write(chunk.tobytes())
            self._count += len(chunk)

    def __len__(self) -> int:
        return self._count

    def read(self, start: int, stop: int) -> np.ndarray:
        """The rows from `start` to `stop`, as far as they exist."""
        start, stop = max(start, 0), min(stop, self._count)
        rows = np.empty((max(stop - start, 0), self._width))
        self._file.seek(8 * self._width * (self._count - stop if self._reversed else start))
        self._file.readinto(rows.reshape(-1).data)
        return rows[::-1] if self._reversed else rows

    def windows(self, margin: int) -> Iterator[tuple[np.ndarray, slice]]:
        """Each chunk with up to `margin` rows on either side, and the slice that is the chunk."""
        for start in range(0, self._count, CHUNK):
            before, size = min(start, margin), min(CHUNK, self._count - start)
            yield self.read(start - margin, start + CHUNK + margin), slice(before, before + size)

    def reverse(self) -> None:
        self._reversed = not self._reversed

    def replaced_by(self, chunks: Iterable[np.ndarray]) -> "Spool":
        """A spool of `chunks`, which may be drawn from this one. This one's space is given back."""
        other = Spool(chunks, self._width, self._cleanup)
        self._file.close()
        return other


def sort_rows(chunks: Iterable[tuple[np.ndarray, np.ndarray]]) -> Iterator[np.ndarray]:
    """Chunks of (groups, rows) as chunks of rows, by group and then by first column. It is stable.

    SQLite sorts on disk, in bounded memory.
    """
    with closing(sqlite3.connect("")) as database:
        database.execute("CREATE TABLE rows (part, key, row)")
        for groups, rows in chunks:
            items = zip(
                groups.tolist(), rows[:, 0].tolist(), map(np.ndarray.tobytes, rows), strict=True
            )
            database.executemany("INSERT INTO rows VALUES (?, ?, ?)", items)
        cursor = database.execute("SELECT row FROM rows ORDER BY part, key, rowid")
        while found := cursor.fetchmany(CHUNK):
            yield np.frombuffer(b"".join(row for (row,) in found)).reshape(len(found), -1)
