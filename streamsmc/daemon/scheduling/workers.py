"""The estimate stage: streams with work to do take turns on a few threads."""

import asyncio
import contextlib
import os
import queue
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from functools import partial

from streamsmc.daemon.config import Config
from streamsmc.daemon.journal.store import Changes, Store
from streamsmc.daemon.logs import log
from streamsmc.daemon.monitoring.metrics import Metrics
from streamsmc.daemon.mqtt.outbox import Outbox
from streamsmc.daemon.pipelines.streams import Stream
from streamsmc.daemon.scheduling.crashes import CrashLog
from streamsmc.daemon.scheduling.runner import Job, Runner, Turn

_TURNS_AHEAD = 8  # For each thread, so that none waits for the event loop.
_RETRY_SECONDS = 5
_SWITCH_SECONDS = 0.0005  # The longest wait for the GIL. Python's 5 ms would starve the socket.
_CHECKPOINT_BYTES = 16 * 2**20


class Workers:
    """A stream has one turn at a time. All but `_work` runs on the event loop."""

    def __init__(
        self, config: Config, store: Store, outbox: Outbox, metrics: Metrics, crashes: CrashLog
    ) -> None:
        self._config, self._store, self._outbox = config, store, outbox
        self._metrics, self._crashes = metrics, crashes
        self._loop = asyncio.get_running_loop()
        # Two at least, so that a slow stream leaves one for the others.
        self._threads = config.limits.threads or max(2, min(_processors(), 8))
        self._ready: deque[Stream] = deque()
        self._jobs: queue.SimpleQueue[tuple[Stream, Runner, Job] | None] = queue.SimpleQueue()
        self._finished: deque[tuple[Stream, Runner, Turn | None, bool]] = deque()
        self._collecting = False  # The event loop has been asked to take what is finished.
        self._room = 0  # For more turns; none until the threads run.
        self._closing = False
        self._unsaved = Changes()
        self.active: set[Stream] = set()
        self.backlog = 0

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        sys.setswitchinterval(_SWITCH_SECONDS)
        # Daemon threads, so that a model that never returns cannot keep the process alive.
        for _ in range(self._threads):
            threading.Thread(target=self._work, name="estimate", daemon=True).start()
        self._room = self._threads * _TURNS_AHEAD
        self.dispatch()
        try:
            yield
        finally:
            for _ in range(self._threads):
                self._jobs.put(None)

    @property
    def idle(self) -> bool:
        return not self._ready and self._room == self._threads * _TURNS_AHEAD

    @property
    def snapshots_waiting(self) -> bool:
        return bool(self._unsaved.snapshots)

    def wake(self, stream: Stream) -> None:
        if not stream.busy:
            stream.busy = True
            self._ready.append(stream)
            self.dispatch()

    def park(self, stream: Stream) -> None:
        stream.parking = True
        self.wake(stream)

    def close(self) -> None:
        """Take up no more entries, and park every stream."""
        self._closing = True
        for stream in list(self.active):
            self.park(stream)

    def checkpoint(self, changes: Changes) -> None:
        """Move into `changes` the progress that the broker has confirmed."""
        unsaved, size = self._unsaved, 0
        changes.published, unsaved.published = unsaved.published, {}
        changes.damaged, unsaved.damaged = unsaved.damaged, []
        while unsaved.snapshots and size < _CHECKPOINT_BYTES:
            stream = next(iter(unsaved.snapshots))
            changes.snapshots[stream] = unsaved.snapshots.pop(stream)
            size += len(changes.snapshots[stream][1])

    def dispatch(self) -> None:
        while self._ready and self._room and not self._outbox.stocked:
            stream = self._ready.popleft()
            if stream.runner is None:
                if self._closing:
                    continue
                stream.parking = len(self.active) >= self._config.limits.active_streams
                stream.runner = Runner(stream, self._store, self._config)
                self.active.add(stream)
            self._room -= 1
            through = stream.done if self._closing else stream.last
            self._jobs.put((stream, stream.runner, Job(through, stream.parking, stream.fresh)))
            stream.fresh = []

    def _work(self) -> None:
        while taken := self._jobs.get():
            stream, runner, job = taken
            try:
                with self._crashes.watch(stream):
                    turn = runner.take_turn(job)
            except Exception:
                log.exception("%r failed; its readings are kept for another try", stream.name)
                turn = None
            self._finished.append((stream, runner, turn, job.park))
            if not self._collecting:  # Each wake-up is a system call.
                self._collecting = True
                with contextlib.suppress(RuntimeError):  # The loop has closed.
                    self._loop.call_soon_threadsafe(self._collect)

    def _collect(self) -> None:
        self._collecting = False
        while self._finished:
            self._loop.call_soon(self._finish, *self._finished.popleft())

    def _finish(self, stream: Stream, runner: Runner, turn: Turn | None, park: bool) -> None:
        self._room += 1
        if turn is None:
            self._metrics.of(stream.pipeline).failures.inc()
            self._drop(stream)
            self._loop.call_later(_RETRY_SECONDS, self._release, stream, True)
            return self.dispatch()
        backlog = stream.backlog - turn.weight if turn.done < stream.last else 0
        self.backlog += backlog - stream.backlog
        stream.done, stream.backlog, stream.deadline = turn.done, backlog, turn.deadline
        self._unsaved.damaged += [(stream.id, position) for position in turn.damaged]
        delivered = partial(self._delivered, stream, turn.done, turn.snapshot, turn.arrival)
        self._outbox.put(turn.letters, delivered)
        more = not turn.caught_up or (stream.done < stream.last and not self._closing)
        if park and not more:
            self._drop(stream)
        self._release(stream, more or stream.parking)
        self.dispatch()

        # Last, so that nothing a model reports can get in the way of delivery.
        if turn.progress.failure:
            log.error("%r: the model raised %s", stream.name, turn.progress.failure)
        self._metrics.observe(stream, turn)
        runner.recent.add(turn.progress, turn.pending)

    def _drop(self, stream: Stream) -> None:
        stream.runner, stream.parking, stream.fresh = None, False, []
        self.active.discard(stream)

    def _release(self, stream: Stream, again: bool) -> None:
        stream.busy = False
        if again:
            self.wake(stream)

    def _delivered(
        self, stream: Stream, done: int, snapshot: bytes | None, arrival: float | None
    ) -> None:
        self._unsaved.published[stream.id] = done
        if snapshot is not None:
            self._unsaved.snapshots[stream.id] = (done, snapshot)
        if arrival is not None:
            self._metrics.of(stream.pipeline).latency.observe(max(0, time.time() - arrival))
        self.dispatch()


def _processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
