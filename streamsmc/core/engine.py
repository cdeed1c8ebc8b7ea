"""What `Smoother` asks of an engine, and the options it passes on."""

import math
import numbers
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Protocol

import numpy as np

METHODS = (
    "auto",
    "genealogy",
    "backward",
    "backward-exact",
    "backward-rejection",
    "marginal",
    "two-filter",
    "map",
    "map-reverse",
    "exact",
    "gaussian",
)
FILTERS = ("auto", "bootstrap", "guided", "auxiliary")
RESAMPLING = ("systematic", "stratified", "multinomial", "residual")
SUMMATIONS = ("auto", "direct", "dual-tree", "fgt")

# Engines report estimates as `summaries`: an array [step, statistic, component] of these five.
# The first component of ALARMS holds the flags of `reliability`, and the others are 0, except
# that an engine which `gives_scatter` puts `Estimates.scatter` in the second.
STATISTICS = 5
MEAN, STD, LOWER, UPPER, ALARMS = range(STATISTICS)
SCATTER = 1


def new_summaries(steps: int, components: int) -> np.ndarray:
    return np.zeros((steps, STATISTICS, components))


@dataclass(frozen=True, kw_only=True)
class Options:
    """The checked arguments of `Smoother`, which documents them and has defaults of its own."""

    lag: int | str | timedelta
    block: int = 1
    method: str = "backward"
    particles: int
    interval: float | None = None
    paths: int = 0
    max_lag: int = 1
    filter: str = "auto"
    resampling: str = "systematic"
    resample_below: float = 0.5
    moves: int = 0
    summation: str = "auto"
    tolerance: float = 1e-6
    learn: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.lag, timedelta):
            self._require("lag", self.lag >= timedelta(0), "0 or more")
        elif self.lag != "auto":
            self._whole("lag", 0, ', a timedelta or "auto"')
        for name in ("block", "particles", "max_lag"):
            self._whole(name, 1)
        for name in ("paths", "moves"):
            self._whole(name, 0)
        for name, choices in [
            ("method", METHODS),
            ("filter", FILTERS),
            ("resampling", RESAMPLING),
            ("summation", SUMMATIONS),
        ]:
            self._require(name, getattr(self, name) in choices, f"one of {', '.join(choices)}")
        band = self.interval is None or 0 < _number(self.interval) < 1
        self._require("interval", band, "between 0 and 1, or None")
        self._require("resample_below", 0 <= _number(self.resample_below) <= 1, "from 0 to 1")
        self._require("tolerance", 0 < _number(self.tolerance) < 1, "between 0 and 1")

    @property
    def longest_lag(self) -> int:
        return self.lag if isinstance(self.lag, int) else self.max_lag

    @property
    def capacity(self) -> int:
        """The steps that an engine must hold: all that can be pending, and the one before."""
        return self.longest_lag + self.block + 1

    @property
    def tail(self) -> float:
        """The probability on each side of the band, or 0 for no band."""
        return 0.0 if self.interval is None else (1 - self.interval) / 2

    def _whole(self, name: str, least: int, alternatives: str = "") -> None:
        value = getattr(self, name)
        whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
        self._require(name, whole, f"a whole number{alternatives}")
        self._require(name, value >= least, f"{least} or more")
        object.__setattr__(self, name, int(value))

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise ValueError(f"{name} is {getattr(self, name)!r}; it must be {wanted}")


def _number(value: Any) -> float:
    return float(value) if isinstance(value, numbers.Real) else math.nan


class Engine(Protocol):
    """One way to estimate the states of one kind of model. Built as `(model, options, seed)`.

    A step is a row of floats: index, time, dt, the inputs, then the observation. An engine holds
    the last `options.capacity` steps. Its numbers depend on the seed and the steps alone, never on
    how they were split among calls, nor on whether `smooth` or `predict` was called in between.

    These members are optional:

    - `method`: the name of the method that is answering, if that is not `options.method`.
    - `migrations`: the steps from each older version of `state` to the next; see `snapshots`.
    - `kernels(emitted, count)`: `filter` and `smooth` for `sliding`, or None for now.
    - `diversity(first, count)`: how many particles of step `first` the trajectories pass through.
    - `forecast(step)`: the mean and std of the reading of the step that comes next.
    - `diagnose(first, stop, count)`: the covariances [step, component, component] and Monte Carlo
      errors [step, component] of what `smooth` returns.
    - `particles(first, stop, count)`: `options.particles` draws [step, particle, component] from
      the laws that `smooth` summarises, and their weights [step, particle].
    """

    model: Any
    names: tuple[str, ...]
    input_names: tuple[str, ...]
    observation_size: int

    @property
    def state(self) -> dict[str, np.ndarray]:
        """Every array that the future depends on, the seed too. `restore` writes into them."""

    @property
    def behaviour(self) -> list[float]:
        """Numbers by which `restore` notices that a user has edited the model's formulas."""

    @property
    def health(self) -> tuple[float, float, int]:
        """The log-likelihood so far, the effective sample size, and the number of collapses."""

    def filter(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        """Take in the next steps. Unless `summaries` is empty, write their filtered estimates."""

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        """Summaries of steps `first` to `stop - 1`, given all `count` steps so far."""

    def paths(self, first: int, stop: int, count: int) -> np.ndarray:
        """Realisations [step, path, component] that continue those of the last call."""

    def predict(self, steps: np.ndarray) -> np.ndarray:
        """Summaries of the steps that come next, whose observations are missing."""
