"""The generalised two-filter smoother (Briers, Doucet and Maskell, 2010).

A second filter runs backwards with particles of its own, so it can go where the later readings
point and the forward filter has few. Their `futures` are log weights for p(y_t..T | x_t) dx, which
need not be integrable. Times an artificial prior it is, so the particles are resampled by
future * prior. Each then draws x from a proposal q(x | x'), and takes

    future = g(y_t | x) f(x' | x) / (prior(x') q(x | x')).

Its smoothed weight is future * sum_i w_{t-1}(i) f(x | i), which only reported steps need.

New particles need densities on both sides. Next to a restart or a step without noise, and where
too few of them carry the weight, that one step reweighs the forward cloud as `Marginal` does.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.core.engine import new_summaries
from streamsmc.core.lazy import lazy
from streamsmc.engines.particle.filter import ParticleFilter
from streamsmc.engines.particle.links import Link, Links
from streamsmc.engines.particle.mixture import Mixture
from streamsmc.math.random import derive
from streamsmc.math.reductions import normalize
from streamsmc.modeling.records import flatten
from streamsmc.smc.draws import resampled
from streamsmc.smc.resampling import effective_size

_BACKWARD = 120
_PAIRS = 1024  # that a mixture is fitted to
_FEWEST = 0.01  # the share of the backward particles that must be effective
_FIT_PARENTS, _FIT_CHILDREN, _FIT_DITHER, _DITHER, _SELECT, _PROPOSE = range(6)


class _Guide:
    """The artificial prior at step t, and the proposal from there: the model's, or else fitted."""

    def __init__(self, source: ParticleFilter, t: int, key: int) -> None:
        self.model, ring = source.compiled, source.ring
        self.keys = [derive(key, t, purpose) for purpose in range(_PROPOSE + 1)]
        before, self.step = (t - 1) % len(ring.steps), ring.steps[t % len(ring.steps)]
        self.parents, self.weights = ring.states[before], ring.weights[before]
        self.step_before, self.size = ring.steps[before], source.observation_size

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        if self.model.has("artificial_prior"):
            return self.model.log_density("artificial_prior", self.step, points, points)
        return self._fit.log_prior(self._fit.dither(points, self.keys[_DITHER]))

    def propose(self, points: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An earlier state for each chosen point, and the log of g f / q."""
        model, y, later = self.model, self.step_before[-self.size :], points.take(chosen, axis=1)
        if model.has("backward_proposal") and not np.isnan(y).any():
            step = np.append(self.step[: -self.size], y)
            earlier = model.draw("backward_proposal", step, later, self.keys[_PROPOSE])
            gains = -model.log_density("backward_proposal", step, later, earlier)
        else:
            dithered = self._fit.dither(points, self.keys[_DITHER]).take(chosen, axis=1)
            earlier, densities = self._fit.propose(dithered, self.keys[_PROPOSE])
            gains = -densities
            # The model may index a table by a whole number, so it is shown only ones that it made.
            for axis in np.flatnonzero(self._fit.whole):
                strange = ~np.isin(earlier[axis], self.parents[axis])
                gains[strange] = -np.inf
                earlier[axis, strange] = self.parents[axis, self.weights.argmax()]
        gains += model.log_density("transition", self.step, earlier, later)
        if not np.isnan(y).all():
            gains += model.log_density("observation", self.step_before, earlier, y)
        return earlier, np.where(np.isfinite(earlier).all(axis=0), gains, -np.inf)

    @lazy
    def _fit(self) -> Mixture:
        chosen = resampled(self.weights, self.keys[_FIT_PARENTS], _PAIRS)
        earlier = self.parents.take(chosen, axis=1)
        later = self.model.draw("transition", self.step, earlier, self.keys[_FIT_CHILDREN])
        whole = [isinstance(v, int) for v in flatten(self.model.outline.values["transition"])]
        blur = 1 / effective_size(self.weights)
        return Mixture(earlier, later, np.array(whole), blur, self.keys[_FIT_DITHER])


class _Cloud(NamedTuple):
    """The backward filter at one step."""

    points: np.ndarray
    futures: np.ndarray
    guide: _Guide
    log_priors: np.ndarray
    chances: np.ndarray  # future * prior, summing to one


class TwoFilter:
    def __init__(self, source: ParticleFilter) -> None:
        self.source, self.links = source, Links(source)
        self.state: dict[str, np.ndarray] = {}

    @np.errstate(all="ignore")
    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        ring, options = self.source.ring, self.source.options
        out = new_summaries(stop - first, len(self.source.names))
        key, newest = self.source.key(count, _BACKWARD), (count - 1) % options.capacity
        points, weights = ring.states[newest], ring.weights[newest]
        link, cloud = self.links.into(count - 1), None
        for t in range(count - 1, first - 1, -1):
            if t < stop:
                if cloud:
                    points, weights = self._smoothed(t, link, cloud)
                self.source.summarize(points, weights, out[t - first])
            if t == first:
                break
            earlier_link, moved = self.links.into(t - 1), None
            if link.regular and earlier_link.regular:
                start = cloud or self._cloud(t, key, points, np.log(weights) - link.predict(points))
                moved = self._move(t, key, start) if start else None
            if not moved:
                if cloud and t >= stop:
                    points, weights = self._smoothed(t, link, cloud)
                weights = link.apportion(points, weights)
                points = ring.states[(t - 1) % options.capacity]
            link, cloud = earlier_link, moved
        return out

    def _cloud(self, t: int, key: int, points: np.ndarray, futures: np.ndarray) -> _Cloud | None:
        guide, chances = _Guide(self.source, t, key), np.zeros(len(futures))
        futures, log_priors = np.where(futures < np.inf, futures, -np.inf), guide.log_prior(points)
        if not np.isfinite(normalize(futures + log_priors, chances)):
            return None
        return _Cloud(points, futures, guide, log_priors, chances)

    def _move(self, t: int, key: int, cloud: _Cloud) -> _Cloud | None:
        """One step of the backward filter, from t to t - 1. None if it degenerates."""
        chosen = resampled(cloud.chances, cloud.guide.keys[_SELECT])
        points, gains = cloud.guide.propose(cloud.points, chosen)
        moved = self._cloud(t - 1, key, points, gains - cloud.log_priors[chosen])
        healthy = moved and effective_size(moved.chances) > 1 + _FEWEST * len(chosen)
        return moved if healthy else None

    def _smoothed(self, t: int, link: Link, cloud: _Cloud) -> tuple[np.ndarray, np.ndarray]:
        weights = np.zeros(len(cloud.futures))
        if np.isfinite(normalize(cloud.futures + link.predict(cloud.points), weights)):
            return cloud.points, weights
        ring = self.source.ring  # the two filters have nothing in common
        return ring.states[t % len(ring.steps)], ring.weights[t % len(ring.steps)]
