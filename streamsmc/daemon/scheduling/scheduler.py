"""Decides whose turn it is, and keeps count of how far each stream has come.

Streams with work to do wait in lanes, and the lanes take turns. A processor that works in batches
has one lane for all its streams, and a turn takes as many of them as there is time for. Any other
stream has a lane to itself, as has one that may be slow or may crash, so that it holds up no other.
"""

import asyncio
import time
from collections import defaultdict, deque
from dataclasses import dataclass, field
from functools import partial

from streamsmc.daemon.config import Config
from streamsmc.daemon.journal.records import Entry
from streamsmc.daemon.journal.store import Changes, Saved, Store
from streamsmc.daemon.logs import log
from streamsmc.daemon.monitoring.metrics import Metrics
from streamsmc.daemon.mqtt.outbox import Outbox
from streamsmc.daemon.pipelines.base import Pipeline, Processor, Stream
from streamsmc.daemon.scheduling.crashes import CrashLog
from streamsmc.daemon.scheduling.residency import Residency
from streamsmc.daemon.scheduling.turns import TURN_SECONDS, Job, Runner, Turn
from streamsmc.daemon.scheduling.workers import Workers

_MOST_READINGS = 4096  # In a turn.
_QUEUED_READINGS = 200
_LOADS_PER_TURN = 24  # Or about so many streams that must first be brought into memory.
_SLOW_SECONDS = 4 * TURN_SECONDS  # After such a turn, its streams take their next one alone.
_TICK_SECONDS = 0.25
_STUCK_TICKS = 8  # A shared turn that lasts so long is given up, and its streams are rebuilt.
_RETRY_SECONDS = 5
_FRESH_READINGS = 50_000  # With more backlog than this, entries wait on disk alone.
_FRESH_BYTES = 1024  # Likewise those of more bytes than this for a reading.
_CHECKPOINT_BYTES = 16 * 2**20
_MOST_SNAPSHOTS = 2_000  # That wait for the disk.
_PARKED_PER_TICK = 500


@dataclass(slots=True)
class Journaled:
    """What one commit added to a stream's journal."""

    entries: list[Entry]
    last: int = 0  # The position of the last of them.
    weight: int = 0  # Their readings.
    size: int = 0  # Their bytes.


@dataclass(slots=True, eq=False)
class _Lane:
    waiting: deque["_Slot"] = field(default_factory=deque)
    allowance: int = 16  # Readings that fit in a turn.


@dataclass(slots=True, eq=False)
class _Slot:
    """A stream's place in its journal, where published <= done <= last."""

    stream: Stream
    done: int = 0  # Estimated, and the result is in the outbox.
    last: int = 0
    inherited: int = 0  # The last entry from an earlier run.
    backlog: int = 0  # Readings between `done` and `last`.
    fresh: list[Entry] | None = None  # The newest of those entries, or all.
    runner: Runner | None = None  # None while the stream is parked.
    own_lane: _Lane | None = None
    busy: bool = False  # It has a turn, or waits for one.
    parking: bool = False


