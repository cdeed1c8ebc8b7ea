"""A series under any parameters: its log-likelihood, and the E-step's draws of its states."""

import math
from contextlib import suppress

import numpy as np

from streamsmc.core.engine import Options, new_summaries
from streamsmc.engines.exact.hidden_markov import finite_sizes
from streamsmc.engines.exact.kalman import Kalman
from streamsmc.engines.particle.filter import ParticleFilter
from streamsmc.learning.chains import ChainSeries
from streamsmc.learning.space import Space
from streamsmc.learning.terms import Pairs
from streamsmc.modeling.compiled import INDEX, CompiledModel
from streamsmc.modeling.errors import ModelError
from streamsmc.modeling.outline import outline
from streamsmc.smc.selection import least_share
from streamsmc.smc.state import OBSERVED

_BLOCK, _OVERLAP = 2000, 300  # a longer series is smoothed in blocks, to bound the clouds held
_MOST_PAIRS, _FEWEST_DRAWS = 400_000, 32
_MOST_STATES = 20
_NO_SUMMARIES = new_summaries(0, 1)


class ParticleSeries:
    """Every call uses the same random numbers, until `reseed`.

    Steps from the middle of a stream go on from `cloud`, equally likely states [component, draw].
    """

    exact = False

    def __init__(
        self,
        space: Space,
        steps: np.ndarray,
        particles: int,
        seed: int,
        cloud: np.ndarray | None = None,
    ) -> None:
        self.space, self.steps, self.particles, self.cloud = space, steps, particles, cloud
        options = Options(lag=min(len(steps), _BLOCK + _OVERLAP), particles=particles)
        self._filter = ParticleFilter(space.model(space.start), options, seed)
        self.compiled = self._filter.compiled

    def head(self, count: int) -> "ParticleSeries":
        """A cheaper stand-in, for rough work."""
        seed, cloud = self._filter.key(0, -1), None if self.cloud is None else self.cloud[:, ::2]
        return ParticleSeries(
            self.space, self.steps[:count], (self.particles + 1) // 2, seed, cloud
        )

    @property
    def collapses(self) -> int:
        """In the latest call."""
        return self._filter.health[2]

    def last_cloud(self) -> tuple[np.ndarray, np.ndarray]:
        """The states and weights that the latest call ended with."""
        ring = self._filter.ring
        slot = int(self.steps[-1, INDEX]) % len(ring.steps)
        return ring.states[slot], ring.weights[slot]

    def make_unbiased(self) -> None:
        """Never raise a light half of the cloud, as that biases a long series a little."""
        self._filter.forward.table.settings["least_share"] = least_share(0)

    def reseed(self) -> None:
        self._filter.seed[0] = self._filter.key(0, -2)

    def log_likelihood(self, point: np.ndarray) -> float:
        if not self._begin(point):
            return -np.inf
        self._filter.filter(self.steps, _NO_SUMMARIES)
        return self._filter.health[0]

    def noise(self, point: np.ndarray) -> float:
        """The Monte Carlo error of `log_likelihood`, roughly."""
        found = []
        for _ in range(4):
            self.reseed()
            found.append(self.log_likelihood(point))
        return float(np.std(found, ddof=1))

    def infer(self, point: np.ndarray) -> tuple[float, Pairs | None]:
        if not self._begin(point):
            return -np.inf, None
        source, total = self._filter, len(self.steps)
        ring, draws = source.ring, min(max(_MOST_PAIRS // total, _FEWEST_DRAWS), self.particles)
        earlier, later = np.empty((2, total, len(source.names), draws))
        pairs = _equally(self.steps.copy(), earlier, later)
        count = 0
        for first in range(0, total, _BLOCK):
            stop, before = min(first + _BLOCK, total), max(first - 1, 0)
            source.filter(self.steps[count : stop + _OVERLAP], _NO_SUMMARIES)
            count = min(stop + _OVERLAP, total)
            chosen = source.trajectories(before, count, draws=draws).chosen
            slots = np.arange(before, count) % len(ring.steps)
            states = ring.states[slots[:, None], :, chosen].swapaxes(1, 2)
            later[first:stop] = states[first - before : stop - before]
            earlier[before + 1 : stop] = states[: stop - before - 1]
            # The filter's own record: it blanks a reading that it could not explain.
            slots = slots[first - before : stop - before]
            pairs.steps[first:stop], pairs.fresh[first:stop] = (
                ring.steps[slots],
                ring.restarted[slots],
            )
        earlier[0] = later[0]
        return source.health[0], pairs

    def _begin(self, point: np.ndarray) -> bool:
        source = self._filter
        source.totals[:] = 0.0
        if self.cloud is not None:
            slot = int(self.steps[0, INDEX] - 1) % source.options.capacity
            source.ring.states[slot], source.ring.weights[slot] = self.cloud, 1 / self.particles
            source.log_weights[:], source.totals[OBSERVED] = -np.log(self.particles), True
        return _put(self.space, point, self.compiled)


class KalmanSeries:
    """The same for a linear Gaussian model, by the Kalman smoother."""

    exact, collapses = True, 0

    def __init__(self, space: Space, steps: np.ndarray) -> None:
        self.space, self.steps = space, steps
        self.compiled = CompiledModel(space.model(space.start))
        self._kalman = Kalman(self.compiled, Options(lag=len(steps), particles=1), 0)

    def head(self, count: int) -> "KalmanSeries":
        return KalmanSeries(self.space, self.steps[:count])

    def reseed(self) -> None:
        pass

    def log_likelihood(self, point: np.ndarray) -> float:
        if not _put(self.space, point, self.compiled):
            return -np.inf
        self._kalman.start(-1)
        try:
            self._kalman.filter(self.steps, _NO_SUMMARIES)
        except ModelError:
            return -np.inf
        found, _, overflows = self._kalman.health
        return found if np.isfinite(self._kalman.ring.factors).all() and not overflows else -np.inf

    def noise(self, point: np.ndarray) -> float:
        return 0.0

    def infer(self, point: np.ndarray) -> tuple[float, Pairs | None]:
        """Log densities are quadratic in the states, so sigma points average them exactly."""
        if (log_likelihood := self.log_likelihood(point)) == -np.inf:
            return log_likelihood, None
        means, covs = self._kalman.moments(0, len(self.steps))
        crosses = np.concatenate([covs[:1], self._kalman.cross_covariances(0, covs)])
        before = np.arange(-1, len(means) - 1).clip(0)
        joint = np.block([[covs[before], crosses], [crosses.swapaxes(1, 2), covs]])
        stds = np.sqrt(joint.diagonal(axis1=1, axis2=2).clip(0))[:, :, None]
        variances, axes = np.linalg.eigh(joint / (stds * stds.swapaxes(1, 2) + 1e-300))
        reach = stds * axes * np.sqrt(variances.clip(0) * joint.shape[1])[:, None]
        points = np.hstack([means[before], means])[:, :, None] + np.dstack([reach, -reach])
        earlier, later = map(np.ascontiguousarray, np.split(points, 2, axis=1))
        return log_likelihood, _equally(self.steps, earlier, later)


Series = ParticleSeries | KalmanSeries | ChainSeries


def series_for(space: Space, steps: np.ndarray, particles: int | None, seed: int) -> Series:
    """Exact if the model allows it, and the user has not asked for particles."""
    if particles is not None:
        return ParticleSeries(space, steps, particles, seed)
    sizes = finite_sizes(outline(space.origin))
    if sizes and math.prod(sizes) <= _MOST_STATES:
        chain = ChainSeries(space, steps)
        if chain.log_likelihood(space.start) > -np.inf:  # particles skip an impossible reading
            return chain
    with suppress(ModelError):
        series = KalmanSeries(space, steps)
        # A coefficient of zero may hide a nonlinear term, so a point nearby is tried too.
        nearby = space.start + 100 * space.nudges(space.start)
        if min(map(series.log_likelihood, (space.start, nearby))) > -np.inf:
            return series
    return ParticleSeries(space, steps, getattr(space.origin, "default_particles", 1000), seed)


def _equally(steps: np.ndarray, earlier: np.ndarray, later: np.ndarray) -> Pairs:
    count, _, draws = later.shape
    return Pairs(steps, np.arange(count) == 0, earlier, later, np.full((count, draws), 1 / draws))


def _put(space: Space, point: np.ndarray, compiled: CompiledModel) -> bool:
    if (parameters := space.parameters(point)) is not None:
        compiled.parameters[:] = parameters
    return parameters is not None
