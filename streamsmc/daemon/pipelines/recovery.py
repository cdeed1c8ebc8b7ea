"""A stream's estimator from what is on disk: a sound snapshot, and the journal after it."""

import contextlib
from collections.abc import Iterable
from typing import NamedTuple

from streamsmc.daemon.journal.records import Entry, Row, unseal
from streamsmc.daemon.journal.store import Store
from streamsmc.daemon.logs import log
from streamsmc.daemon.pipelines.base import Era, Estimator, Progress, Stream, Tally

_UNUSABLE = ValueError, KeyError, TypeError


class Recovered(NamedTuple):
    estimator: Estimator
    position: int  # Of the snapshot that it holds; 0 if it is new.
    rows: list[Row]  # The journal from there on, which is yet to be replayed.
    damaged: dict[int, str]  # Newer snapshots that could not be used, and why.
    salvaged: str = ""  # If no snapshot could be restored and one was salvaged instead, why.


def recover(
    stream: Stream, store: Store, through: int, history: int = 0, **options: bool
) -> Recovered:
    """`history` is how many readings to leave for the replay, as far as the journal has them."""
    if not through:
        return Recovered(stream.after(0).processor.estimator(**options), 0, [], {})
    with store.frozen():
        snapshots = [found for found in store.snapshots(stream.id) if found[0] <= through]
        if history:
            rows = store.entries(stream.id, 0, through).fetchall()
            while snapshots and sum(w for at, w, _ in rows if at > snapshots[0][0]) < history:
                if len(snapshots) == 1 and not (rows and rows[0][0] == 1):
                    break
                del snapshots[0]
        found = _restore(stream, snapshots, options)
        if found.position < through:
            rows = store.entries(stream.id, found.position, through).fetchall()
            found = found._replace(rows=rows)
    if not found.position and len(found.rows) < through:
        found = _salvage(stream, snapshots, found, options)
    for era in stream.eras:
        if found.position < era.through <= through:
            rows = [row for row in found.rows if row[0] <= era.through]
            found.estimator.apply(open_entries(stream, rows, Tally()), Progress())
            heir, rest = successor(stream, era, found.estimator, **options), found.rows[len(rows) :]
            found = found._replace(estimator=heir, position=era.through, rows=rest)
    return found


def successor(stream: Stream, era: Era, estimator: Estimator, **options: bool) -> Estimator:
    """The estimator that goes on once this one has had all the entries of an era."""
    heir = stream.after(era.through).processor.estimator(**options)
    heir.succeed(estimator, era.carries)
    return heir


def _restore(
    stream: Stream, snapshots: list[tuple[int, bytes]], options: dict[str, bool]
) -> Recovered:
    damaged: dict[int, str] = {}
    for position, data in snapshots:
        estimator = stream.after(position).processor.estimator(**options)
        try:
            estimator.restore(data)
        except _UNUSABLE as error:
            damaged[position] = str(error)
        else:
            return Recovered(estimator, position, [], damaged)
    return Recovered(stream.after(0).processor.estimator(**options), 0, [], damaged)


def _salvage(
    stream: Stream, snapshots: list[tuple[int, bytes]], found: Recovered, options: dict[str, bool]
) -> Recovered:
    """A snapshot that is sound, but of a model whose code has changed, still has the index."""
    for position, data in snapshots:
        estimator = stream.after(position).processor.estimator(**options)
        with contextlib.suppress(*_UNUSABLE):
            estimator.salvage(data)
            rows = [row for row in found.rows if row[0] > position]
            newer = {at: reason for at, reason in found.damaged.items() if at > position}
            return Recovered(estimator, position, rows, newer, found.damaged[position])
    return found


def take(rows: Iterable[Row], allowance: int) -> list[Row]:
    """The first rows, until they hold `allowance` readings."""
    taken = []
    for row in rows:
        taken.append(row)
        allowance -= row[1]
        if allowance <= 0:
            break
    return taken


def open_entries(stream: Stream, rows: list[Row], tally: Tally) -> list[Entry]:
    entries = []
    for position, weight, sealed in rows:
        try:
            entries.append(Entry(*unseal(sealed)))
        except ValueError as error:
            log.error("%r: journal entry %d is lost: %s", stream.name, position, error)
            tally.skipped["damaged"] += weight
    return entries
