"""Rows of numbers in a temporary file, so that memory does not grow with the length of a table."""

import copy
import sqlite3
import tempfile
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing

import numpy as np

CHUNK = 8192


class Spool:
    """Written once from `chunks`, each of shape (k, width), then read at will, by any thread."""

    def __init__(self, chunks: Iterable[np.ndarray], width: int, cleanup: ExitStack) -> None:
        self._file = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._width, self._cleanup = width, cleanup
        self._lock = threading.Lock()
        self._first = self._count = 0
        self._owns_file = True
        self._reversed = False
        for chunk in chunks:
            self._append(chunk)

    def __len__(self) -> int:
        return self._count

    def read(self, start: int, stop: int) -> np.ndarray:
        """The rows from `start` to `stop`, as far as they exist."""
        start, stop = max(start, 0), min(stop, self._count)
        rows = np.empty((max(stop - start, 0), self._width))
        first = self._first + (self._count - stop if self._reversed else start)
        with self._lock:
            self._file.seek(8 * self._width * first)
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
        if self._owns_file:
            self._file.close()
            return other
        # One of many groups, which must not each keep a file open. It never grows.
        self._count, self._reversed = 0, False
        for rows, _ in other.windows(0):
            self._append(rows)
        other._file.close()
        return self

    def grouped(self, column: int) -> dict[int, "Spool"]:
        """The rows, in their order, for each whole number in this column. They share one file."""
        counts: Counter[int] = Counter()
        for rows, _ in self.windows(0):
            counts.update(rows[:, column].astype(int).tolist())
        if len(counts) == 1:
            return dict.fromkeys(counts, self)
        whole, groups, first = Spool([], self._width, self._cleanup), {}, 0
        for number in sorted(counts):
            group = groups[number] = copy.copy(whole)
            group._first, group._owns_file, first = first, False, first + counts[number]
        for rows, _ in self.windows(0):
            rows = rows[np.argsort(rows[:, column], kind="stable")]
            for part in np.split(rows, np.flatnonzero(np.diff(rows[:, column])) + 1):
                groups[int(part[0, column])]._append(part)
        self._file.close()
        return groups

    def _append(self, rows: np.ndarray) -> None:
        self._file.seek(8 * self._width * (self._first + self._count))
        self._file.write(rows.tobytes())
        self._count += len(rows)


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
