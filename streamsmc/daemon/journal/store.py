"""The state directory: one SQLite database of streams, journals, snapshots and receipts.

Each stream's journal is numbered from 1 by `position`, and a snapshot holds the state after some
position. The two newest snapshots are kept, and the journal from the older one on. The journal is
also the queue in front of the estimators, so a backlog costs disk and no memory.

One thread at a time writes; each thread that reads has a connection of its own.
"""

import contextlib
import sqlite3
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

VERSION = 1
DATABASE = "state.db"
RECEIPTS = 30_000  # Under half of MQTT's packet identifiers, which a broker uses in rotation.

_SCHEMA = f"""
BEGIN;
CREATE TABLE settings (key TEXT PRIMARY KEY, value TEXT);
CREATE TABLE streams (
    id INTEGER PRIMARY KEY, pipeline TEXT, topic TEXT, key TEXT, field TEXT, fingerprint TEXT,
    published INTEGER DEFAULT 0
);
CREATE TABLE journal (
    stream INTEGER, position INTEGER, kind INTEGER, weight INTEGER, entry BLOB,
    UNIQUE (stream, position)
);
CREATE TABLE snapshots (stream INTEGER, position INTEGER, data BLOB, UNIQUE (stream, position));
CREATE TABLE damaged_snapshots (stream INTEGER, position INTEGER, data BLOB);
CREATE TABLE receipts (packet INTEGER PRIMARY KEY, serial INTEGER, digest BLOB);
PRAGMA user_version = {VERSION};
COMMIT;
"""

_STREAMS = """
SELECT id, pipeline, topic, key, field, fingerprint, published,
    max(published, (SELECT coalesce(max(position), 0) FROM journal WHERE stream = id)),
    (SELECT coalesce(sum(weight), 0) FROM journal WHERE stream = id AND position > published),
    (SELECT kind FROM journal WHERE stream = id ORDER BY position DESC LIMIT 1)
FROM streams
"""
_OF_A_STREAM = {
    "streams": "id",
    "journal": "stream",
    "snapshots": "stream",
    "damaged_snapshots": "stream",
}
_OLDER = "(SELECT position FROM snapshots WHERE stream = ?1 ORDER BY position DESC LIMIT 1, 1)"


class Saved(NamedTuple):
    """A stream as the last run left it."""

    id: int
    pipeline: str
    topic: str
    key: str
    field: str
    fingerprint: str
    published: int = 0  # The broker has every estimate that entries up to here gave.
    last: int = 0
    backlog: int = 0
    last_kind: int | None = None


