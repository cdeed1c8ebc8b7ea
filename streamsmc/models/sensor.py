"""The default model: any one sensor, with nothing that must be set."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsmc.core.bridges import Course
from streamsmc.core.engine import ALARMS, LOWER, MEAN, SCATTER, STD, UPPER, Options
from streamsmc.engines.adaptive import forward, patterns, report, running
from streamsmc.engines.adaptive.engine import AdaptiveEngine
from streamsmc.engines.adaptive.layout import LINE, NOISY
from streamsmc.engines.adaptive.simulation import Sizes, simulate
from streamsmc.math.compiling import callee, inline, kernel
from streamsmc.modeling.compiled import DT, INDEX, INPUTS

_LEVEL, _SLOPE, _OUTLIER, _JUMP = range(4)
# Imagined counts of each motion (column) after each (row), to which a stream adds its own.
_HABITS = np.array(
    [
        # resting, calm, walking, curving, noisy, jumped, turned
        [4.25, 0.25, 0.1, 0.025, 0.1, 0.25, 0.025],
        [0.3, 99.0, 0.04, 0.04, 0.04, 0.3, 0.1],
        [0.3, 1.2, 8.0, 0.3, 0.3, 0.3, 0.03],
        [0.2, 1.2, 0.3, 8.0, 0.2, 0.2, 0.3],
        [0.1, 1.6, 0.3, 0.1, 8.0, 0.2, 0.02],
        [1.0, 3.0, 0.6, 0.1, 0.7, 0.4, 0.025],
        [0.1, 2.0, 0.15, 2.25, 0.1, 0.1, 0.3],
    ]
)


@dataclass(frozen=True)
class Sensor:
    """A level and its slope per unit of time, read with noise, faults and real events.

    It learns the rest as it goes. `outlier` is the probability that a reading was a fault, and
    `jump` that the level jumped just before it. The optional input `accuracy` is the std of a
    reading's noise.

    >>> import streamsmc as smc
    >>> ys = [85, 21.0, 21.1, 20.9, 21.0, 21.1, 26.0, 26.1, 25.9, 26.0]
    >>> smc.smooth(Sensor(), ys).columns()["level"].round().tolist()
    [21.0, 21.0, 21.0, 21.0, 21.0, 21.0, 26.0, 26.0, 26.0, 26.0]

    Args:
        minimum, maximum: bounds on the level. A reading well beyond one is a fault.
        period: makes the level an angle, given from `minimum` on, or from 0.
        counter: the level never falls, except at a reset. `slope` is then its rate.
        on_change: the device reports only changes, so each value holds until the next.
        pulses: an event that lasts one reading is real. For both, None works it out.
    """

    minimum: float | None = None
    maximum: float | None = None
    period: float | None = None
    counter: bool = False
    on_change: bool | None = None
    pulses: bool | None = None

    state_names = ("level", "slope", "outlier", "jump")
    input_names = ("accuracy",)
    inputs_optional = True
    default_particles = 16

    def __post_init__(self) -> None:
        for name in ("minimum", "maximum", "period"):
            value = getattr(self, name)
            number = isinstance(value, numbers.Real) and not isinstance(value, bool)
            self._require(name, value is None or (number and not math.isnan(value)), "a number")
        for name in ("counter", "on_change", "pulses"):
            value = getattr(self, name)
            self._require(
                name, value is None or isinstance(value, bool | np.bool_), "true or false"
            )
        low, high = self._bounds
        self._require("maximum", low < high, f"more than the minimum, {low}")
        if self.period is not None:
            self._require("period", 1e-15 < self.period < 1e15, "more than 0, and finite")
            self._require(
                "counter",
                not self.counter,
                "false with a period; a counter that rolls over needs none",
            )
            whole = self.maximum is None or math.isclose(high, self._origin + self.period)
            self._require("maximum", whole, "one period above the minimum, or left out")

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise ValueError(f"{name} is {getattr(self, name)!r}; it must be {wanted}")

    @property
    def _bounds(self) -> tuple[float, float]:
        low, high = self.minimum, self.maximum
        return -math.inf if low is None else low, math.inf if high is None else high

    @property
    def _origin(self) -> float:
        """Where an angle's range begins."""
        return self._bounds[0] if math.isfinite(self._bounds[0]) else 0.0

    @property
    def _courses(self) -> dict[str, Course]:
        held = bool(self.on_change)
        return {
            "level": Course(self.minimum, self.maximum, self.period, bool(self.counter), held),
            "slope": Course(holds=held),
            "outlier": Course(of_reading=True),
            "jump": Course(of_reading=True),
        }

    def _confine(self, levels: np.ndarray) -> np.ndarray:
        if self.period:
            return (levels - self._origin) % self.period + self._origin
        return np.clip(levels, *self._bounds)

    def _engine(self, options: Options, seed: int) -> AdaptiveEngine:
        return _Engine(self, options, seed)

    def _simulate(self, times: Any, inputs: Any, seed: int) -> tuple[np.ndarray, np.ndarray]:
        level, slope, outlier, jump, readings = simulate(Sizes(), 1, times, inputs, seed)
        errors = readings - level
        if self.counter:
            level = np.cumsum(np.abs(np.diff(level, axis=0, prepend=0)), axis=0)
            slope, errors = np.abs(slope), errors * outlier[:, None]
        level = self._confine(level + self._confine(np.zeros(1)))
        readings = self._confine(level + errors) if self.period else level + errors
        return np.column_stack([level, slope, outlier, jump]), readings


