"""The exact engine for linear Gaussian models."""

from functools import cached_property

import numpy as np

from streamsmc.core.engine import Options
from streamsmc.core.summaries import summarize_gaussians
from streamsmc.engines.exact import recursions
from streamsmc.engines.exact.linearization import LinearLaw, is_gaussian, linear_law, not_linear
from streamsmc.math.random import derive
from streamsmc.modeling.compiled import INDEX, CompiledModel
from streamsmc.smc.draws import normals

_ROLES = ("initial", "transition", "observation")


class Kalman:
    def __init__(self, compiled: CompiledModel, options: Options, seed: int) -> None:
        self.compiled, self.model, self.options = compiled, compiled.model, options
        outline = compiled.outline
        self.names, self.input_names = outline.names, outline.input_names
        self.observation_size, self.behaviour = outline.observation_size, outline.behaviour
        for role in _ROLES:
            if not is_gaussian(outline.laws[role]):
                raise not_linear(compiled, role)
        self.ring = self._allocate(options.capacity)
        self.seed, self.ends = np.array([seed]), np.zeros((options.paths, len(self.names)))

    @property
    def state(self) -> dict[str, np.ndarray]:
        return self.ring._asdict() | {"seed": self.seed, "path_ends": self.ends}

    @property
    def health(self) -> tuple[float, float, int]:
        return float(self.ring.totals[0]), np.inf, int(self.ring.totals[1])

    def filter(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        means, variances = self._run(self.ring, steps)
        if len(summaries):
            summaries[:] = self._summarize(means, variances)

    def moments(self, first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The smoothed means and covariances of steps `first` to `count - 1`."""
        shape = (count - first, len(self.names), len(self.names))
        means, covs = np.empty(shape[:2]), np.empty(shape)
        recursions.rauch_tung_striebel(self.ring, first, means, covs)
        return means, covs

    def cross_covariances(self, first: int, covs: np.ndarray) -> np.ndarray:
        """Cov(x[t], x[t + 1]) for t from `first`, given the covariances from `moments`."""
        slots = np.arange(first, first + len(covs) - 1) % self.options.capacity
        return self.ring.gains[slots] @ covs[1:]

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        means, covs = self.moments(first, count)
        return self._summarize(means, covs.diagonal(axis1=1, axis2=2))[: stop - first]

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
                mean = mean + (self.ends - means[before]) @ slope
                cov = cov - crosses[before].T @ slope
            variances, axes = np.linalg.eigh(cov)
            noise = normals(derive(self.seed[0], t, 0), *path.shape)
            path[:] = self.ends[:] = mean + noise * np.sqrt(variances.clip(0)) @ axes.T
        return paths

    def predict(self, steps: np.ndarray) -> np.ndarray:
        ahead, newest = self._allocate(1), (int(steps[0, INDEX]) - 1) % self.options.capacity
        ahead.means[0], ahead.covs[0] = self.ring.means[newest], self.ring.covs[newest]
        return self._summarize(*self._run(ahead, steps))

    def _run(self, ring: recursions.Moments, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means, variances = np.empty((2, len(steps), len(self.names)))
        if failed := recursions.kalman(self._laws, ring, steps, means, variances):
            raise not_linear(self.compiled, _ROLES[failed - recursions.INITIAL])
        return means, variances

    def _summarize(self, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
        return summarize_gaussians(means, np.sqrt(np.abs(variances)), self.options.tail)

    def _allocate(self, capacity: int) -> recursions.Moments:
        means, forecasts = np.zeros((2, capacity, len(self.names)))
        covs, gains, remainders = np.zeros((3, *means.shape, len(self.names)))
        return recursions.Moments(means, covs, forecasts, gains, remainders, np.zeros(2))

    @cached_property
    def _laws(self) -> tuple[LinearLaw, ...]:
        return tuple(linear_law(self.compiled, role) for role in _ROLES)
