"""Estimates at regular times, whatever the pace of the readings.

The grid only reads final estimates, so it takes nothing from the lag and changes nothing that a
model learns. A point is final once the first reading at or after it is, and `core.bridges` says
what the state did between that reading and the one before.
"""

import contextlib
import math
import numbers
import warnings
from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from statistics import NormalDist
from typing import Any

import numpy as np

from streamsmc.core.bridges import Bridge, Course, Spans
from streamsmc.core.durations import parse_duration
from streamsmc.core.engine import LOWER, MEAN, STD, UPPER
from streamsmc.core.estimates import Estimates
from streamsmc.core.reliability import HELD, UNRELIABLE

PREFIX = "grid."  # of its arrays in a snapshot
LONGEST_GAP = 100_000  # points; a silence that would hold more is more likely a wrong clock
_POINTS_AT_ONCE = 8192
_STATISTICS = 4  # MEAN, STD, LOWER and UPPER


def seconds_of(every: Any) -> float:
    """The spacing of a grid, from a duration such as "1m", a timedelta, or a number."""
    length = every
    if isinstance(every, str):
        with contextlib.suppress(ValueError):
            length = float(every) if every[-1:].isdigit() else parse_duration(every)
    if isinstance(length, timedelta):
        length = length.total_seconds()
    elif isinstance(length, np.timedelta64):
        length = length / np.timedelta64(1, "s")
    if (
        isinstance(length, bool)
        or not isinstance(length, numbers.Real)
        or not 0 < float(length) < 1e300
    ):
        raise ValueError(f"every is {every!r}; it must be a duration above 0, such as '1m' or 60")
    return float(length)


class Grid:
    """Points lie at the multiples of `every`, and are numbered from the first."""

    def __init__(
        self, every: float, interval: float | None, bridge: Bridge, courses: Sequence[Course]
    ) -> None:
        self.every, self._bridge, self._courses = every, bridge, courses
        self._reach = NormalDist().inv_cdf((1 + interval) / 2) if interval else 0.0
        # Of the latest final estimate: its time, its alarms and its summary.
        self._time, self._alarms = np.full(1, np.nan), np.zeros(1, np.uint8)
        self._summary = np.zeros((1, _STATISTICS, len(courses)))
        self._origin = np.zeros(1)  # the first point, as a multiple of `every`

    @property
    def state(self) -> dict[str, np.ndarray]:
        own = {"time": self._time, "alarms": self._alarms, "summary": self._summary}
        own |= {"origin": self._origin} | self._bridge.state
        return {f"{PREFIX}{self.every!r}.{name}": array for name, array in own.items()}

    def restore(self, stored: Mapping[str, np.ndarray]) -> None:
        """Go on from a snapshot's arrays. If they hold no grid, or another, start afresh."""
        state = self.state
        is_same = all(name in stored and stored[name].shape == state[name].shape for name in state)
        for name, array in state.items():
            array[...] = stored[name] if is_same else 0
        if not is_same:
            self._time[0] = np.nan

    def take(self, final: Estimates) -> Estimates:
        """The points that these, the next final estimates, make final."""
        parts = list(self.pieces(final))
        return Estimates.concatenate(parts) if len(parts) > 1 else parts[0]

    def preview(self, pending: Estimates) -> Estimates:
        """As `take`, but nothing is remembered."""
        before = {name: array.copy() for name, array in self.state.items()}
        try:
            return self.take(pending)
        finally:
            self.restore(before)

    def pieces(self, final: Estimates) -> Iterator[Estimates]:
        """As `take`, in one or more parts of bounded size."""
        is_first = math.isnan(self._time[0]) and len(final) > 0
        band = [final.mean if end is None else end for end in (final.lower, final.upper)]
        summaries = np.concatenate([self._summary, np.stack([final.mean, final.std, *band], 1)])
        times, alarms = np.append(self._time, final.time), np.append(self._alarms, final.alarms)
        if is_first:
            times[0], summaries[0] = times[1], summaries[1]
        notes = self._bridge.observe(times[1:], final.mean.copy(), final.std.copy())
        scatter = np.zeros(len(final)) if final.scatter is None else final.scatter
        self._time[:], self._alarms[:], self._summary[:] = times[-1], alarms[-1], summaries[-1]

        passed = _floor(times / self.every)  # the latest point at or before each estimate
        if is_first:
            self._origin[0] = -_floor(-times[:1] / self.every)[0]
            passed[0] = self._origin[0] - 1
        counts = self._without_long_gaps(np.diff(passed), times).astype(np.int64)
        ends = np.cumsum(counts)
        for start in range(0, max(counts.sum(), 1), _POINTS_AT_ONCE):
            places = np.arange(start, min(start + _POINTS_AT_ONCE, counts.sum()))
            rows = np.searchsorted(ends, places, side="right")  # of `final`, next after each point
            points = passed[rows + 1] - (ends[rows] - 1 - places)
            time = points * self.every
            found = summaries[rows]
            if len(rows):
                sides = times[rows], times[rows + 1], found, summaries[rows + 1]
                held = final.alarms[rows] & HELD != 0
                found = self._between(time, *sides, notes[rows], scatter[rows], held)
            index = (points - self._origin).astype(np.int64)
            part = Estimates(final.names, index, time, found[:, MEAN], found[:, STD])
            part.alarms = (alarms[rows] | alarms[rows + 1]) & UNRELIABLE
            if final.lower is not None:
                part.lower, part.upper = found[:, LOWER], found[:, UPPER]
            yield part

    def _without_long_gaps(self, counts: np.ndarray, times: np.ndarray) -> np.ndarray:
        for row in np.flatnonzero(counts > LONGEST_GAP):
            warnings.warn(
                f"the grid skips the gap from time {times[row]:.15g} to {times[row + 1]:.15g}, "
                f"which would hold over {LONGEST_GAP:,} points; a longer `every` would fill it",
                stacklevel=2,
            )
            counts[row] = _is_whole(times[row + 1] / self.every)
        return np.maximum(counts, 0)  # a file's clock may step back

    def _between(
        self,
        time: np.ndarray,
        start: np.ndarray,
        end: np.ndarray,
        before: np.ndarray,
        after: np.ndarray,
        notes: np.ndarray,
        scatter: np.ndarray,
        held: np.ndarray,
    ) -> np.ndarray:
        """Summaries at `time`, from the summaries `before` at `start` and `after` at `end`."""
        on_reading = end - time <= _rounding(end)
        share = np.where(on_reading, 1.0, (time - start) / np.where(on_reading, 1.0, end - start))
        share, unwrapped = share[:, None], after.copy()
        for k, course in enumerate(self._courses):
            if course.period:
                unwrapped[:, MEAN, k] = _near(after[:, MEAN, k], before[:, MEAN, k], course.period)
        means = before[:, MEAN], unwrapped[:, MEAN]
        variances = before[:, STD] ** 2, after[:, STD] ** 2
        spans = Spans(np.minimum(time, end), start, end, share, means, variances, notes)
        mean, added = self._bridge.between(spans)
        # Movement that is too quick for the readings passes for their noise. A grid that is finer
        # than they are asks about just such movement, so its band allows for it.
        finer = np.clip((end - start) / self.every - 1, 0.0, 1.0)
        away = np.minimum(10 * share * (1 - share), 1.0)[:, 0]
        added[:, 0] += (np.sqrt(finer * away) * scatter) ** 2

        # The std and each side of the band pass from one end's to the other's, and are widened.
        squares = (1 - share[:, None]) * self._widths(before) ** 2
        squares += share[:, None] * self._widths(after) ** 2
        found = np.sqrt(squares + added[:, None] * [[0], [1], [self._reach**2], [self._reach**2]])
        found[:, MEAN], found[:, LOWER] = mean, mean - found[:, LOWER]
        found[:, UPPER] += mean
        for k, course in enumerate(self._courses):
            _keep_to(course, found[..., k], before[..., k], after[..., k], share[:, 0], held)
        return np.where(on_reading[:, None, None], after, found)

    def _widths(self, summaries: np.ndarray) -> np.ndarray:
        """The summaries, with each end of the band as its distance from the mean."""
        widths = summaries - summaries[:, MEAN, None]
        widths[:, STD] = summaries[:, STD]
        for k, course in enumerate(self._courses):
            if course.period:
                widths[:, LOWER:, k] = _near(widths[:, LOWER:, k], 0.0, course.period)
        return widths