class Scheduler:
    """It runs on the event loop, and a stream has one turn at a time."""

    def __init__(
        self, config: Config, store: Store, outbox: Outbox, metrics: Metrics, crashes: CrashLog
    ) -> None:
        self._outbox, self._metrics = outbox, metrics
        self._workers = Workers(config.limits.threads, store, crashes, self._finish)
        self._snapshot_every = config.state.snapshot_every
        self.residency = Residency(config)
        self._slots: dict[Stream, _Slot] = {}
        self._shared_lanes: dict[Processor, _Lane] = defaultdict(_Lane)
        self._lanes: deque[_Lane] = deque()  # Those in which streams wait.
        self._held: dict[Pipeline, list[_Slot]] = {}  # Streams that wait for the compiler.
        self._deadlines: dict[Stream, float] = {}
        self._unsaved = Changes()
        self._closing = False
        self.backlog = 0

    @property
    def idle(self) -> bool:
        return not (self._lanes or self._workers.under_way)

    @property
    def queued(self) -> bool:
        """Whether more than a moment's work waits for a thread, the broker or the disk."""
        return bool(self._lanes) and self.backlog >= _QUEUED_READINGS

    @property
    def snapshots_waiting(self) -> bool:
        return bool(self._unsaved.snapshots)

    def backlog_of(self, stream: Stream) -> int:
        slot = self._slots.get(stream)
        return slot.backlog if slot else 0

    def position_of(self, stream: Stream) -> int:
        """The last entry that has been estimated."""
        slot = self._slots.get(stream)
        return slot.done if slot else 0

    async def run(self) -> None:
        """Give turns until this is cancelled. Until it starts, streams only queue for them."""
        self._workers.start()
        try:
            while True:
                self._tick()
                await asyncio.sleep(_TICK_SECONDS)
        finally:
            self._workers.stop()

    def hold(self, pipeline: Pipeline) -> None:
        """Its streams get no turn until it is admitted."""
        self._held[pipeline] = []

    def admit(self, pipeline: Pipeline) -> None:
        for slot in self._held.pop(pipeline):
            self._wake(slot)
        self.dispatch()

    def resume(self, stream: Stream, saved: Saved) -> None:
        slot = _Slot(stream, saved.published, saved.last, saved.last, saved.backlog)
        self._slots[stream] = slot
        self.backlog += saved.backlog
        # Only its estimator knows whether a stream has readings held for ordering.
        if saved.backlog or (not saved.flushed and stream.processor.pipeline.reorders):
            self._wake(slot)

    def accept(self, batch: dict[Stream, Journaled]) -> None:
        """Take entries that are on disk. A few are kept, to spare a turn reading them back."""
        slots, keeps = self._slots, self.backlog < _FRESH_READINGS
        for stream, added in batch.items():
            slot = slots.get(stream) or slots.setdefault(stream, _Slot(stream))
            if not keeps or added.size > _FRESH_BYTES * added.weight:
                slot.fresh = None
            elif slot.fresh:
                slot.fresh += added.entries
            else:
                slot.fresh = added.entries
            slot.last = added.last
            slot.backlog += added.weight
            self.backlog += added.weight
            if not slot.busy:
                self._wake(slot)
        self.dispatch()

    def remove(self, stream: Stream) -> None:
        """It gets no more turns, and nothing more of it is stored, whatever is under way."""
        if slot := self._slots.pop(stream, None):
            self.backlog -= slot.backlog
            self._unload(slot)
        self._deadlines.pop(stream, None)
        self._unsaved.published.pop(stream.id, None)
        self._unsaved.snapshots.pop(stream.id, None)

    def take_due(self, now: float) -> list[Stream]:
        """The streams whose held readings have waited long enough."""
        due = [s for s, at in self._deadlines.items() if at <= now and not self._slots[s].busy]
        for stream in due:
            del self._deadlines[stream]
        return due

    def close(self) -> None:
        """Take up no more entries, and park every stream."""
        self._closing = True
        for stream in list(self.residency.active):
            self._park(self._slots[stream])
        self.dispatch()

    def checkpoint(self, changes: Changes) -> None:
        """Move into `changes` the progress that the broker has confirmed."""
        unsaved, size = self._unsaved, 0
        changes.published, unsaved.published = unsaved.published, {}
        changes.damaged, unsaved.damaged = unsaved.damaged, []
        for stream in list(unsaved.snapshots):
            changes.snapshots[stream] = unsaved.snapshots.pop(stream)
            if (size := size + len(changes.snapshots[stream][1])) >= _CHECKPOINT_BYTES:
                break

    def dispatch(self) -> None:
        while self._lanes and self._workers.free and not self._congested:
            lane, jobs, suspect = self._lanes.popleft(), [], 0
            room, now = lane.allowance, time.monotonic()
            while lane.waiting and room > 0:
                slot = lane.waiting.popleft()
                loading = 0 if slot.runner else lane.allowance // _LOADS_PER_TURN
                if job := self._job(slot, room, now):
                    jobs.append(job)
                    room -= (slot.backlog or 1) + loading
                    suspect = slot.stream.id if slot.done < slot.inherited else 0
            if lane.waiting:
                self._lanes.append(lane)
            if jobs:
                self._workers.submit(Turn(jobs, self._snapshot_every), suspect)

    @property
    def _congested(self) -> bool:
        return self._outbox.congested or len(self._unsaved.snapshots) >= _MOST_SNAPSHOTS

    def _tick(self) -> None:
        """Park idle streams, and rescue those that are stuck behind another."""
        for stream in self.residency.idle(time.monotonic(), _PARKED_PER_TICK):
            self._park(self._slots[stream])
        for turn in list(self._workers.under_way):
            self._workers.under_way[turn] += 1
            if self._workers.under_way[turn] > _STUCK_TICKS and len(turn.jobs) > 1:
                self._workers.abandon(turn)
                for slot in filter(None, [self._slots.get(job.stream) for job in turn.jobs]):
                    self._unload(slot)
                    slot.own_lane = _Lane()
                    self._wake(slot)
        self.dispatch()

    def _job(self, slot: _Slot, room: int, now: float) -> Job | None:
        stream, entries = slot.stream, slot.fresh
        if slot.runner is None:
            if self._closing or stream not in self._slots:
                return None
            slot.runner, slot.parking = Runner(), self.residency.full
            self.residency.add(stream, now)
        else:
            self.residency.touch(stream, now)
        limit = 0 if slot.parking else self.residency.replay_limit(stream)
        through = slot.done if self._closing else slot.last
        job = Job(stream, slot.runner, through, room, limit, None, slot.done)
        if entries and len(entries) == through - slot.done:
            count, job.weight = len(entries), slot.backlog
            if job.weight > room:
                count = job.weight = 0
                while job.weight < room:
                    job.weight += entries[count].weight
                    count += 1
            job.entries, job.through = entries[:count], slot.done + count
        return job

    def _finish(self, turn: Turn) -> None:
        jobs, first = turn.jobs, self._slots.get(turn.jobs[0].stream) or _Slot(turn.jobs[0].stream)
        processor, slow = first.stream.processor, turn.seconds > _SLOW_SECONDS
        if turn.readings:
            fitting = int(TURN_SECONDS * turn.readings / (turn.seconds + 1e-9))
            lane = first.own_lane or self._shared_lanes[processor]
            lane.allowance = max(1, min(fitting, _MOST_READINGS))
        for job in jobs:
            if (slot := self._slots.get(job.stream)) is None:
                continue
            if slow or job.error:
                slot.own_lane = slot.own_lane or _Lane()
            elif slot.own_lane and processor.batches and job.done >= slot.inherited:
                slot.own_lane = slot.own_lane if job.runner.isolate_failures else None
            if job.error:
                self._recover(slot, job)
            else:
                self._advance(slot, job)
        self._unsaved.damaged += turn.damaged
        self._outbox.put(turn.outcome.messages, partial(self._delivered, turn))
        self.dispatch()

        # Last, so that nothing a model reports can get in the way of delivery.
        for stream, failure in turn.outcome.failures.items():
            log.error("%r: the model raised %s", stream.name, failure)
        self._metrics.of(processor.pipeline).observe(turn.outcome, turn.seconds, len(turn.damaged))

    def _advance(self, slot: _Slot, job: Job) -> None:
        if job.caught_up:
            weight = job.weight if job.done < slot.last else slot.backlog
            slot.done = job.done
            slot.backlog -= weight
            self.backlog -= weight
            if slot.done == slot.last:
                slot.fresh = None
            elif slot.fresh:
                slot.fresh = slot.fresh[slot.done - slot.last :]
            if job.deadline is not None:
                self._deadlines[slot.stream] = job.deadline
            elif self._deadlines:
                self._deadlines.pop(slot.stream, None)
        more = not job.caught_up or (slot.done < slot.last and not self._closing)
        if not (more or job.replay_limit):
            self._unload(slot)
        slot.busy = False
        if more or slot.parking:
            self._wake(slot)

    def _recover(self, slot: _Slot, job: Job) -> None:
        """Its state is unknown. It is rebuilt, in a way that leaves out what the model fails on."""
        if not job.runner.isolate_failures:
            slot.runner = Runner(isolate_failures=True)
            return self._wake(slot)
        message = "%r failed; its readings are kept for another try"
        log.error(message, slot.stream.name, exc_info=job.error)
        self._metrics.of(slot.stream.processor.pipeline).failures.inc()
        self._unload(slot)
        asyncio.get_running_loop().call_later(_RETRY_SECONDS, self._wake, slot)

    def _delivered(self, turn: Turn) -> None:
        unsaved = self._unsaved
        for job in turn.jobs:
            if job.caught_up and not job.error and job.stream in self._slots:
                unsaved.published[job.stream.id] = job.done
                if job.snapshot is not None:
                    unsaved.snapshots[job.stream.id] = job.done, job.snapshot
        if turn.arrival is not None:
            latency = self._metrics.of(turn.jobs[0].stream.processor.pipeline).latency
            latency.observe(max(0, time.time() - turn.arrival))
        self.dispatch()

    def _wake(self, slot: _Slot) -> None:
        processor, slot.busy = slot.stream.processor, True
        if self._held and processor.pipeline in self._held:
            return self._held[processor.pipeline].append(slot)
        if slot.own_lane is None and (slot.done < slot.inherited or not processor.batches):
            slot.own_lane = _Lane()
        lane = slot.own_lane or self._shared_lanes[processor]
        if not lane.waiting:
            self._lanes.append(lane)
        lane.waiting.append(slot)

    def _park(self, slot: _Slot) -> None:
        slot.parking = True
        if not slot.busy:
            self._wake(slot)

    def _unload(self, slot: _Slot) -> None:
        slot.runner, slot.parking = None, False
        self.residency.remove(slot.stream)
