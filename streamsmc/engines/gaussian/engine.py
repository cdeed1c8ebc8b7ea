"""The engine of `method="gaussian"`."""

from statistics import NormalDist
from typing import Any

import numpy as np

from streamsmc.core.circular import fold, whole_turns
from streamsmc.core.engine import Options, new_summaries
from streamsmc.core.lazy import lazy
from streamsmc.core.ring import require_memory
from streamsmc.core.sliding import Kernels
from streamsmc.engines.gaussian import iteration
from streamsmc.engines.gaussian.alarms import recent_alarms
from streamsmc.engines.gaussian.laws import ROLES, Laws, is_gaussian, tabulate
from streamsmc.engines.gaussian.linearity import is_linear
from streamsmc.engines.gaussian.recursions import Moments, new_work
from streamsmc.engines.gaussian.regression import new_regression
from streamsmc.engines.gaussian.stages import (
    DEVIATION,
    EVIDENCE,
    EXPECTED,
    FIRST_STRAIN,
    FLAGS,
    GIVEN,
    NOTES,
    Filter,
    History,
)
from streamsmc.math.partials import Partial
from streamsmc.math.random import derive
from streamsmc.modeling.compiled import INDEX, INPUTS, CompiledModel
from streamsmc.modeling.errors import mistake
from streamsmc.modeling.outline import Outline
from streamsmc.modeling.records import flatten
from streamsmc.smc.draws import normals
from streamsmc.smc.table import address

_STEPS, _SUMMARIES = np.empty((0, 0)), np.empty((0, 0, 0))


def is_real_valued(outline: Outline) -> bool:
    return not any(isinstance(component, int) for component in flatten(outline.state))


