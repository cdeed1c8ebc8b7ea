"""The layout of the database, as the steps that lead to it from an empty file.

SQLite's `user_version` counts the steps taken. Each is one transaction, so a kill during an upgrade
leaves the layout before it or the one after. A step that has been released never changes: a new
layout adds a step here, and a sample of the old one to the tests.
"""

import sqlite3
from collections.abc import Callable


def _create(database: sqlite3.Connection) -> None:
    for table in (
        "settings (key TEXT PRIMARY KEY, value TEXT)",
        "streams (id INTEGER PRIMARY KEY, pipeline TEXT, topic TEXT, key TEXT, field TEXT, "
        "fingerprint TEXT, published INTEGER DEFAULT 0)",
        "journal (stream INTEGER, position INTEGER, kind INTEGER, weight INTEGER, entry BLOB, "
        "UNIQUE (stream, position))",
        "snapshots (stream INTEGER, position INTEGER, data BLOB, UNIQUE (stream, position))",
        "damaged_snapshots (stream INTEGER, position INTEGER, data BLOB)",
        "receipts (packet INTEGER PRIMARY KEY, serial INTEGER, digest BLOB)",
    ):
        database.execute(f"CREATE TABLE {table}")


def _work_in_batches(database: sqlite3.Connection) -> None:
    """A row of receipts holds a batch's, new entries go to `recent`; recipes and notes are kept."""
    receipts = database.execute("SELECT serial, packet, digest FROM receipts").fetchall()
    database.execute("DROP TABLE receipts")
    database.execute("CREATE TABLE receipts (serial INTEGER PRIMARY KEY, batch BLOB)")
    rows = [(serial, packet.to_bytes(2) + digest) for serial, packet, digest in receipts]
    database.executemany("REPLACE INTO receipts VALUES (?, ?)", rows)
    database.execute("CREATE TABLE recipes (fingerprint TEXT PRIMARY KEY, recipe TEXT)")
    database.execute("CREATE TABLE recent AS SELECT * FROM journal WHERE 0")
    for table in (  # For changes of the config; see pipelines/resumption.py.
        "configs (pipeline TEXT, fingerprint TEXT, config TEXT, UNIQUE (pipeline, fingerprint))",
        "eras (stream INTEGER, through INTEGER, pipeline TEXT, fingerprint TEXT, config TEXT, "
        "carries INTEGER, UNIQUE (stream, through))",
    ):
        database.execute(f"CREATE TABLE {table}")
    database.execute("CREATE TABLE notes (stream INTEGER, kind TEXT, note, UNIQUE (stream, kind))")


STEPS: tuple[Callable[[sqlite3.Connection], None], ...] = (_create, _work_in_batches)


def version_of(database: sqlite3.Connection) -> int:
    """ValueError if it is one that this release does not know."""
    [(version,)] = database.execute("PRAGMA user_version")
    if version > len(STEPS):
        raise ValueError(
            f"it has format {version}, from a newer streamsmc; this reads up to {len(STEPS)}"
        )
    return version


def upgrade(database: sqlite3.Connection) -> None:
    for version in range(version_of(database), len(STEPS)):
        with database:
            database.execute("BEGIN IMMEDIATE")
            STEPS[version](database)
            database.execute(f"PRAGMA user_version = {version + 1}")
