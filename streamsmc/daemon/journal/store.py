"""The state directory: one SQLite database of streams, journals, snapshots and receipts.

Each stream's journal is numbered from 1 by `position`, and a snapshot holds the state after some
position. The two newest snapshots are kept, and the journal from the older one on. The journal is
also the queue in front of the estimators, so a backlog costs disk and no memory.

The journal's index has a page for each stream, which every commit would write again. So small
entries first go to the end of `recent`, which has no index, and move over a few times a second.

One thread at a time writes; each thread that reads has a connection of its own.
"""

import contextlib
import secrets
import sqlite3
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from streamsmc.daemon.journal import migrations, receipts
from streamsmc.daemon.journal.records import FLUSHING
from streamsmc.daemon.journal.sharing import is_shared

DATABASE = "state.db"
CRASHED = "crashed"  # The fingerprint of a stream that is never to be loaded again.
ANNOUNCED = "announced"  # The kind of note that outlives its stream, until that is withdrawn.
UNIT = "unit"  # The kind of note that says which unit a stream keeps to.
_MOST_RECENT = 4096  # Entries, which every read of a stream's journal goes through.
_SMALL_BYTES = 256
_READER_SECONDS = 60  # Without a write-ahead log, readers wait for commits.
_VARIABLES = 999  # In one statement: the most that every build of SQLite allows.

_STREAMS = """
SELECT id, pipeline, topic, key, field, fingerprint, published,
    max(published, (SELECT coalesce(max(position), 0) FROM journal WHERE stream = id)),
    (SELECT coalesce(sum(weight), 0) FROM journal WHERE stream = id AND position > published),
    (SELECT kind FROM journal WHERE stream = id ORDER BY position DESC LIMIT 1)
FROM streams
"""
_ENTRIES = """
SELECT position, weight, entry FROM journal WHERE stream = ?1 AND position > ?2 AND position <= ?3
UNION ALL
SELECT position, weight, entry FROM recent WHERE stream = ?1 AND position > ?2 AND position <= ?3
ORDER BY position
"""
_OF_A_STREAM = {
    "streams": "id",
    "journal": "stream",
    "snapshots": "stream",
    "eras": "stream",
    "damaged_snapshots": "stream",
    "notes": "stream",
}
_PAST_ERAS = """
SELECT stream, max(through) FROM eras
WHERE through <= (SELECT max(position) FROM snapshots WHERE snapshots.stream = eras.stream)
GROUP BY stream
"""
_PUBLISHED = "ON CONFLICT (id) DO UPDATE SET published = excluded.published"
# Of some streams, the rows of a table that lie before the older of the two newest snapshots.
_TRIM = """
DELETE FROM {table} WHERE rowid IN (
    SELECT old.rowid FROM streams CROSS JOIN {table} AS old
    ON old.stream = id AND old.position {before} (
        SELECT position FROM snapshots WHERE stream = id ORDER BY position DESC LIMIT 1, 1
    )
    WHERE id IN ({streams})
)
"""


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

    @property
    def flushed(self) -> bool:
        return self.last_kind is None or self.last_kind in FLUSHING


class SavedEra(NamedTuple):
    """A stretch of a stream's journal that was written under an earlier config."""

    stream: int
    through: int  # The position of its FINISH entry.
    pipeline: str
    fingerprint: str
    config: str  # The pipeline's table, as JSON.
    carries: bool  # Whether the readings after it are of the same quantity.


@dataclass
class Changes:
    """One transaction. Applying it twice does no harm, so a failed one can be tried again."""

    settings: dict[str, str] = field(default_factory=dict)
    streams: list[Saved] = field(default_factory=list)
    entries: list[tuple[int, int, int, int, bytes]] = field(
        default_factory=list
    )  # As in `journal`.
    receipts: list[tuple[int, bytes]] = field(default_factory=list)
    recipes: dict[str, str] = field(default_factory=dict)  # By fingerprint.
    configs: dict[tuple[str, str], str] = field(default_factory=dict)  # As `Store.configs`.
    eras: list[SavedEra] = field(default_factory=list)
    published: dict[int, int] = field(default_factory=dict)
    damaged: list[tuple[int, int]] = field(default_factory=list)
    snapshots: dict[int, tuple[int, bytes]] = field(default_factory=dict)
    notes: dict[tuple[int, str], str | None] = field(default_factory=dict)  # By stream and kind.
    forgotten: list[int] = field(default_factory=list)

    def __bool__(self) -> bool:
        return any(vars(self).values())


class Replaced(OSError):
    """Another process has opened the store since, so this one must not write again."""


