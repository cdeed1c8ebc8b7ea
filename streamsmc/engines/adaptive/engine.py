"""An engine that tunes a `Trend` as it runs it."""

from functools import cache, cached_property
from statistics import NormalDist
from typing import Any, ClassVar

import numpy as np

from streamsmc.core.engine import MEAN, STD, Options, new_summaries
from streamsmc.core.health import COLLAPSES
from streamsmc.core.sliding import Kernels, bind
from streamsmc.engines.adaptive import running, trend
from streamsmc.engines.adaptive.opening import Habits, first_stray, retune
from streamsmc.engines.adaptive.running import LINEAR
from streamsmc.engines.adaptive.tuner import OBSERVATION, RANGE, READING, TUNER, tune
from streamsmc.engines.marginalized.compiled import CompiledLinear
from streamsmc.engines.marginalized.engine import RaoBlackwellSmoother
from streamsmc.math.partials import partial
from streamsmc.modeling.compiled import INDEX, INPUTS, TIME
from streamsmc.smc.engine import add_monitor

_OPENING = 48  # steps, each of which runs the stream again from its start with what is now known
_CHUNK = 4096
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
    read: ClassVar[Any]  # a kernel, as in `running.Stages`
    write: ClassVar[Any]  # likewise, after a first argument: how many stds a normal band reaches
    habits: ClassVar[Habits] = Habits()
    migrations = (
        lambda e, s: (
            add_monitor(e._inner, s)
            | {"totals_before": np.append(s.arrays["totals_before"], [1.0, 1.0])}
        ),
    )

    def __init__(self, model: Any, options: Options, seed: int) -> None:
        self.model, self.options = model, options
        levels = tuple(range(0, 2 * self.observation_size, 2))
        self._inner = RaoBlackwellSmoother(_compiled(self.trend), options, seed, decisive=levels)
        self.behaviour: list[float] = []  # users cannot edit this model
        self._tuner = np.zeros(1, TUNER)
        self._opening = np.zeros((_OPENING, READING + self.observation_size))
        self._totals_before = self._inner.totals.copy()
        self._starts = np.array([_NEVER, _NEVER])  # of the readings, and of the latest opening
        self._log_units = np.zeros(2)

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
        done = 0
        while done < len(steps):
            age = int(steps[done, INDEX]) - int(self._starts[1])
            stage = self._wait if age < 0 else self._open if age < _OPENING else self._run
            done += stage(steps[done : done + _CHUNK], summaries[done : done + _CHUNK])

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        start, out = int(self._starts[0]), _unknown(stop - first, len(self.names))
        stages, inner = self._stages, self._inner._kernels.smooth
        if start <= first:
            running.smooth(stages, inner, first, count, out)
        elif start < count:
            found, steps = running.smooth_trend(stages, inner, start, max(stop, start), count)
            found, steps = _reach_back(found, steps, self._steps(first, start)[:, TIME])
            running.report(stages, found[: len(out)], steps, out)
        return out

    def kernels(self, emitted: int, count: int) -> Kernels | None:
        first, opening = self._starts.tolist()
        return self._kernels if first <= emitted and count - opening >= _OPENING else None

    def diversity(self, first: int, count: int) -> float:
        begin = max(first, int(self._starts[0]))
        return self._inner.diversity(begin, count) if begin < count else np.nan

    def paths(self, first: int, stop: int, count: int) -> np.ndarray:
        found = np.full((stop - first, self.options.paths, len(self._inner.names)), np.nan)
        if (begin := max(first, int(self._starts[0]))) < stop:
            units, ends = self._steps(begin, stop)[:, INPUTS + trend.UNIT], self._inner.path_ends
            with np.errstate(over="ignore"):
                # An opening may change the working unit, so the ends are kept in the readings' own.
                ends[1:] = np.clip(ends[1:] / units[0], -RANGE, RANGE)
                found[begin - first :] = self._inner.paths(begin, stop, count)
                found[begin - first :, :, LINEAR:] *= units[:, None, None]
                ends[1:] *= units[-1]
        return self.states(found)

    def predict(self, steps: np.ndarray) -> np.ndarray:
        if self._starts[0] == _NEVER:
            return _unknown(len(steps), len(self.names))
        tuned = np.empty((len(steps), OBSERVATION + self.observation_size))
        tune(self._tuner.copy(), self._readings(steps), tuned, False)
        out = new_summaries(len(steps), len(self.names))
        running.report(self._stages, self._inner.predict(tuned), tuned, out)
        return out

    def _wait(self, steps: np.ndarray, out: np.ndarray) -> int:
        """Pass over the steps before the first whole reading. Returns how many, as do the next."""
        readings = self._readings(steps)
        whole = ~np.isnan(readings[:, READING:]).any(axis=1)
        count = int(whole.argmax()) if whole.any() else len(readings)
        if whole.any():
            self._starts[:] = readings[count, INDEX]
        ring, passed = self._inner.ring.steps, readings[:count][-self.options.capacity :]
        ring[passed[:, INDEX].astype(int) % len(ring), TIME] = passed[:, TIME]
        out[:count, :4] = np.nan
        return count

    def _open(self, steps: np.ndarray, out: np.ndarray) -> int:
        readings = self._readings(steps[:_OPENING])
        age = int(readings[0, INDEX] - self._starts[1])
        count = 1 if len(out) else min(len(readings), _OPENING - age)
        self._opening[age : age + count] = readings[:count]
        if not self.habits.period:
            count = first_stray(self._opening[: age + count], age) - age
        if not count:
            return self._reopen(readings[0])
        tuned = retune(self._tuner, self.habits, self._opening[: age + count])
        self._inner.totals[:], self._log_units[0] = self._totals_before, self._log_units[1]
        inner = self._inner._kernels.filter
        running.follow(self._stages, inner, tuned[:-1], out[:0])
        running.follow(self._stages, inner, tuned[-1:], out[:1])
        # The next run from the start may undo a collapse, and the count must never go down.
        self._inner.totals[COLLAPSES] = self._totals_before[COLLAPSES]
        return count

    def _run(self, steps: np.ndarray, out: np.ndarray) -> int:
        left = running.advance(*self._kernels.filter.arguments, steps, out)
        return len(steps) - left + (self._reopen(steps[-left]) if left else 0)

    def _reopen(self, reading: np.ndarray) -> int:
        """Have the stream start afresh at this reading, which is not taken yet."""
        self._starts[1], self._log_units[1] = reading[INDEX], self._log_units[0]
        self._totals_before[:] = self._inner.totals
        return 0

    def _readings(self, steps: np.ndarray) -> np.ndarray:
        type(self).read(readings := steps.copy())
        return readings

    def _steps(self, first: int, stop: int) -> np.ndarray:
        ring = self._inner.ring.steps
        return ring[np.arange(first, stop) % len(ring)]

    @cached_property
    def _stages(self) -> running.Stages:
        steps, found = self._opening, np.empty((0, 0, 0))
        score = -NormalDist().inv_cdf(self.options.tail or 0.5)
        return running.Stages(
            partial(type(self).read, then=(steps,)),
            partial(tune, self._tuner, then=(steps, steps, True)),
            partial(type(self).write, score, then=(found, found)),
            self._inner.ring.steps,
            self._log_units,
        )

    @cached_property
    def _kernels(self) -> Kernels:
        stages, inner = self._stages, self._inner._kernels
        return bind((running.advance, stages, inner.filter), (running.smooth, stages, inner.smooth))


def _reach_back(
    found: np.ndarray, steps: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add rows for `times` before the first reading: its estimate, blurred by the time between."""
    sizes = trend.Tuning(*steps[0, INPUTS:OBSERVATION])
    paces = np.minimum((steps[0, TIME] - times) / sizes.pace, 1e6)
    stride = np.linalg.norm(found[0, [MEAN, STD], LINEAR + 1 :: 2]) * sizes.pace
    growth = paces * (sizes.drift**2 + paces * (stride**2 + paces * sizes.sway**2 / 3))
    rows = np.append(np.zeros(len(times), int), np.arange(len(found)))
    found, steps = found[rows], steps[rows]
    found[: len(times), :, :LINEAR] = 0.0
    steps[: len(times), INPUTS + trend.BLUR] = np.sqrt(sizes.blur**2 + growth)
    return found, steps


def _unknown(steps: int, components: int) -> np.ndarray:
    out = new_summaries(steps, components)
    out[:, :4] = np.nan
    return out
