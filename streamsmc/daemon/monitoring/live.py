"""What the live page shows: the last rows of a few tables, for a stream that somebody watches.

The path of a reading does nothing for the page. A watched stream gets a replica instead, which
starts from a snapshot and follows the journal, and so repeats the estimates that were published.
"""

import asyncio
import contextlib
import time
from collections import deque
from typing import Any

import numpy as np

from streamsmc.core.estimates import Estimates
from streamsmc.daemon.journal.records import Row
from streamsmc.daemon.journal.store import Store
from streamsmc.daemon.pipelines.base import Estimator, Progress, Stream
from streamsmc.daemon.pipelines.recovery import open_entries, recover

_ROWS = 240
_LONGER = {"loudness": 1000}  # Tables whose rows are small and come fast.
_COMPONENTS = 6
_BEATS = {"predicted": ["time"], "confirmed": ["time"], "tempo": ["time", "bpm", "confidence"]}
_WORK_SECONDS = 2.0  # For one view. A replica that is further behind shows how far it has come.
_MOST_REPLICAS = 8
_KEPT_SECONDS = 30  # After the last view.

View = dict[str, Any]


class Replicas:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._kept: dict[Stream, tuple[_Replica, asyncio.TimerHandle]] = {}
        self._lock = asyncio.Lock()  # However many watch, they take one thread.

    async def view(self, stream: Stream, position: int) -> View:
        """Tables whose rows start with the time, as of a position in the stream's journal.

        Estimates go on with means, then lower ends and upper ends. `unreliable` has the times of
        smoothed estimates that are.
        """
        async with self._lock:
            replica = self._drop(stream) or _Replica(stream, self._store)
            if len(self._kept) >= _MOST_REPLICAS:
                self._drop(next(iter(self._kept)))
            view = await asyncio.to_thread(replica.view, position)
            timer = asyncio.get_running_loop().call_later(_KEPT_SECONDS, self._drop, stream)
            self._kept[stream] = replica, timer
        return view

    def _drop(self, stream: Stream) -> "_Replica | None":
        replica, timer = self._kept.pop(stream, (None, None))
        if timer:
            timer.cancel()
        return replica


class _Replica:
    def __init__(self, stream: Stream, store: Store) -> None:
        self._stream, self._store = stream, store
        self._estimator: Estimator | None = None
        self._rows: deque[Row] = deque()  # Read from the journal, and not yet applied.
        self._read = 0  # The position of the last of those.
        self._tables: dict[str, np.ndarray] = {}
        self._pending: Estimates | None = None

    def view(self, position: int) -> View:
        estimator, stop = self._fetch(position), time.monotonic() + _WORK_SECONDS
        moved = bool(self._rows) or not self._tables
        while self._rows and time.monotonic() < stop:
            rows = [self._rows.popleft() for _ in range(min(len(self._rows), 16))]
            progress = Progress()
            estimator.apply(open_entries(self._stream, rows, progress.tally), progress)
            self._add(progress)
        if moved:
            with contextlib.suppress(Exception):  # The stream itself reports what its model raises.
                self._pending = estimator.pending()
        tables = dict(self._tables)
        if self._pending:
            tables["pending"] = _with_band(self._pending)
            earlier = tables.get("unreliable", np.empty((0, 1)))
            tables["unreliable"] = np.concatenate([earlier, _unreliable(self._pending)])
        processor = self._stream.processor
        about = {"output": processor.pipeline.outputs[0], "names": processor.names[:_COMPONENTS]}
        return about | {"tables": tables}

    def _fetch(self, position: int) -> Estimator:
        if self._stream.after(self._read) is not self._stream.after(position):
            self._estimator = None  # The settings have changed since.
        if self._estimator and not self._rows and position > self._read:
            rows = self._store.entries(self._stream.id, self._read, position).fetchall()
            if len(rows) < position - self._read:  # The journal has been trimmed past us.
                self._estimator = None
            self._rows, self._read = deque(rows), position
        if self._estimator is None:
            options = {"isolate_failures": True, "previews": True}
            found = recover(self._stream, self._store, position, _ROWS, **options)
            self._estimator, self._rows, self._read = found.estimator, deque(found.rows), position
            self._tables = {}
        return self._estimator

    def _add(self, progress: Progress) -> None:
        for times, values in progress.readings:
            self._extend("readings", _table(times, values))
        for estimates in progress.filtered:
            self._extend("filtered", _table(estimates.time, estimates.mean))
        for estimates in progress.smoothed:
            self._extend("smoothed", _with_band(estimates))
            self._extend("unreliable", _unreliable(estimates))
        for kind, content in progress.events:
            if isinstance(content, np.ndarray):
                self._extend(kind, content)
            elif isinstance(content, dict) and kind in _BEATS:
                self._extend(kind, np.array([[content[field] for field in _BEATS[kind]]], float))

    def _extend(self, name: str, rows: np.ndarray) -> None:
        joined = np.concatenate([self._tables.get(name, rows[:0]), rows])
        self._tables[name] = np.ascontiguousarray(joined[-_LONGER.get(name, _ROWS) :])


def _unreliable(estimates: Estimates) -> np.ndarray:
    return estimates.time[~estimates.reliable, None]


def _with_band(estimates: Estimates) -> np.ndarray:
    mean, lower, upper = estimates.mean, estimates.lower, estimates.upper
    if lower is None or upper is None:
        lower = upper = mean
    return _table(estimates.time, mean, lower, upper)


def _table(times: np.ndarray, *groups: np.ndarray) -> np.ndarray:
    columns = [group[-_ROWS:, :_COMPONENTS] for group in groups]
    return np.ascontiguousarray(np.concatenate([times[-_ROWS:, None], *columns], axis=1))