class Store:
    """Whoever opens one has `locked` its directory.

    On network storage a lock can be lost without a word. So to open the store is also to become its
    owner, and every transaction first checks that nobody has done so since.
    """

    def __init__(self, directory: Path) -> None:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.directory = directory
        self._path = directory / DATABASE
        self._local, self._token = threading.local(), secrets.token_hex(8)
        self._recent = 0  # About the number of rows there.
        self._receipts_trimmed = 0  # The serial number at which that was last done.
        self._open = contextlib.ExitStack()
        try:
            self._writer = self._connect(self._path)
            self._prepare()
        except (sqlite3.Error, ValueError) as error:
            self.close()
            raise OSError(f"{self._path} cannot be used, and is left as it is: {error}") from None

    def close(self) -> None:
        self._open.close()

    def empty_log(self) -> None:
        """Leave `state.db` whole by itself, so that no old log can undo a copy that replaces it."""
        with contextlib.suppress(sqlite3.Error):
            self._writer.executescript("PRAGMA busy_timeout = 200; PRAGMA wal_checkpoint(TRUNCATE)")

    def size(self) -> int:
        return sum(path.stat().st_size for path in self.directory.glob(f"{DATABASE}*"))

    def setting(self, key: str) -> str | None:
        rows = self._writer.execute("SELECT value FROM settings WHERE key = ?", (key,)).fetchall()
        return rows[0][0] if rows else None

    def streams(self) -> list[Saved]:
        with self._transaction():
            self._settle()
        return [Saved(*row) for row in self._writer.execute(_STREAMS)]

    def retire(self, stream: int) -> str:
        """Keep a stream's state, but never load it again. Returns its topic."""
        with self._transaction() as writer:
            writer.execute("UPDATE streams SET fingerprint = ? WHERE id = ?", (CRASHED, stream))
        return next((saved.topic for saved in self.streams() if saved.id == stream), "")

    def recipes(self) -> dict[str, str]:
        """The settings that each fingerprint stands for. Format 1 did not keep them."""
        return dict(self._writer.execute("SELECT fingerprint, recipe FROM recipes"))

    def notes(self, kind: str) -> dict[int, str]:
        """What a stage keeps of each stream beside its journal. To store None removes a note."""
        return dict(self._writer.execute("SELECT stream, note FROM notes WHERE kind = ?", [kind]))

    def configs(self) -> dict[tuple[str, str], str]:
        """By pipeline and fingerprint, the latest table that their streams ran under, as JSON."""
        return {row[:2]: row[2] for row in self._writer.execute("SELECT * FROM configs")}

    def eras(self) -> list[SavedEra]:
        """In order. Those that have a snapshot after them are over, and are deleted first."""
        if past := self._writer.execute(_PAST_ERAS).fetchall():
            with self._transaction() as writer:
                writer.executemany("DELETE FROM eras WHERE stream = ? AND through <= ?", past)
                for table in ("snapshots", "journal"):
                    writer.executemany(
                        f"DELETE FROM {table} WHERE stream = ? AND position < ?", past
                    )
        return [SavedEra(*row) for row in self._writer.execute("SELECT * FROM eras ORDER BY 1, 2")]

    def stored_receipts(self) -> list[receipts.Row]:
        return self._writer.execute("SELECT serial, batch FROM receipts ORDER BY 1").fetchall()

    def entries(self, stream: int, after: int, through: int) -> sqlite3.Cursor:
        """Rows of position, weight and sealed entry. Close the cursor, or read it to its end."""
        return self._reader.execute(_ENTRIES, (stream, after, through))

    def snapshots(self, stream: int) -> list[tuple[int, bytes]]:
        """Newest first."""
        query = "SELECT position, data FROM snapshots WHERE stream = ? ORDER BY position DESC"
        return self._reader.execute(query, (stream,)).fetchall()

    @contextlib.contextmanager
    def frozen(self) -> Iterator[sqlite3.Connection]:
        """This thread's reads see one moment, whatever is trimmed meanwhile."""
        with self._reader as reader:
            reader.execute("BEGIN")
            yield reader

    def commit(self, changes: Changes) -> None:
        """Returns once the changes are on the disk itself."""
        try:
            self._commit(changes)
        except BaseException:
            self._recent = _MOST_RECENT  # It may have got there, and to settle drops the copies.
            raise

    def adopt(self, source: "Store", streams: list[int]) -> None:
        """Copy these streams from another store, with all that it holds of them, under new ids."""
        source._settle()
        self._insert("REPLACE INTO recipes", list(source.recipes().items()))
        self._insert("REPLACE INTO configs", [(*k, v) for k, v in source.configs().items()])
        [(last,)] = self._writer.execute("SELECT coalesce(max(id), 0) FROM streams")
        for start in range(0, len(streams), 500):  # So that the write-ahead log stays small.
            with self._transaction():
                for new, old in enumerate(streams[start : start + 500], last + start + 1):
                    self._copy(source, old, new)

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._writer as writer:
            writer.execute("BEGIN IMMEDIATE")
            if self.setting("owner") != self._token:
                raise Replaced(f"another process has taken over {self.directory}")
            yield writer

    def _commit(self, changes: Changes) -> None:
        with self._transaction() as writer:
            self._insert("REPLACE INTO settings", list(changes.settings.items()))
            self._insert("REPLACE INTO recipes", list(changes.recipes.items()))
            self._insert("REPLACE INTO configs", [(*k, v) for k, v in changes.configs.items()])
            self._insert("REPLACE INTO eras", changes.eras)
            self._insert("REPLACE INTO streams", [saved[:7] for saved in changes.streams])
            self._append(changes.entries, settle=bool(changes.published or changes.snapshots))
            self._insert("REPLACE INTO receipts", changes.receipts)
            if changes.published:
                published = list(changes.published.items())
                self._insert("INSERT INTO streams (id, published)", published, _PUBLISHED)
            for serial, _ in changes.receipts:
                if serial - self._receipts_trimmed >= 1000:
                    expired = serial - receipts.KEPT
                    writer.execute("DELETE FROM receipts WHERE serial <= ?", [expired])
                    self._receipts_trimmed = serial
            for snapshot in changes.damaged:
                which = "FROM snapshots WHERE stream = ? AND position = ?"
                writer.execute(f"INSERT INTO damaged_snapshots SELECT * {which}", snapshot)
                writer.execute(f"DELETE {which}", snapshot)
            if changes.snapshots:
                rows = [(stream, *snapshot) for stream, snapshot in changes.snapshots.items()]
                self._insert("REPLACE INTO snapshots", rows)
                streams = ", ".join(map(str, changes.snapshots))
                for table, before in (("snapshots", "<"), ("journal", "<=")):
                    writer.execute(_TRIM.format(table=table, before=before, streams=streams))
            if changes.notes:
                self._note(changes.notes)
            if changes.forgotten:
                self._forget(changes.forgotten)

    def _note(self, notes: dict[tuple[int, str], str | None]) -> None:
        self._insert("REPLACE INTO notes", [(*key, note) for key, note in notes.items() if note])
        removed = [key for key, note in notes.items() if not note]
        self._writer.executemany("DELETE FROM notes WHERE stream = ? AND kind = ?", removed)

    def _forget(self, streams: list[int]) -> None:
        self._settle()
        which = ", ".join(map(str, streams))
        for table, column in _OF_A_STREAM.items():
            kept = f"AND kind != '{ANNOUNCED}'" if table == "notes" else ""
            self._writer.execute(f"DELETE FROM {table} WHERE {column} IN ({which}) {kept}")

    def _append(self, entries: list[tuple[int, int, int, int, bytes]], settle: bool) -> None:
        large = sum([len(entry[4]) for entry in entries]) > _SMALL_BYTES * len(entries)
        self._insert("REPLACE INTO journal" if large else "INSERT INTO recent", entries)
        self._recent += 0 if large else len(entries)
        if settle or self._recent >= _MOST_RECENT:
            self._settle()

    def _settle(self) -> None:
        """Move `recent` to the journal. If a kill cuts this short, the next start does it again."""
        if self._writer.execute("REPLACE INTO journal SELECT * FROM recent ORDER BY 1, 2").rowcount:
            self._writer.execute("DELETE FROM recent")
        self._recent = 0

    def _copy(self, source: "Store", old: int, new: int) -> None:
        for table, column in _OF_A_STREAM.items():
            rows = source._writer.execute(f"SELECT * FROM {table} WHERE {column} = ?", [old])
            while some := rows.fetchmany(64):
                self._insert(f"REPLACE INTO {table}", [(new, *row[1:]) for row in some])

    def _insert(self, command: str, rows: list, clause: str = "") -> None:
        # Many rows a statement: each step of SQLite gives up the GIL and must queue for it again.
        step = _VARIABLES // len(rows[0]) if rows else 1
        for start in range(0, len(rows), step):
            chunk = rows[start : start + step]
            marks = ", ".join([f"({', '.join('?' * len(chunk[0]))})"] * len(chunk))
            self._writer.execute(f"{command} VALUES {marks} {clause}", [*chain(*chunk)])

    @property
    def _reader(self) -> sqlite3.Connection:
        if not hasattr(self._local, "reader"):
            # It closes when its thread ends. Closing it from here could cut a query short.
            self._local.reader = sqlite3.connect(self._path, _READER_SECONDS, isolation_level=None)
        return self._local.reader

    def _connect(self, path: Path) -> sqlite3.Connection:
        connection = sqlite3.connect(
            path, isolation_level=None, check_same_thread=False, cached_statements=512
        )
        self._open.callback(connection.close)
        return connection

    def _prepare(self) -> None:
        migrations.version_of(self._writer)  # A newer one is not touched at all.
        mode = "TRUNCATE" if is_shared(self.directory) else "WAL"
        self._writer.executescript(
            f"PRAGMA journal_mode = {mode}; PRAGMA synchronous = FULL; PRAGMA secure_delete = OFF;"
            "PRAGMA journal_size_limit = 16777216; PRAGMA trusted_schema = OFF"
        )
        migrations.upgrade(self._writer)
        self._insert("REPLACE INTO settings", [("owner", self._token)])
