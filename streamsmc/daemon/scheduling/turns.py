"""A turn on a worker thread: some streams of one processor work off their journal entries.

Starting after a crash, coming back from parking and recovering from a model's error are one
thing: load the newest sound snapshot, replay in silence what was already estimated, and go on.
"""

import contextlib
import time
from collections import deque
from dataclasses import dataclass, field

from streamsmc.daemon.journal.records import Entry, Row
from streamsmc.daemon.journal.store import Store
from streamsmc.daemon.logs import log
from streamsmc.daemon.pipelines.base import Estimator, Outcome, Progress, Stream, Task
from streamsmc.daemon.pipelines.recovery import open_entries, recover, successor, take

TURN_SECONDS = 0.025  # Of work. Then it is the turn of other streams.
_READINGS_PER_ENTRY = 64  # With larger batches than this, snapshots come more often.


@dataclass(slots=True)
class Runner:
    """A stream in memory. Only the thread that has its turn touches it."""

    isolate_failures: bool = False
    estimator: Estimator | None = None
    replay: deque[Row] | None = None  # Entries whose estimates the broker already has.
    unsaved: float = 0.0  # Entries since the last snapshot,
    unsaved_readings: int = 0  # and the readings in them.

    def count(self, entries: int, readings: int) -> None:
        self.unsaved += max(entries, readings / _READINGS_PER_ENTRY)
        self.unsaved_readings += readings


@dataclass(slots=True)
class Job:
    """One stream's part in a turn. The turn moves `done` on, and fills in the fields after it."""

    stream: Stream
    runner: Runner
    through: int  # The last position to work on.
    allowance: int  # The readings to stop at.
    replay_limit: float  # A snapshot is due once this many readings are unsaved; 0 to park.
    entries: list[Entry] | None  # All those up to `through`, if they need not be read back.
    done: int
    weight: int = 0  # The readings that `done` has moved by.
    caught_up: bool = False  # Whether nothing is left to replay.
    deadline: float | None = None
    snapshot: bytes | None = None  # It may be stored once the broker has the turn's messages.
    error: Exception | None = None


@dataclass(slots=True, eq=False)
class Turn:
    jobs: list[Job]
    snapshot_every: int  # Entries.
    outcome: Outcome = field(default_factory=Outcome)
    damaged: list[tuple[int, int]] = field(default_factory=list)  # Snapshots: stream and position.
    arrival: float | None = None  # Of the oldest entry.
    readings: int = 0  # Those replayed too.
    seconds: float = 0.0  # That they took, by this thread's own clock.

    def run(self, store: Store) -> None:
        started, tasks, ready = time.thread_time(), [], []
        for job in self.jobs:
            runner = job.runner
            try:
                if runner.estimator is None or runner.replay:
                    if time.thread_time() - started > TURN_SECONDS:
                        continue
                    self._catch_up(job, store)
                    if runner.replay:
                        continue
                stream = self._confine(job) if job.stream.eras else job.stream
                entries = job.entries or self._read(job, store)
            except Exception as error:
                job.error = error
                continue
            ready.append(job)
            if entries:
                tasks.append(Task(stream, runner.estimator, entries))
        if tasks:
            began, self.arrival = time.thread_time(), min([task[2][0][1] for task in tasks])
            tasks[0].stream.processor.run(tasks, self.outcome)
            self.seconds += time.thread_time() - began
        broken = bool(self.outcome.broken)
        for job in ready:
            job.error = self.outcome.broken.get(job.stream.after(job.done)) if broken else None
            if job.error is None:
                self._conclude(job)

    def _confine(self, job: Job) -> Stream:
        """Stop at the end of an era. Its entries are from an earlier run, so the job is alone."""
        if era := job.stream.era_after(job.done):
            job.through, job.entries = min(job.through, era.through), None
        return job.stream.after(job.done)

    def _read(self, job: Job, store: Store) -> list[Entry]:
        if job.done == job.through:
            return []
        with contextlib.closing(store.entries(job.stream.id, job.done, job.through)) as found:
            rows = take(found, job.allowance)
        job.through, job.weight = rows[-1][0] if rows else job.through, sum(row[1] for row in rows)
        return open_entries(job.stream, rows, self.outcome.tally)

    def _conclude(self, job: Job) -> None:
        runner, estimator = job.runner, job.runner.estimator
        assert estimator
        runner.count(job.through - job.done, job.weight)
        self.readings += job.weight
        try:
            era = job.stream.era_after(job.done) if job.stream.eras else None
            if era and era.through == job.through:
                options = {"isolate_failures": runner.isolate_failures}
                estimator = runner.estimator = successor(job.stream, era, estimator, **options)
                runner.unsaved = float("inf")
            if runner.unsaved >= self.snapshot_every or runner.unsaved_readings > job.replay_limit:
                job.snapshot, runner.unsaved, runner.unsaved_readings = estimator.snapshot(), 0, 0
            job.done, job.deadline, job.caught_up = job.through, estimator.deadline, True
        except Exception as error:
            job.error = error

    def _catch_up(self, job: Job, store: Store) -> None:
        runner = job.runner
        estimator = runner.estimator = runner.estimator or self._load(job, store)
        if runner.replay:
            rows, began = take(runner.replay, job.allowance), time.thread_time()
            estimator.apply(open_entries(job.stream, rows, self.outcome.tally), Progress())
            weight = sum(runner.replay.popleft()[1] for _ in rows)
            runner.count(len(rows), weight)
            runner.replay = runner.replay or None
            self.readings += weight
            self.seconds += time.thread_time() - began

    def _load(self, job: Job, store: Store) -> Estimator:
        stream, runner = job.stream, job.runner
        found = recover(stream, store, job.done, isolate_failures=runner.isolate_failures)
        for position, reason in found.damaged.items():
            self.damaged.append((stream.id, position))
            log.error(
                "%r: the snapshot at position %d is unusable (%s); it is set aside, and the "
                "stream falls back to the one before",
                *(stream.name, position, reason),
            )
        if found.salvaged:
            log.warning("%r goes on from its latest readings, as %s", stream.name, found.salvaged)
            runner.unsaved = float("inf")
        runner.replay = deque(found.rows) if found.rows else None
        if len(found.rows) < job.done - found.position:
            log.error(
                "%r: no sound snapshot joins up with the journal; the stream is rebuilt from the "
                "entries that remain, and its index goes back",
                stream.name,
            )
            runner.unsaved = float("inf")
        return found.estimator
