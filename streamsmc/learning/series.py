"""A series under any parameters: its log-likelihood, and the E-step's draws of its states."""

import math
from contextlib import suppress
from copy import copy
from typing import Any

import numpy as np

from streamsmc.core.engine import Options, new_summaries
from streamsmc.engines.exact.hidden_markov import finite_sizes
from streamsmc.engines.exact.kalman import Kalman
from streamsmc.learning.chains import ChainSeries
from streamsmc.learning.kinds import filter_for, is_plain, usual_particles
from streamsmc.learning.space import Space
from streamsmc.learning.terms import Pairs
from streamsmc.math.compiling import callee
from streamsmc.math.random import derive
from streamsmc.modeling.compiled import INDEX, CompiledModel
from streamsmc.modeling.errors import ModelError
from streamsmc.modeling.outline import outline
from streamsmc.smc.forward import YOUNG
from streamsmc.smc.selection import least_share
from streamsmc.smc.state import OBSERVED
from streamsmc.smc.table import Table, enter

_BLOCK, _OVERLAP = 2000, 300  # a longer series is smoothed in blocks, to bound the clouds held
_MOST_PAIRS, _FEWEST_DRAWS = 400_000, 32
_MOST_STATES = 20
_NO_SUMMARIES = new_summaries(0, 1)


@callee
def _unwatched(
    table: Table, step: np.ndarray, fresh: bool, key: int, parents: np.ndarray, readings: np.ndarray
) -> None:
    """In place of `replicate`, as nobody reads the alarm that it serves."""


