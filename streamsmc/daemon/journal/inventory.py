"""What a database holds of each stream, for operators. It only reads, and takes every format."""

import contextlib
import sqlite3
from pathlib import Path
from typing import NamedTuple

from streamsmc.daemon.journal.records import FLUSHING, Entry, Kind, unseal

_STREAMS = "SELECT id, pipeline, topic, key, field, published FROM streams"
# Beside max() or min(), SQLite takes the other columns from that same row.
_LAST = "SELECT stream, max(position), kind FROM {table} GROUP BY stream"
_BACKLOG = f"""
SELECT stream, sum(weight) FROM streams CROSS JOIN {{table}} ON stream = id AND position > published
WHERE kind = {Kind.READINGS.value} GROUP BY stream
"""
_FIRST = "SELECT stream, min(position), entry FROM {table} GROUP BY stream"
_HEARD = f"""
SELECT stream, max(position), entry FROM {{table}}
WHERE kind = {Kind.READINGS.value} GROUP BY stream
"""


class Listed(NamedTuple):
    id: int
    pipeline: str
    topic: str
    key: str
    field: str
    last: int  # The position of its last entry,
    flushed: bool  # and whether that made every estimate final.
    backlog: int  # Readings that are not yet estimated, or whose estimates the broker lacks.
    heard: float | None  # When its last reading came; if that is trimmed away, the entry after.


def inventory(database: sqlite3.Connection) -> list[Listed]:
    """Call it inside a transaction, so that it sees one moment."""
    last: dict[int, tuple[int, int]] = {}
    backlog: dict[int, int] = {}
    heard: dict[int, float] = {}
    has_recent = database.execute("SELECT 1 FROM sqlite_master WHERE name = 'recent'").fetchall()
    for table in ("journal", "recent") if has_recent else ("journal",):
        for stream, *found in database.execute(_LAST.format(table=table)):
            last[stream] = max(last.get(stream, (0, 0)), (found[0], found[1]))
        for stream, weight in database.execute(_BACKLOG.format(table=table)):
            backlog[stream] = backlog.get(stream, 0) + weight
        heard = _arrivals(database, _FIRST.format(table=table)) | heard
        heard |= _arrivals(database, _HEARD.format(table=table))
    listed = []
    for number, pipeline, topic, key, field, published in database.execute(_STREAMS):
        position, kind = last.get(number, (0, Kind.FLUSH))
        progress = max(position, published), kind in FLUSHING, backlog.get(number, 0)
        listed.append(Listed(number, pipeline, topic, key, field, *progress, heard.get(number)))
    return listed


def copy(database: sqlite3.Connection, target: Path) -> None:
    """One moment of a database that may be in use, as a single file."""
    target.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with contextlib.closing(sqlite3.connect(target)) as copied:
        database.backup(copied)
        copied.execute("PRAGMA journal_mode = DELETE")


def _arrivals(database: sqlite3.Connection, query: str) -> dict[int, float]:
    found = {}
    for stream, _, sealed in database.execute(query):
        with contextlib.suppress(ValueError):  # Replay reports an entry that is damaged.
            found[stream] = Entry(*unseal(sealed)).arrival
    return found