class GaussianSmoother:
    """It skips a reading that it cannot explain. If that lasts, it starts again."""

    strict = False  # see `Filter`

    def __init__(self, compiled: CompiledModel, options: Options, seed: int) -> None:
        self.compiled, self.model, self.options = compiled, compiled.model, options
        outline = compiled.outline
        self.names, self.input_names = outline.names, outline.input_names
        self.observation_size, self.behaviour = outline.observation_size, outline.behaviour
        if not is_real_valued(outline):
            problem = "has a component that is a whole number, which no Gaussian describes"
            raise mistake(self.model.transition, f'{problem}; use method="auto"')
        if outline.detection_size:
            problem = 'gives Detections, which no Gaussian describes; use method="auto"'
            raise mistake(self.model.observation, problem)
        self._seems_linear = (True, *(self.strict or is_linear(compiled, r) for r in ROLES[1:]))
        self.linear = np.array(self._seems_linear)
        self._is_gaussian = all(is_gaussian(outline.laws[role]) for role in ROLES)
        capacity = max(options.capacity, 0 if self.is_exact else iteration.DEPTH + 1)
        self.ring, self.history = self._allocate(capacity)
        self.totals = np.zeros(iteration.RUNNING + 1 + self.observation_size)
        self.seed, self.ends = np.array([seed]), np.zeros((options.paths, len(self.names)))
        self._work = new_work(capacity, len(self.names), self.observation_size)
        self._circles = outline.circles
        self._reach = -NormalDist().inv_cdf(options.tail) if options.tail else 0.0

    @property
    def is_exact(self) -> bool:
        return self._is_gaussian and bool(self.linear.all())

    @property
    def method(self) -> str:
        return "exact" if self.is_exact and self.options.method != "gaussian" else "gaussian"

    @property
    def state(self) -> dict[str, np.ndarray]:
        own = {"totals": self.totals, "linear": self.linear, "path_ends": self.ends}
        return self.ring._asdict() | self.history._asdict() | own | {"seed": self.seed}

    @property
    def health(self) -> tuple[float, float, int]:
        log_likelihood, collapses, *_ = self.totals.tolist()
        return log_likelihood, np.inf, int(collapses)

    @property
    def merit(self) -> float:
        """The log-likelihood under the latest fits, which are better than the first."""
        return self.totals[iteration.LOG_LIKELIHOOD] + self.totals[iteration.HINDSIGHT]

    def filter(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        self._advance(self._filter, steps, summaries)
        fold(summaries, self._circles)

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        summaries = new_summaries(stop - first, len(self.names))
        iteration.smooth(
            self.ring, self.history.notes, self._work, self._reach, first, count, summaries
        )
        fold(summaries, self._circles)
        return summaries

    def start(self, t: int, mean: Any = 0.0, std: Any = 0.0) -> None:
        """Forget everything, and take this for the estimate of step t. Step 0 follows t = -1."""
        for array in (*self.ring, *self.history, self.totals):
            array[:] = 0.0
        slot = t % len(self.ring.means)
        self.ring.means[slot], self.ring.factors[slot] = mean, std * np.eye(len(self.names))

    def evidence(self, t: int) -> float:
        """The log density of a recent step's reading, given those before."""
        return self.history.notes[t % len(self.history.notes), EVIDENCE]

    def first_strain(self, t: int) -> float:
        """How much a recent step's laws bent across its forecast; see `stages`."""
        return self.history.notes[t % len(self.history.notes), FIRST_STRAIN]

    def flag(self, steps: np.ndarray, alarm: int) -> None:
        notes, slots = self.history.notes, steps % len(self.history.notes)
        notes[slots, FLAGS] = notes[slots, FLAGS].astype(int) | alarm

    def initial_moments(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the factor of the initial law."""
        blank = step[None].copy()
        blank[:, -self.observation_size :] = np.nan
        self._rehearse(blank, _SUMMARIES)
        return self._work.forecast.copy(), self._work.factor.copy()

    def suppose(self, mean: np.ndarray, factor: np.ndarray) -> None:
        """Before the first step, put this Gaussian in the place of the initial law."""
        self.ring.means[-1], self.ring.factors[-1] = mean, factor
        self.history.notes[-1, GIVEN] = True

    def copy(self, other: "GaussianSmoother", count: int) -> None:
        """Go on from the first `count` steps of another, which holds them all."""
        steps = np.arange(max(count - len(self.ring.means), 0), count)
        for own, its in zip(self.ring + self.history, other.ring + other.history, strict=True):
            own[steps % len(own)] = its[steps]
        self.totals[:] = other.totals

    def alarms(self, count: int, steps: int) -> int:
        """The flags that the latest of `count` steps have raised."""
        return recent_alarms(self.history.notes, max(count - steps, 0), count)

    def kernels(self, emitted: int, count: int) -> Kernels | None:
        return None if self._circles[0].any() else self.bound_kernels

    def moments(self, first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The smoothed means and covariances of steps `first` to `count - 1`."""
        self.smooth(first, first, count)
        factors = self._work.smoothed_factors[: count - first]
        return self._work.smoothed_means[: count - first].copy(), factors @ factors.swapaxes(1, 2)

    def cross_covariances(self, first: int, covs: np.ndarray) -> np.ndarray:
        """Cov(x[t], x[t + 1]) for t from `first`, given the covariances from `moments`."""
        return self.ring.gains[self._slots(first, first + len(covs) - 1)] @ covs[1:]

    def paths(self, first: int, stop: int, count: int) -> np.ndarray:
        """The smoothing law is a Markov chain too, so each state is drawn given the one before."""
        start = max(first - 1, 0)
        means, covs = self.moments(start, count)
        crosses = self.cross_covariances(start, covs)
        paths = np.empty((stop - first, *self.ends.shape))
        for t, path in enumerate(paths, first):
            mean, cov = means[t - start], covs[t - start]
            if t:
                before = t - start - 1
                slope = np.linalg.pinv(covs[before], 1e-13, hermitian=True) @ crosses[before]
                offsets = self.ends - means[before]
                mean = mean + (offsets - whole_turns(offsets, self._circles[0])) @ slope
                cov = cov - crosses[before].T @ slope
            variances, axes = np.linalg.eigh(cov)
            noise = normals(derive(self.seed[0], t, 0), *path.shape)
            path[:] = self.ends[:] = mean + noise * np.sqrt(variances.clip(0)) @ axes.T
        return paths

    def predict(self, steps: np.ndarray) -> np.ndarray:
        summaries = new_summaries(len(steps), len(self.names))
        self._rehearse(steps, summaries)
        fold(summaries, self._circles)
        return summaries

    def forecast(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._rehearse(step[None], new_summaries(0, len(self.names)))
        return self._work.surprise[EXPECTED].copy(), self._work.surprise[DEVIATION].copy()

    def diagnose(self, first: int, stop: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        covs = self.moments(first, count)[1][: stop - first]
        return covs, np.zeros(covs.shape[:2])

    def particles(self, first: int, stop: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        self.smooth(first, first, count)
        shape = self.options.particles, len(self.names)
        noise = np.array([normals(derive(self.seed[0], t, 1), *shape) for t in range(first, stop)])
        means, factors = self._work.smoothed_means, self._work.smoothed_factors
        draws = means[: stop - first, None] + noise @ factors[: stop - first].swapaxes(1, 2)
        return draws, np.full(draws.shape[:2], 1 / shape[0])

    def _rehearse(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        """Filter the next steps on a copy, whose ring is too short for anything to be refitted."""
        (ring, history), linear = self._allocate(2), self.linear.copy()
        newest = (int(steps[0, INDEX]) - 1) % len(self.ring.means)
        ring.means[:], ring.factors[:] = self.ring.means[newest], self.ring.factors[newest]
        copy = self._filter._replace(ring=ring, history=history, totals=self.totals.copy())
        try:
            self._advance(copy, steps, summaries)
        finally:
            self.linear[:] = linear

    def _advance(self, target: Filter, steps: np.ndarray, summaries: np.ndarray) -> None:
        iteration.advance(target, steps, summaries)

    def _slots(self, first: int, stop: int) -> np.ndarray:
        return np.arange(first, stop) % len(self.ring.means)

    def _allocate(self, capacity: int) -> tuple[Moments, History]:
        size, seen = len(self.names), self.observation_size
        require_memory(32 * capacity * size**2)
        means, shifts = np.zeros((2, capacity, size))
        factors, gains, remainders = np.zeros((3, capacity, size, size))
        steps = np.zeros((capacity, INPUTS + len(self.input_names) + seen))
        history = History(steps, np.zeros((capacity, NOTES)))
        return Moments(means, factors, shifts, gains, remainders), history

    @lazy
    def _filter(self) -> Filter:
        tables = tabulate(self.compiled, self._seems_linear)
        laws = Laws(self.compiled.parameters, self.linear, *tables)
        buffers = self.ring, self.history, new_regression(laws), self._work, self.totals
        return Filter(laws, *buffers, self.strict, self._reach)

    @lazy
    def bound_kernels(self) -> Kernels:
        first, second = (self._filter,), (self.ring, self.history.notes, self._work, self._reach)
        return Kernels(
            Partial(address(iteration.advance, *first, _STEPS, _SUMMARIES), first),
            Partial(address(iteration.smooth, *second, 0, 0, _SUMMARIES), second),
        )
