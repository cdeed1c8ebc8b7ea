"""A stream's estimator from what is on disk: a sound snapshot, and the journal after it."""

from collections.abc import Iterable
from typing import NamedTuple

from streamsmc.daemon.journal.records import Entry, Row, unseal
from streamsmc.daemon.journal.store import Store
from streamsmc.daemon.logs import log
from streamsmc.daemon.pipelines.base import Estimator, Stream, Tally


class Recovered(NamedTuple):
    estimator: Estimator
    position: int  # Of the snapshot that it holds; 0 if it is new.
    rows: list[Row]  # The journal from there on, which is yet to be replayed.
    damaged: dict[int, str]  # Newer snapshots that could not be used, and why.


def recover(
    stream: Stream, store: Store, through: int, history: int = 0, **options: bool
) -> Recovered:
    """`history` is how many readings to leave for the replay, as far as the journal has them."""
    estimator, damaged = stream.processor.estimator(**options), {}
    if not through:
        return Recovered(estimator, 0, [], {})
    with store.frozen():
        snapshots = [found for found in store.snapshots(stream.id) if found[0] <= through]
        if history:
            rows = store.entries(stream.id, 0, through).fetchall()
            while snapshots and sum(w for at, w, _ in rows if at > snapshots[0][0]) < history:
                if len(snapshots) == 1 and not (rows and rows[0][0] == 1):
                    break
                del snapshots[0]
        start = 0
        for position, data in snapshots:
            try:
                estimator.restore(data)
            except (ValueError, KeyError, TypeError) as error:
                damaged[position] = str(error)
                estimator = stream.processor.estimator(**options)
            else:
                start = position
                break
        rows = store.entries(stream.id, start, through).fetchall() if start < through else []
    return Recovered(estimator, start, rows, damaged)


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