def _keep_to(
    course: Course,
    found: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    share: np.ndarray,
    held: np.ndarray,
) -> None:
    """Make one component's summaries, each [row, statistic], obey what is known of it."""
    values = [MEAN, LOWER, UPPER]
    if course.period:
        mean, start = found[:, [MEAN]], course.minimum or 0.0
        offsets = np.clip(found[:, values] - mean, -course.period / 2, course.period / 2)
        found[:, values] = (mean - start) % course.period + start + offsets
        found[:, STD] = np.minimum(found[:, STD], course.period / 12**0.5)
    elif course.minimum is not None or course.maximum is not None:
        found[:, values] = np.clip(found[:, values], course.minimum, course.maximum)
    if course.rises:
        least = np.minimum(before[:, LOWER], after[:, LOWER])
        most = np.maximum(before[:, UPPER], after[:, UPPER])
        reset = after[:, MEAN] < before[:, MEAN]  # at an unknown time, so the band spans both
        found[:, LOWER] = np.where(reset, least, np.maximum(found[:, LOWER], least))
        found[:, UPPER] = np.where(reset, most, np.minimum(found[:, UPPER], most))
        found[reset, MEAN] = np.where(share < 0.5, before[:, MEAN], after[:, MEAN])[reset]
    held = held | course.holds
    found[held] = before[held]
    if course.of_reading:
        found[:] = after


def _near(angles: np.ndarray, others: np.ndarray | float, period: float) -> np.ndarray:
    return angles - period * np.rint((angles - others) / period)


def _rounding(values: np.ndarray) -> np.ndarray:
    return 4 * np.spacing(np.abs(values))


def _floor(ratios: np.ndarray) -> np.ndarray:
    """Rounded down, except that 0.3 / 0.1 is 3."""
    return np.floor(ratios + _rounding(ratios))


def _is_whole(ratio: np.ndarray) -> bool:
    return bool(_floor(ratio) == -_floor(-ratio))
