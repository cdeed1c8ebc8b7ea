"""A stream in memory, and the turns it takes on a worker thread.

Starting after a crash, coming back from parking and recovering from a model's error are one
thing: load the newest sound snapshot, replay in silence what was already estimated, and go on.
"""

import contextlib
import time
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from streamsmc.core.estimates import Estimates
from streamsmc.daemon.config import Config
from streamsmc.daemon.journal.records import Entry, Row, unseal
from streamsmc.daemon.journal.store import Store
from streamsmc.daemon.logs import log
from streamsmc.daemon.monitoring.live import Recent
from streamsmc.daemon.pipelines.base import Estimator, Letter, Progress
from streamsmc.daemon.pipelines.streams import Stream

_TURN_SECONDS = 0.05  # Then it is another stream's turn.
_MOST_READINGS = 4096
_READINGS_PER_ENTRY = 64  # With larger batches than this, snapshots come more often.


class Job(NamedTuple):
    through: int  # The last position to work on.
    park: bool  # Whether to end with a snapshot.
    fresh: list[Row]  # Consecutive entries of the journal, which need not be read back.


@dataclass(slots=True)
class Turn:
    """What a turn gave. The snapshot may be stored once the broker has the letters."""

    done: int
    weight: int = 0
    progress: Progress = field(default_factory=Progress)
    letters: list[Letter] = field(default_factory=list)
    counts: Counter[str] | None = None
    arrival: float | None = None  # Of the oldest entry.
    deadline: float | None = None
    sample_size: float | None = None
    estimate_seconds: float = 0.0
    encode_seconds: float = 0.0
    pending: Estimates | None = None  # For the live page.
    snapshot: bytes | None = None
    damaged: list[int] = field(default_factory=list)  # Positions of snapshots found unusable.
    caught_up: bool = True  # False while there is more to replay.


class Runner:
    def __init__(self, stream: Stream, store: Store, config: Config) -> None:
        self._stream, self._store = stream, store
        self._snapshot_every = config.state.snapshot_every
        self._output = stream.pipeline.output(stream.name, stream.prefix, config.topics)
        self.recent = Recent(stream.pipeline)
        self._estimator: Estimator | None = None
        self._careful = False
        self._replay: deque[Row] = deque()
        self._unsaved = 0.0  # Entries since the last snapshot.
        self._allowance = 16  # Readings that fit in a turn.

    def take_turn(self, job: Job) -> Turn:
        turn = Turn(self._stream.done)
        estimator = self._estimator = self._estimator or self._load(turn)
        try:
            if self._replay:
                rows = self._fill(self._replay)
                self._apply(estimator, rows)
                for _ in rows:
                    self._replay.popleft()
            if not self._replay and turn.done < job.through:
                self._advance(estimator, turn, job)
        except Exception:
            self._estimator = None
            if self._careful:
                raise
            self._careful = True
            return Turn(self._stream.done, damaged=turn.damaged, caught_up=False)
        turn.caught_up = not self._replay
        due = (job.park and self._unsaved) or self._unsaved >= self._snapshot_every
        if turn.caught_up and due:
            turn.snapshot, self._unsaved = estimator.snapshot(), 0
        if turn.caught_up and self.recent.watched:
            turn.pending = estimator.pending()
        turn.deadline = estimator.deadline
        return turn

    def _advance(self, estimator: Estimator, turn: Turn, job: Job) -> None:
        if job.fresh and job.fresh[0][0] == turn.done + 1 and job.fresh[-1][0] == job.through:
            rows = self._fill(job.fresh)
        else:
            found = self._store.entries(self._stream.id, turn.done, job.through)
            with contextlib.closing(found):
                rows = self._fill(found)
        started = time.perf_counter()
        turn.progress, turn.arrival = self._apply(estimator, rows)
        estimated = time.perf_counter()
        turn.letters, turn.counts = self._output.write(turn.progress, estimator)
        turn.estimate_seconds = estimated - started
        turn.encode_seconds = time.perf_counter() - estimated
        turn.done = rows[-1][0] if rows else job.through
        turn.weight = sum(weight for _, weight, _ in rows)
        if turn.progress.readings:
            turn.sample_size = estimator.sample_size

    def _fill(self, rows: Iterable[Row]) -> list[Row]:
        taken, total = [], 0
        for row in rows:
            taken.append(row)
            total += row[1]
            if total >= self._allowance:
                break
        return taken

    def _apply(self, estimator: Estimator, rows: list[Row]) -> tuple[Progress, float | None]:
        started, entries, lost, total = time.perf_counter(), [], 0, 0
        for position, weight, sealed in rows:
            total += weight
            try:
                entries.append(Entry(*unseal(sealed)))
            except ValueError as error:
                log.error("%r: journal entry %d is lost: %s", self._stream.name, position, error)
                lost += weight
        progress = estimator.apply(entries)
        if lost:
            progress.skipped["damaged"] += lost
        self._unsaved += max(len(rows), total / _READINGS_PER_ENTRY)
        rate = total / (time.perf_counter() - started + 1e-9)
        self._allowance = max(1, min(int(rate * _TURN_SECONDS), _MOST_READINGS))
        return progress, entries[0].arrival if entries else None

    def _load(self, turn: Turn) -> Estimator:
        stream, start = self._stream, 0
        estimator = stream.pipeline.estimator(self._careful)
        with self._store.frozen():
            for position, data in self._store.snapshots(stream.id):
                try:
                    estimator.restore(data)
                except (ValueError, KeyError, TypeError) as error:
                    log.error(
                        "%r: the snapshot at position %d is unusable (%s); it is set aside, and "
                        "the stream falls back to the one before",
                        *(stream.name, position, error),
                    )
                    turn.damaged.append(position)
                    estimator = stream.pipeline.estimator(self._careful)
                else:
                    start = position
                    break
            self._replay = deque(self._store.entries(stream.id, start, stream.done))
        self._unsaved = 0
        if len(self._replay) < stream.done - start:
            log.error(
                "%r: no sound snapshot joins up with the journal; the stream is rebuilt from the "
                "entries that remain, and its index goes back",
                stream.name,
            )
            self._unsaved = self._snapshot_every
        return estimator