@dataclass
class Changes:
    """One transaction. Applying it twice does no harm, so a failed one can be tried again."""

    streams: list[Saved] = field(default_factory=list)
    entries: list[tuple[int, int, int, int, bytes]] = field(default_factory=list)
    receipts: dict[int, tuple[int, bytes]] = field(default_factory=dict)
    published: dict[int, int] = field(default_factory=dict)
    damaged: list[tuple[int, int]] = field(default_factory=list)
    snapshots: dict[int, tuple[int, bytes]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return any(vars(self).values())


class InUse(OSError):
    """Another process has locked the directory."""


@contextlib.contextmanager
def locked(directory: Path, wait: float = 1) -> Iterator[None]:
    """Keep other processes out. The operating system frees the lock however this one ends."""
    directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        try:
            lock = sqlite3.connect(directory / "lock", wait, isolation_level=None)
            stack.callback(lock.close)
            lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                raise InUse(
                    f"another daemon is using {directory}; stop it, or change state.directory"
                ) from None
            raise OSError(f"{directory / 'lock'} cannot be used: {error}") from None
        yield


class Store:
    """Whoever opens one has `locked` its directory."""

    def __init__(self, directory: Path) -> None:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.directory = directory
        self._path = directory / DATABASE
        self._local = threading.local()
        self._open = contextlib.ExitStack()
        try:
            self._writer = self._connect(self._path)
            self._prepare()
        except (sqlite3.Error, ValueError) as error:
            self.close()
            raise OSError(f"{self._path} cannot be used, and is left as it is: {error}") from None

    def close(self) -> None:
        self._open.close()

    def size(self) -> int:
        return sum(path.stat().st_size for path in self.directory.glob(f"{DATABASE}*"))

    def setting(self, key: str) -> str | None:
        rows = self._writer.execute("SELECT value FROM settings WHERE key = ?", (key,)).fetchall()
        return rows[0][0] if rows else None

    def remember(self, key: str, value: str) -> None:
        self._writer.execute("REPLACE INTO settings VALUES (?, ?)", (key, value))

    def streams(self) -> list[Saved]:
        return [Saved(*row) for row in self._writer.execute(_STREAMS)]

    def retire(self, stream: int) -> str:
        """Keep a stream's state, but never load it again. Returns its topic."""
        self._writer.execute("UPDATE streams SET fingerprint = 'crashed' WHERE id = ?", (stream,))
        return next((saved.topic for saved in self.streams() if saved.id == stream), "")

    def last_serial(self) -> int:
        query = "SELECT coalesce(max(serial), 0) FROM receipts"
        return self._writer.execute(query).fetchall()[0][0]

    def receipt(self, packet: int) -> tuple[int, bytes] | None:
        """The serial number and digest of the last message that had this packet identifier."""
        query = "SELECT serial, digest FROM receipts WHERE packet = ?"
        return next(iter(self._writer.execute(query, (packet,)).fetchall()), None)

    def entries(self, stream: int, after: int, through: int) -> sqlite3.Cursor:
        """Rows of position, weight and sealed entry. Close the cursor, or read it to its end."""
        return self._reader.execute(
            "SELECT position, weight, entry FROM journal "
            "WHERE stream = ? AND position > ? AND position <= ? ORDER BY position",
            (stream, after, through),
        )

    def snapshots(self, stream: int) -> list[tuple[int, bytes]]:
        """Newest first."""
        query = "SELECT position, data FROM snapshots WHERE stream = ? ORDER BY position DESC"
        return self._reader.execute(query, (stream,)).fetchall()

    @contextlib.contextmanager
    def frozen(self) -> Iterator[None]:
        """This thread's reads see one moment, whatever is trimmed meanwhile."""
        with self._reader as reader:
            reader.execute("BEGIN")
            yield

    def commit(self, changes: Changes) -> None:
        """Returns once the changes are on the disk itself."""
        with self._writer as writer:
            run = writer.executemany
            writer.execute("BEGIN IMMEDIATE")
            self._insert("streams", [saved[:7] for saved in changes.streams])
            self._insert("journal", changes.entries)
            self._insert("receipts", [(key, *rest) for key, rest in changes.receipts.items()])
            if changes.published:
                run("UPDATE streams SET published = ?2 WHERE id = ?1", changes.published.items())
            for snapshot in changes.damaged:
                which = "FROM snapshots WHERE stream = ? AND position = ?"
                writer.execute(f"INSERT INTO damaged_snapshots SELECT * {which}", snapshot)
                writer.execute(f"DELETE {which}", snapshot)
            for stream, (position, data) in changes.snapshots.items():
                writer.execute("REPLACE INTO snapshots VALUES (?, ?, ?)", (stream, position, data))
                for table, before in (("snapshots", "<"), ("journal", "<=")):
                    trim = f"DELETE FROM {table} WHERE stream = ?1 AND position {before} {_OLDER}"
                    writer.execute(trim, (stream,))

    def adopt(self, source: "Store", streams: list[int]) -> None:
        """Copy these streams from another store, with all that it holds of them, under new ids."""
        [(last,)] = self._writer.execute("SELECT coalesce(max(id), 0) FROM streams")
        for start in range(0, len(streams), 500):  # So that the write-ahead log stays small.
            with self._writer as writer:
                writer.execute("BEGIN IMMEDIATE")
                for new, old in enumerate(streams[start : start + 500], last + start + 1):
                    self._copy(source, old, new)

    def _copy(self, source: "Store", old: int, new: int) -> None:
        for table, column in _OF_A_STREAM.items():
            rows = source._writer.execute(f"SELECT * FROM {table} WHERE {column} = ?", [old])
            while some := rows.fetchmany(64):
                self._insert(table, [(new, *row[1:]) for row in some])

    def _insert(self, table: str, rows: list) -> None:
        # Many rows a statement: each step of SQLite gives up the GIL and must queue for it again.
        for start in range(0, len(rows), 64):
            chunk = rows[start : start + 64]
            marks = ", ".join([f"({', '.join('?' * len(chunk[0]))})"] * len(chunk))
            values = [value for row in chunk for value in row]
            self._writer.execute(f"REPLACE INTO {table} VALUES {marks}", values)

    @property
    def _reader(self) -> sqlite3.Connection:
        if not hasattr(self._local, "reader"):
            # It closes when its thread ends. Closing it from here could cut a query short.
            self._local.reader = sqlite3.connect(self._path, isolation_level=None)
        return self._local.reader

    def _connect(self, path: Path) -> sqlite3.Connection:
        connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
        self._open.callback(connection.close)
        return connection

    def _prepare(self) -> None:
        [(version,)] = self._writer.execute("PRAGMA user_version")
        if version > VERSION:
            raise ValueError(
                f"it has format {version}, from a newer streamsmc; this reads {VERSION}"
            )
        self._writer.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = OFF;"
            "PRAGMA journal_size_limit = 16777216; PRAGMA trusted_schema = OFF"
        )
        if version == 0:
            self._writer.executescript(_SCHEMA)
