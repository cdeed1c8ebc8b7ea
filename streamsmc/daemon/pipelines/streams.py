"""A stream's bookkeeping, which stays in memory while its estimator comes and goes."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from streamsmc.daemon.cluster.layout import Shard
from streamsmc.daemon.journal.records import Entry, Kind, Row
from streamsmc.daemon.journal.store import Saved
from streamsmc.daemon.logs import log
from streamsmc.daemon.pipelines.base import Pipeline

if TYPE_CHECKING:
    from streamsmc.daemon.scheduling.runner import Runner

_SHORTEST_TIMEOUT = 60.0
_FIRST_TIMEOUT = 3600.0  # Until a stream has shown its pace.
_TIMEOUT_GAPS = 5
_FRESH_ROWS, _FRESH_BYTES = 16, 256


class Stream:
    """Positions in the journal obey published <= done <= last <= numbered."""

    def __init__(self, pipeline: Pipeline, saved: Saved) -> None:
        self.pipeline, self.id = pipeline, saved.id
        self.name, self.prefix = pipeline.locate(saved.topic, saved.key, saved.field)
        self.numbered = saved.last  # Given to an entry, which may not be on disk yet.
        self.last = saved.last  # On disk.
        self.done = saved.published  # Estimated, and the result is in the outbox.
        self.inherited = saved.last  # From an earlier run.
        self.backlog = saved.backlog  # Readings between `done` and `last`.
        self.flushed = saved.last_kind in (None, Kind.FLUSH)
        self.heard = -math.inf  # When the last message came, in this run.
        self.gap: float | None = None  # The longest recent silence.
        self.deadline: float | None = None  # When readings held for ordering are due.
        self.runner: Runner | None = None  # None while the stream is parked.
        self.fresh: list[Row] = []  # The newest entries, for its next turn.
        self.busy = False  # It has a turn, or is in the queue for one.
        self.parking = False

    def note(self, entry: Entry) -> int:
        """Give an entry its position."""
        self.numbered += 1
        if entry.kind == Kind.READINGS:
            if entry.arrival > self.heard > -math.inf:
                self.gap = max(entry.arrival - self.heard, 0.99 * (self.gap or 0))
            self.heard, self.flushed = entry.arrival, False
        else:
            self.deadline = None
            self.flushed |= entry.kind == Kind.FLUSH
        return self.numbered

    def keep_fresh(self, row: Row) -> None:
        """Spare its next turn a read of the journal, if that costs little memory."""
        if self.runner and len(row[2]) <= _FRESH_BYTES and len(self.fresh) < _FRESH_ROWS:
            self.fresh.append(row)
        else:
            self.fresh = []

    @property
    def timeout(self) -> float:
        """The silence after which pending estimates are made final."""
        timeout = self.pipeline.config.timeout
        if not isinstance(timeout, str):
            return timeout
        if timeout == "never":
            return math.inf
        if self.gap is None:
            return _FIRST_TIMEOUT
        return max(_SHORTEST_TIMEOUT, _TIMEOUT_GAPS * self.gap)


class Streams:
    """A shard's streams that the config covers. `watched` are those a timer may yet concern."""

    def __init__(
        self, pipelines: list[Pipeline], found: list[Saved], limit: int, shard: Shard
    ) -> None:
        self._limit, self.shard = limit, shard
        self._next_id = max((saved.id for saved in found), default=0) + 1
        self._streams: dict[tuple[str, str, str, str], Stream] = {}
        by_name = {pipeline.name: pipeline for pipeline in pipelines}
        unused = [saved for saved in found if not self._resume(by_name.get(saved.pipeline), saved)]
        self.watched = {stream for stream in self if not stream.flushed}
        for name in sorted({saved.pipeline for saved in unused}):
            theirs = [saved for saved in unused if saved.pipeline == name]
            log.warning(
                "pipeline %s: the saved state of %d streams, with %d readings not yet estimated, "
                "does not match this model and config. It is kept, but not loaded: streams "
                "without a matching state start afresh, from index 0",
                *(name, len(theirs), sum(saved.backlog for saved in theirs)),
            )

    def __iter__(self) -> Iterator[Stream]:
        return iter(list(self._streams.values()))  # A copy: the intake's thread may be adding one.

    def __len__(self) -> int:
        return len(self._streams)

    def find(self, pipeline: Pipeline, topic: str, key: str, field: str) -> Stream | None:
        return self._streams.get((pipeline.name, topic, key, field))

    @property
    def full(self) -> bool:
        return len(self._streams) >= self._limit

    def create(self, pipeline: Pipeline, topic: str, key: str, field: str) -> tuple[Stream, Saved]:
        """ValueError if its output would have no valid topic."""
        saved = Saved(self._next_id, pipeline.name, topic, key, field, pipeline.fingerprint(field))
        stream = self._streams[saved[1:5]] = Stream(pipeline, saved)
        self._next_id += 1
        return stream, saved

    def _resume(self, pipeline: Pipeline | None, saved: Saved) -> bool:
        if pipeline is None or pipeline.fingerprint(saved.field) != saved.fingerprint:
            return False
        try:
            self._streams[saved[1:5]] = Stream(pipeline, saved)
        except ValueError:
            return False
        return True