@kernel
def _smooth(stream: np.ndarray, first: int, count: int, out: np.ndarray) -> None:
    given, memories, ring = running.views(stream, LINE)
    settings = given[0]
    score, period = settings.score, settings.period
    branches, candidates, estimates = running.room(LINE, len(out))
    report.estimate(settings, memories[0], ring, first, count, branches, candidates, estimates)
    for t, found in enumerate(estimates):
        level, std, lower, upper = found.level, found.level_std, found.lower, found.upper
        if period:  # the band surrounds the mean, so may pass either end of the range
            shift = -period * np.floor((level - settings.origin) / period)
            level, lower, upper = level + shift, lower + shift, upper + shift
            level = settings.origin if level >= settings.origin + period else level
            lower, upper = max(lower, level - period / 2), min(upper, level + period / 2)
            std = min(std, period / np.sqrt(12))
        _write(out[t], _LEVEL, level, std, lower, upper)
        slope, reach = found.slope, score * found.slope_std
        least = max(slope - reach, 0.0) if settings.counter else slope - reach
        _write(out[t], _SLOPE, slope, found.slope_std, least, slope + reach)
        for component, chance in ((_OUTLIER, found.outlier), (_JUMP, found.jump)):
            chance = min(chance, 1.0) if level == level else np.nan
            lower, upper = 1.0 * (chance > 1 - settings.tail), 1.0 * (chance > settings.tail)
            _write(out[t], component, chance, np.sqrt(chance * (1 - chance)), lower, upper)
        out[t, ALARMS, 0], out[t, ALARMS, SCATTER] = found.alarms, found.scatter


@inline
def _write(out: np.ndarray, k: int, mean: float, std: float, lower: float, upper: float) -> None:
    unknown = 0.0 if mean == mean else np.nan
    out[MEAN, k], out[STD, k], out[LOWER, k], out[UPPER, k] = (
        mean,
        std,
        lower + unknown,
        upper + unknown,
    )


@callee
def _take(stream: np.ndarray, step: np.ndarray) -> None:
    settings, memories, ring = running.views(stream, LINE)
    z, accuracy = step[INPUTS + 1], step[INPUTS]
    forward.advance(settings[0], memories, ring, int(step[INDEX]), step[DT], z, accuracy)
    patterns.follow(settings[0], memories[0], ring, int(step[INDEX]))


class _Engine(AdaptiveEngine):
    names, observation_size, layout = Sensor.state_names, 1, LINE
    take_kernel, smooth_kernel, followers = _take, _smooth, (patterns.follow,)
    gives_scatter = True

    @staticmethod
    def describe(model: Sensor) -> dict[str, Any]:
        low, high = (-math.inf, math.inf) if model.period else model._bounds
        return {
            "axes": 1,
            "minimum": low,
            "maximum": high,
            "period": model.period or 0.0,
            "origin": model._origin,
            "counter": bool(model.counter),
            "on_change": -1 if model.on_change is None else model.on_change,
            "pulses": 0 if model.counter else -1 if model.pulses is None else model.pulses,
            "habits": _HABITS,
            "damping": 0.7,
            "again": 0.06,
            "stuck": 0.001,
            "first_motion": NOISY,
        }

    def states(self, parts: np.ndarray) -> np.ndarray:
        parts[..., _LEVEL] = self.model._confine(parts[..., _LEVEL])
        return parts
