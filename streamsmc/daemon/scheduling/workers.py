"""The threads that take turns off the event loop and bring them back."""

import asyncio
import contextlib
import os
import queue
import threading
from collections.abc import Callable

from streamsmc.daemon.journal.store import Store
from streamsmc.daemon.scheduling.crashes import CrashLog
from streamsmc.daemon.scheduling.turns import Turn


class Workers:
    """All but `_work` runs on the event loop. `finish` is called there with each turn, once run."""

    def __init__(
        self, threads: int | None, store: Store, crashes: CrashLog, finish: Callable[[Turn], None]
    ) -> None:
        # Two at least, so that a slow stream leaves one for the others.
        self._threads = threads or max(2, min(_processors(), 8))
        self._store, self._crashes, self._finish = store, crashes, finish
        self._loop = asyncio.get_running_loop()
        self._queue: queue.SimpleQueue[tuple[Turn, int] | None] = queue.SimpleQueue()
        self._started = False
        self.under_way: dict[Turn, int] = {}  # With the ticks that each has lasted.

    @property
    def free(self) -> int:
        return self._threads - len(self.under_way) if self._started else 0

    def start(self) -> None:
        self._started = True
        for _ in range(self._threads):
            self._add_thread()

    def stop(self) -> None:
        self._started = False
        for _ in range(self._threads):
            self._queue.put(None)

    def submit(self, turn: Turn, suspect: int) -> None:
        """`suspect` is the stream to blame if the process crashes meanwhile, or 0."""
        self.under_way[turn] = 0
        self._queue.put((turn, suspect))

    def abandon(self, turn: Turn) -> None:
        """Its result will be ignored, and another thread takes the place of the one that has it."""
        del self.under_way[turn]
        self._add_thread()

    def _add_thread(self) -> None:
        # A daemon thread, so that a model that never returns cannot keep the process alive.
        threading.Thread(target=self._work, name="estimate", daemon=True).start()

    def _work(self) -> None:
        while taken := self._queue.get():
            turn, suspect = taken
            try:
                with self._crashes.watch(suspect):
                    turn.run(self._store)
            except Exception as error:
                for job in turn.jobs:
                    job.error = error
            with contextlib.suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(self._collect, turn)

    def _collect(self, turn: Turn) -> None:
        if self.under_way.pop(turn, None) is None:
            self._queue.put(None)  # It was abandoned, so there is a thread too many.
        else:
            self._finish(turn)


def _processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