class ParticleSeries:
    """Every call uses the same random numbers, until `reseed`.

    Steps from the middle of a stream go on from `cloud`, equally likely states [component, draw].
    One that never `smooths` holds few clouds. Nor does it raise a light half of the cloud, which
    would bias the likelihood of a long series a little.
    """

    exact = False

    def __init__(
        self,
        space: Space,
        steps: np.ndarray,
        particles: int,
        seed: int,
        cloud: np.ndarray | None = None,
        smooths: bool = True,
    ) -> None:
        self.space, self.steps, self.particles, self.cloud = space, steps, particles, cloud
        lag = min(len(steps), _BLOCK + _OVERLAP) if smooths else 2 * YOUNG
        self._filter = filter_for(
            space.model(space.start), Options(lag=lag, particles=particles), 0
        )
        self.compiled, self.observation_size = self._filter.compiled, self._filter.observation_size
        self.seed, self.smooths, self.total = seed, smooths, len(steps)
        self.collapses = 0  # in the latest call
        enter(table := self._filter.forward.table, replicate=_unwatched)
        if not smooths:
            table.settings["least_share"] = least_share(0)

    def head(self, count: int) -> "ParticleSeries":
        """A cheaper stand-in, for rough work."""
        seed, cloud = derive(self.seed, 0, -1), None if self.cloud is None else self.cloud[:, ::2]
        return ParticleSeries(
            self.space, self.steps[:count], (self.particles + 1) // 2, seed, cloud, self.smooths
        )

    def last_cloud(self) -> tuple[np.ndarray, np.ndarray]:
        """The states and weights that the latest call ended with."""
        ring = self._filter.ring
        slot = int(self.steps[-1, INDEX]) % len(ring.steps)
        return ring.states[slot], ring.weights[slot]

    def reseed(self) -> None:
        self.seed = derive(self.seed, 0, -2)

    def log_likelihood(self, point: np.ndarray) -> float:
        if not self._begin(point):
            return -np.inf
        self._filter.filter(self.steps, _NO_SUMMARIES)
        found, _, self.collapses = self._filter.health
        return found

    def noise(self, point: np.ndarray) -> float:
        return _noise(self, point)

    def infer(self, point: np.ndarray) -> tuple[float, Pairs | None]:
        if not self._begin(point):
            return -np.inf, None
        source, total = self._filter, len(self.steps)
        ring, draws = (
            source.ring,
            min(max(_MOST_PAIRS // self.total, _FEWEST_DRAWS), self.particles),
        )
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
        found, _, self.collapses = source.health
        return found, pairs

    def _begin(self, point: np.ndarray) -> bool:
        source = self._filter
        source.totals[:], source.seed[0] = 0.0, self.seed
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
        self.observation_size = self.compiled.outline.observation_size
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


class SeveralSeries:
    """Independent series under the same parameters. They take turns in the longest one's engine."""

    def __init__(self, longest: Any, recordings: list[np.ndarray]) -> None:
        self.space, self.compiled, self.exact = longest.space, longest.compiled, longest.exact
        self.steps, self.observation_size = np.vstack(recordings), longest.observation_size
        self.parts = [copy(longest) for _ in recordings]
        for k, (part, steps) in enumerate(zip(self.parts, recordings, strict=True)):
            part.steps = steps
            if not self.exact:
                part.seed, part.total = derive(longest.seed, k, -3), len(self.steps)

    @property
    def collapses(self) -> int:
        return sum(part.collapses for part in self.parts)

    def head(self, count: int) -> "SeveralSeries":
        heads = []
        for part in self.parts:
            heads += [part.steps[:count]] * (count > 0)
            count -= len(part.steps)
        longest = max(self.parts, key=lambda part: len(part.steps))
        return SeveralSeries(longest.head(max(map(len, heads))), heads)

    def reseed(self) -> None:
        for part in self.parts:
            part.reseed()

    def log_likelihood(self, point: np.ndarray) -> float:
        return sum(part.log_likelihood(point) for part in self.parts)

    def noise(self, point: np.ndarray) -> float:
        return 0.0 if self.exact else _noise(self, point)

    def infer(self, point: np.ndarray) -> tuple[float, Pairs | None]:
        heights, pairs = zip(*(part.infer(point) for part in self.parts), strict=True)
        if any(own is None for own in pairs):
            return -np.inf, None
        return sum(heights), Pairs(*map(np.concatenate, zip(*pairs, strict=True)))


Series = ParticleSeries | KalmanSeries | ChainSeries | SeveralSeries


def series_for(
    space: Space, recordings: list[np.ndarray], particles: int | None, seed: int, smooths: bool
) -> Series:
    """Exact if the model allows it, and the user has not asked for particles."""
    model, steps = space.origin, max(recordings, key=len)

    def of_all(longest: Series) -> Series:
        return SeveralSeries(longest, recordings) if len(recordings) > 1 else longest

    if particles is None and is_plain(model):
        sizes = finite_sizes(outline(model))
        if sizes and math.prod(sizes) <= _MOST_STATES:
            chain = of_all(ChainSeries(space, steps))
            if chain.log_likelihood(space.start) > -np.inf:  # particles skip an impossible reading
                return chain
        with suppress(ModelError):
            series = of_all(KalmanSeries(space, steps))
            # A coefficient of zero may hide a nonlinear term, so a point nearby is tried too.
            nearby = space.start + 100 * space.nudges(space.start)
            if min(map(series.log_likelihood, (space.start, nearby))) > -np.inf:
                return series
    particles = usual_particles(model) if particles is None else particles
    return of_all(ParticleSeries(space, steps, particles, seed, smooths=smooths))


def _noise(series: Series, point: np.ndarray) -> float:
    """The Monte Carlo error of the log-likelihood, roughly."""
    found = []
    for _ in range(4):
        series.reseed()
        found.append(series.log_likelihood(point))
    return float(np.std(found, ddof=1))


def _equally(steps: np.ndarray, earlier: np.ndarray, later: np.ndarray) -> Pairs:
    count, _, draws = later.shape
    return Pairs(steps, np.arange(count) == 0, earlier, later, np.full((count, draws), 1 / draws))


def _put(space: Space, point: np.ndarray, compiled: CompiledModel) -> bool:
    if (parameters := space.parameters(point)) is not None:
        compiled.parameters[:] = parameters
    return parameters is not None
