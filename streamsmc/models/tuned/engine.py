"""An engine that tunes a `Trend` as it runs it."""

from functools import cache
from typing import Any, ClassVar

import numpy as np

from streamsmc.filtering.engine import LOWER, MEAN, STD, UPPER, Options
from streamsmc.marginalized.compiled import CompiledLinear
from streamsmc.marginalized.engine import LinearSmoother
from streamsmc.marginalized.forward import COLLAPSES
from streamsmc.math.compiling import kernel
from streamsmc.modeling.compiled import INDEX, INPUTS, TIME
from streamsmc.models.tuned import trend
from streamsmc.models.tuned.opening import Habits, first_stray, retune
from streamsmc.models.tuned.tuner import (
    OBSERVATION,
    RANGE,
    READING,
    TUNER,
    tune,
)

_OPENING = (
    48  # steps, each of which runs the stream again from its start with what is known by then
)
_DOUBT = 1.05  # widens every band: the trend takes its sizes as known, and they are estimates
_CHUNK = 4096
_LINEAR = len(trend.REGIMES)  # the first linear component; each axis has a level, then a slope
_NEVER = np.iinfo(np.int64).max
_compiled = cache(CompiledLinear)  # shared by all streams


class TunedSmoother:
    """A subclass says how its readings and estimates relate to those of its `trend`.

    Estimates are NaN until there has been a reading.
    """

    names: tuple[str, ...]
    observation_size: int
    input_names: tuple[str, ...] = ("accuracy",)
    trend: ClassVar[Any]
    habits: ClassVar[Habits] = Habits()

    def __init__(self, model: Any, options: Options, seed: int) -> None:
        self.model, self.options = model, options
        levels = tuple(range(0, 2 * self.observation_size, 2))
        self._inner = LinearSmoother(_compiled(self.trend), options, seed, decisive=levels)
        self.behaviour: list[float] = []  # users cannot edit this model
        self._tuner = np.zeros(1, TUNER)
        self._opening = np.zeros((_OPENING, READING + self.observation_size))
        self._totals_before = self._inner.totals.copy()
        self._starts = np.array([_NEVER, _NEVER])  # of the readings, and of the latest opening
        self._log_units = np.zeros(2)  # what the unit takes off the likelihood: now, and before

    def readings(self, steps: np.ndarray) -> np.ndarray:
        """Steps as the tuner takes them."""
        return steps

    def summaries(self, found: np.ndarray) -> np.ndarray:
        """The model's summaries from those of its trend."""
        raise NotImplementedError

    def states(self, found: np.ndarray) -> np.ndarray:
        """The model's states from those of its trend. Components are on the last axis."""
        raise NotImplementedError

    @property
    def state(self) -> dict[str, np.ndarray]:
        own = {"tuner": self._tuner.view(float), "opening": self._opening, "starts": self._starts}
        totals = {"totals_before": self._totals_before, "log_units": self._log_units}
        return self._inner.state | own | totals

    @property
    def health(self) -> tuple[float, float, int]:
        log_likelihood, effective_size, collapses = self._inner.health
        return log_likelihood - float(self._log_units[0]), effective_size, collapses

    def filter(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        readings, done = self.readings(steps), 0
        while done < len(steps):
            rest, out = readings[done : done + _CHUNK], summaries[done:]
            age = int(rest[0, INDEX]) - int(self._starts[1])
            stage = self._wait if age < 0 else self._open if age < _OPENING else self._run
            done += stage(rest, out)

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        start = int(self._starts[0])
        if start >= count:
            return np.full((stop - first, 4, len(self.names)), np.nan)
        begin, end = max(first, start), min(max(stop, start) + 1, count)
        found, steps = self._inner.smooth(begin, end, count), self._steps(begin, end)
        _share_jumps(found, steps)
        if first < start:
            found, steps = _reach_back(found, steps, self._steps(first, start)[:, TIME])
        return self._report(found[: stop - first], steps)

    def paths(self, first: int, stop: int, count: int) -> np.ndarray:
        found = np.full((stop - first, self.options.paths, len(self._inner.names)), np.nan)
        if (begin := max(first, int(self._starts[0]))) < stop:
            units, ends = self._steps(begin, stop)[:, INPUTS + trend.UNIT], self._inner.path_ends
            with np.errstate(over="ignore"):
                # An opening may change the working unit, so the ends are kept in the readings' own.
                ends[1:] = np.clip(ends[1:] / units[0], -RANGE, RANGE)
                found[begin - first :] = self._inner.paths(begin, stop, count)
                found[begin - first :, :, _LINEAR:] *= units[:, None, None]
                ends[1:] *= units[-1]
        return self.states(found)

    def predict(self, steps: np.ndarray) -> np.ndarray:
        if self._starts[0] == _NEVER:
            return np.full((len(steps), 4, len(self.names)), np.nan)
        tuned = np.empty((len(steps), OBSERVATION + self.observation_size))
        tune(self._tuner.copy(), self.readings(steps), tuned, False)
        return self._report(self._inner.predict(tuned), tuned)

    def _wait(self, readings: np.ndarray, out: np.ndarray) -> int:
        """Pass over the steps before the first whole reading. Returns how many, as do the next."""
        whole = ~np.isnan(readings[:, READING:]).any(axis=1)
        count = int(whole.argmax()) if whole.any() else len(readings)
        if whole.any():
            self._starts[:] = readings[count, INDEX]
        ring, passed = self._inner.ring.steps, readings[:count][-self.options.capacity :]
        ring[passed[:, INDEX].astype(int) % len(ring), TIME] = passed[:, TIME]
        out[:count] = np.nan
        return count

    def _open(self, readings: np.ndarray, out: np.ndarray) -> int:
        age = int(readings[0, INDEX] - self._starts[1])
        count = 1 if len(out) else min(len(readings), _OPENING - age)
        self._opening[age : age + count] = readings[:count]
        if not self.habits.period:
            count = first_stray(self._opening[: age + count], age) - age
        if not count:
            return self._reopen(readings[0])
        steps = retune(self._tuner, self.habits, self._opening[: age + count])
        self._inner.totals[:], self._log_units[0] = self._totals_before, self._log_units[1]
        self._filter(steps[:-1], out[:0])
        self._filter(steps[-1:], out[:1])
        # The next run from the start may undo a collapse, and the count must never go down.
        self._inner.totals[COLLAPSES] = self._totals_before[COLLAPSES]
        return count

    def _run(self, readings: np.ndarray, out: np.ndarray) -> int:
        steps = np.empty((len(readings), OBSERVATION + self.observation_size))
        count = tune(self._tuner, readings, steps, True)
        self._filter(steps[:count], out[:count])
        return count + (self._reopen(readings[count]) if count < len(readings) else 0)

    def _reopen(self, reading: np.ndarray) -> int:
        """Have the stream start afresh at this reading, which is not taken yet."""
        self._starts[1], self._log_units[1] = reading[INDEX], self._log_units[0]
        self._totals_before[:] = self._inner.totals
        return 0

    def _filter(self, steps: np.ndarray, out: np.ndarray) -> None:
        found = np.empty((len(out), 4, len(self._inner.names)))
        self._inner.filter(steps, found)
        if len(out):
            out[:] = self._report(found, steps)
        if len(steps) and (unit := steps[0, INPUTS + trend.UNIT]) != 1:
            for _ in range(np.count_nonzero(~np.isnan(steps[:, OBSERVATION:]))):
                self._log_units[0] += np.log(unit)

    def _steps(self, first: int, stop: int) -> np.ndarray:
        ring = self._inner.ring.steps
        return ring[np.arange(first, stop) % len(ring)]

    def _report(self, found: np.ndarray, steps: np.ndarray) -> np.ndarray:
        _rescale(found, steps)
        return self.summaries(found)


def _reach_back(
    found: np.ndarray, steps: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add rows for `times` before the first reading: its estimate, blurred by the time between."""
    sizes = trend.Tuning(*steps[0, INPUTS:OBSERVATION])
    paces = np.minimum((steps[0, TIME] - times) / sizes.pace, 1e6)
    stride = np.linalg.norm(found[0, [MEAN, STD], _LINEAR + 1 :: 2]) * sizes.pace
    growth = paces * (sizes.drift**2 + paces * (stride**2 + paces * sizes.sway**2 / 3))
    rows = np.append(np.zeros(len(times), int), np.arange(len(found)))
    found, steps = found[rows], steps[rows]
    found[: len(times), :, :_LINEAR] = 0.0
    steps[: len(times), INPUTS + trend.BLUR] = np.sqrt(sizes.blur**2 + growth)
    return found, steps


@kernel
def _share_jumps(found: np.ndarray, steps: np.ndarray) -> None:
    """A jump just after an outlier may as well have come just before it, which `Trend` rules out.

    So the level at such an outlier is a mixture of those on either side of the jump. An outlier's
    density falls as one over its size, which sets the shares.
    """
    for t in range(len(found) - 1):
        if min(found[t, MEAN, trend.OUTLIER], found[t + 1, MEAN, trend.JUMP]) < 0.25:
            continue
        before = after = 0.0
        for k in range(_LINEAR, found.shape[2], 2):
            reading = steps[t, OBSERVATION + (k - _LINEAR) // 2]
            before += abs(reading - found[t, MEAN, k])
            after += abs(reading - found[t + 1, MEAN, k])
        share = before / (before + after)
        for k in range(_LINEAR, found.shape[2] if share > 0.1 else 0, 2):
            move = found[t + 1, MEAN, k] - found[t, MEAN, k]
            found[t, MEAN, k] += share * move
            found[t, STD, k] = np.sqrt(found[t, STD, k] ** 2 + share * (1 - share) * move * move)
            found[t, LOWER, k] = min(found[t, LOWER, k], found[t + 1, LOWER, k])
            found[t, UPPER, k] = max(found[t, UPPER, k], found[t + 1, UPPER, k])


@kernel
def _rescale(found: np.ndarray, steps: np.ndarray) -> None:
    """Widen each level by its step's blur, and leave the working unit."""
    for t in range(len(found)):
        unit, blur = steps[t, INPUTS + trend.UNIT], steps[t, INPUTS + trend.BLUR]
        for k in range(_LINEAR, found.shape[2]):
            mean, std = found[t, MEAN, k], found[t, STD, k]
            mean = 0.0 if abs(mean) < 0.1 / RANGE else mean  # a stream of zeros reads as zero
            blurred = std > 0 and blur > 0 and (k - _LINEAR) % 2 == 0
            stretch = _DOUBT * (np.hypot(std, blur) / std if blurred else 1.0)
            found[t, MEAN, k], found[t, STD, k] = mean * unit, std * stretch * unit
            for end in (LOWER, UPPER):
                found[t, end, k] = (mean + (found[t, end, k] - mean) * stretch) * unit
