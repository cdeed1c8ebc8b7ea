"""What the live page shows: the last readings and estimates of each stream in memory."""

import time
from typing import Any

import numpy as np

from streamsmc.daemon.pipeline import Pipeline, Progress
from streamsmc.filtering.estimates import Estimates

_ROWS = 240
_COMPONENTS = 6
_WATCH_SECONDS = 5.0


class _Ring:
    """The last rows of a table."""

    def __init__(self, width: int) -> None:
        self._rows, self._count = np.empty((_ROWS, width)), 0

    def add(self, rows: np.ndarray) -> None:
        self._rows[np.arange(self._count, self._count + len(rows)) % _ROWS] = rows
        self._count += len(rows)

    def table(self) -> list[list[float]]:
        return self._rows[np.arange(max(self._count - _ROWS, 0), self._count) % _ROWS].tolist()


class Recent:
    """Used on the event loop only. A browser reads a copy, so a slow one holds nothing up."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._names = pipeline.names[:_COMPONENTS]
        self._readings = _Ring(1 + min(pipeline.size, _COMPONENTS))
        self._filtered = _Ring(1 + len(self._names))
        self._smoothed = _Ring(1 + 3 * len(self._names))
        self._pending: Estimates | None = None
        self._seen = -np.inf

    @property
    def watched(self) -> bool:
        """Pending estimates cost a backward pass, so they are made only for a viewer."""
        return time.monotonic() < self._seen + _WATCH_SECONDS

    def add(self, progress: Progress, pending: Estimates | None) -> None:
        for times, values in progress.readings:
            self._readings.add(_table(times, values))
        for estimates in progress.filtered:
            self._filtered.add(_table(estimates.time, estimates.mean))
        for estimates in progress.smoothed:
            self._smoothed.add(_with_band(estimates))
        self._pending = pending

    def view(self) -> dict[str, Any]:
        """Rows that start with the time. Estimates go on with means, lower ends and upper ends."""
        self._seen = time.monotonic()
        return {
            "names": self._names,
            "readings": self._readings.table(),
            "filtered": self._filtered.table(),
            "smoothed": self._smoothed.table(),
            "pending": _with_band(self._pending).tolist() if self._pending else [],
        }


def _with_band(estimates: Estimates) -> np.ndarray:
    mean, lower, upper = estimates.mean, estimates.lower, estimates.upper
    if lower is None or upper is None:
        lower = upper = mean
    return _table(estimates.time, mean, lower, upper)


def _table(times: np.ndarray, *groups: np.ndarray) -> np.ndarray:
    columns = [group[-_ROWS:, :_COMPONENTS] for group in groups]
    return np.concatenate([times[-_ROWS:, None], *columns], axis=1)
