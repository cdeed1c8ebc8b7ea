"""Has a request answered: by the daemon if it runs, and otherwise from the locked files."""

import contextlib
import sqlite3
import tempfile
import time
from pathlib import Path

from streamsmc.daemon.cluster.layout import Layout
from streamsmc.daemon.config import Config
from streamsmc.daemon.config.topics import Filter
from streamsmc.daemon.control.channel import NotListening, ask
from streamsmc.daemon.control.requests import STAGING, Request, Row, details, summary
from streamsmc.daemon.journal.inventory import Listed, copy, inventory
from streamsmc.daemon.journal.locks import InUse, locked
from streamsmc.daemon.journal.migrations import version_of
from streamsmc.daemon.journal.records import Entry, Kind, seal
from streamsmc.daemon.journal.store import DATABASE, UNIT, Changes, Store
from streamsmc.daemon.pipelines import kinds
from streamsmc.daemon.pipelines.streams import Streams

_PATIENCE_SECONDS = 20.0  # For a daemon that is starting or stopping.


def answer(config: Config, request: Request) -> list[Row]:
    directory, deadline = config.state.directory, time.monotonic() + _PATIENCE_SECONDS
    if not any((directory / name).exists() for name in (DATABASE, "shards.json", "lock")):
        raise OSError(f"there is no state in {directory}; has a daemon run with this config?")
    while True:
        try:
            return ask(directory, request)
        except NotListening as error:
            with contextlib.suppress(InUse), locked(directory, wait=0.1):
                return _from_files(config, request)
            if time.monotonic() > deadline:
                raise OSError(
                    f"a process is using {directory}, but {error}; run this on the daemon's "
                    "machine, or stop the daemon"
                ) from None
            time.sleep(0.1)


def _from_files(config: Config, request: Request) -> list[Row]:
    directory, rows = config.state.directory, []
    shards = Layout.load(directory).shards
    with contextlib.ExitStack() as stack:
        for shard in shards:
            stack.enter_context(locked(directory / shard.folder))
        for folder in [shard.folder for shard in shards] or ["."]:
            if (path := directory / folder / DATABASE).exists():
                try:
                    rows += _from_database(config, request, folder)
                except sqlite3.Error as error:
                    raise OSError(f"{path} cannot be used: {error}") from None
    return rows


def _from_database(config: Config, request: Request, folder: str) -> list[Row]:
    """Only what changes the state opens a `Store` on it, since that upgrades an older format."""
    directory = config.state.directory
    filters = {name: Filter(each.subscribe) for name, each in config.pipelines.items()}

    def is_used(each: Listed) -> bool:
        fields = getattr(config.pipelines.get(each.pipeline), "fields", None) or [""]
        is_covered = each.pipeline in filters and each.field in fields
        return is_covered and filters[each.pipeline].match(each.topic) is not None

    with contextlib.closing(sqlite3.connect(directory / folder / DATABASE)) as database:
        version_of(database)
        if request.action == "backup":
            copy(database, directory / f"{STAGING}{request.ticket}" / folder / DATABASE)
            return []
        chosen = request.choose(inventory(database), is_used)
        rows = {each.id: summary(each, is_used(each)) for each in chosen}
        if chosen and request.action == "show":
            _add_details(config, database, rows)
    if chosen and request.action in ("forget", "reset"):
        changes = Changes(forgotten=list(rows)) if request.action == "forget" else _resets(chosen)
        with contextlib.closing(Store(directory / folder)) as store:
            store.commit(changes)
    return list(rows.values())


def _resets(chosen: list[Listed]) -> Changes:
    """The next start finds them in the journal."""
    entry = Entry(Kind.RESET.value, time.time())
    entries = [(each.id, each.last + 1, entry.kind, entry.weight, seal(entry)) for each in chosen]
    return Changes(entries=entries, notes={(each.id, UNIT): None for each in chosen})


def _add_details(config: Config, database: sqlite3.Connection, rows: dict[int, Row]) -> None:
    """From a copy, because to take up streams may write."""
    with tempfile.TemporaryDirectory() as scratch:
        copy(database, Path(scratch) / DATABASE)
        with contextlib.closing(Store(Path(scratch))) as store:
            for stream, saved in Streams(kinds.build(config), config.limits.streams).resume(store):
                if stream.id in rows:
                    rows[stream.id] |= details(stream, store, saved.published)
