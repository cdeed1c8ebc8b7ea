"""What the live page shows: the last rows of a few tables, for each stream in memory."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from streamsmc.core.estimates import Estimates
from streamsmc.daemon.pipelines.base import Pipeline, Progress

_ROWS = 240
_LONGER = {"loudness": 1000}  # Tables whose rows are small and come fast.
_COMPONENTS = 6
_BEATS = {"predicted": ["time"], "confirmed": ["time"], "tempo": ["time", "bpm", "confidence"]}
_PATIENCE = 0.5  # Seconds that a viewer waits for a stream's turn.

View = dict[str, Any]


class _Ring:
    """The last rows of a table."""

    def __init__(self, length: int, width: int) -> None:
        self._rows, self._count = np.empty((length, width)), 0

    def add(self, rows: np.ndarray) -> None:
        # By slices, since indexing with an array would give up the GIL.
        rows, start = rows[-len(self._rows) :], self._count % len(self._rows)
        head = rows[: len(self._rows) - start]
        self._rows[start : start + len(head)] = head
        if len(head) < len(rows):
            self._rows[: len(rows) - len(head)] = rows[len(head) :]
        self._count += len(rows)

    def table(self) -> np.ndarray:
        length = len(self._rows)
        return self._rows[np.arange(max(self._count - length, 0), self._count) % length]


class Recent:
    """Used on the event loop only. A browser reads a copy, so a slow one holds nothing up."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._about = {"output": pipeline.outputs[0], "names": pipeline.names[:_COMPONENTS]}
        self._settles = "smoothed" in pipeline.outputs
        self._rings: dict[str, _Ring] = {}
        self._pending: Estimates | None = None
        self._stale = False  # Whether `_pending` is from before the latest readings.
        self._wanted: asyncio.Future[View | None] | None = None

    @property
    def watched(self) -> bool:
        """Pending estimates cost a backward pass, so they are made only while a viewer waits."""
        return self._wanted is not None

    def add(self, progress: Progress, pending: Estimates | None) -> None:
        for times, values in progress.readings:
            self._add("readings", _table(times, values))
        for estimates in progress.filtered:
            self._add("filtered", _table(estimates.time, estimates.mean))
        for estimates in progress.smoothed:
            self._add("smoothed", _with_band(estimates))
        for kind, what in progress.said:
            if isinstance(what, np.ndarray):
                self._add(kind, what)
            elif isinstance(what, dict) and kind in _BEATS:
                self._add(kind, np.array([[what[field] for field in _BEATS[kind]]], float))
        if pending is not None or progress.readings or progress.smoothed:
            self._pending, self._stale = pending, self._settles and pending is None
        if self._wanted:
            self._wanted.set_result(None if self._stale else self._copy())
            self._wanted = None

    async def view(self, wake: Callable[[], None]) -> View:
        """Tables whose rows start with the time. `wake` gives the stream a turn.

        Estimates go on with means, then lower ends and upper ends.
        """
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE):
                while self._stale:  # A turn that was under way may have missed the request.
                    self._wanted = self._wanted or asyncio.Future()
                    wake()
                    if found := await asyncio.shield(self._wanted):
                        return found
        return self._copy()

    def _add(self, name: str, rows: np.ndarray) -> None:
        if name not in self._rings:
            self._rings[name] = _Ring(_LONGER.get(name, _ROWS), rows.shape[1])
        self._rings[name].add(rows)

    def _copy(self) -> View:
        tables = {name: ring.table() for name, ring in self._rings.items()}
        if self._pending:
            tables["pending"] = np.ascontiguousarray(_with_band(self._pending))
        return self._about | {"tables": tables}


def _with_band(estimates: Estimates) -> np.ndarray:
    mean, lower, upper = estimates.mean, estimates.lower, estimates.upper
    if lower is None or upper is None:
        lower = upper = mean
    return _table(estimates.time, mean, lower, upper)


def _table(times: np.ndarray, *groups: np.ndarray) -> np.ndarray:
    columns = [group[-_ROWS:, :_COMPONENTS] for group in groups]
    return np.concatenate([times[-_ROWS:, None], *columns], axis=1)
