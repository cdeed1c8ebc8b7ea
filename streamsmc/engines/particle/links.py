"""The transition f from the cloud at one step to points at the next, summed over all pairs.

The marginal, two-filter and MAP smoothers ask only these four things of it. `Links` picks, step by
step, the way to answer them. Log densities are right up to a constant that is common to a step.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from streamsmc.core.ring import TIED
from streamsmc.engines.particle import pairs
from streamsmc.engines.particle.filter import ParticleFilter
from streamsmc.engines.particle.structure import Shape, Structure, whiten
from streamsmc.nbody import solve

# A law with no noise has a log density over this at its one value, and under -_OFF_ATOM elsewhere.
_ATOM, _OFF_ATOM = 300.0, 1e100

Best = tuple[np.ndarray, np.ndarray]  # the greatest values, and the particles that give them


class Link(Protocol):
    regular: bool  # whether f is a density that depends on the parent, so any points will do

    def predict(self, points: np.ndarray) -> np.ndarray:
        """The filter's prediction at each point: log sum_i w_i f(point | parent i)."""

    def apportion(self, points: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Weights on the parents, when each point divides its share by w_i f(point | parent i)."""

    def best_parents(self, scores: np.ndarray) -> Best:
        """For each particle j of the later cloud, max_i scores[i] + log f(j | i)."""

    def best_children(self, scores: np.ndarray) -> Best:
        """For each parent i, max_j scores[j] + log f(j | i)."""


class Links:
    def __init__(self, source: ParticleFilter) -> None:
        self.source = source
        step_size = source.ring.steps.shape[1]
        self.structure = Structure(source.compiled, source.options.summation, step_size)

    def into(self, t: int) -> Link:
        """The link from step t - 1 to step t."""
        ends = _Ends(self.source, t)
        if self.source.ring.restarted[t % self.source.options.capacity]:
            return _Restart(ends)
        shape = self.structure.read(ends.step, ends.parents)
        tied = self.source.ring.flags[t % self.source.options.capacity] & TIED
        if shape and shape.factor is not None and not tied:
            return _Kernel(ends, shape, shape.factor)
        parents = ends.parents.take(ends.ancestors, axis=1)
        own = ends.model.log_density("transition", ends.step, parents, ends.children)
        atoms = ((own > _ATOM) | (own < -_OFF_ATOM))[ends.later_weights > 0]
        if tied or shape or atoms.all():
            return Lineage(ends, own)
        return _Density(ends, not atoms.any())


class _Ends:
    def __init__(self, source: ParticleFilter, t: int) -> None:
        ring, self.model, self.options = source.ring, source.compiled, source.options
        before, slot = (t - 1) % len(ring.steps), t % len(ring.steps)
        self.step, self.ancestors = ring.steps[slot], ring.ancestors[slot]
        self.parents, self.weights = ring.states[before], ring.weights[before]
        self.children, self.later_weights = ring.states[slot], ring.weights[slot]

    def normalized(self, weights: np.ndarray) -> np.ndarray:
        """If no parent reaches any point, the future says nothing about them."""
        total = weights.sum()
        return weights / total if 0 < total < np.inf else self.weights


class _Kernel:
    """f falls with the distance from each parent's predicted mean: these are N-body problems."""

    regular = True

    def __init__(self, ends: _Ends, shape: Shape, factor: np.ndarray) -> None:
        self.ends, self.means, self.tails, self.factor = ends, shape.means, shape.tails, factor
        self.origin = ends.children[:, ends.later_weights.argmax()].copy()
        self.way = ends.options.summation, ends.options.tolerance

    def predict(self, points: np.ndarray) -> np.ndarray:
        out, weights = np.full(points.shape[1], -np.inf), self.ends.weights
        (i, sources), (j, targets) = self._white(self.means, weights > 0), self._white(points)
        if len(i) and len(j):
            out[j] = solve.sums(self.tails, sources, np.log(weights[i]), targets, *self.way)
        return out

    def apportion(self, points: np.ndarray, shares: np.ndarray) -> np.ndarray:
        out, weights = np.zeros_like(self.ends.weights), self.ends.weights
        i, sources = self._white(self.means, weights > 0)
        j, targets = self._white(points, shares > 0)
        if len(i) and len(j):
            problem = self.tails, sources, np.log(weights[i]), targets, shares[j]
            out[i] = solve.apportion(*problem, *self.way)
        return self.ends.normalized(out)

    def best_parents(self, scores: np.ndarray) -> Best:
        return self._best(self.means, scores, self.ends.children)

    def best_children(self, scores: np.ndarray) -> Best:
        return self._best(self.ends.children, scores, self.means)

    def _best(self, rivals: np.ndarray, scores: np.ndarray, points: np.ndarray) -> Best:
        best, chosen = _nothing(len(scores))
        (i, sources), (j, targets) = self._white(rivals, scores > -np.inf), self._white(points)
        if len(i) and len(j):
            best[j], winners = solve.maxima(self.tails, sources, scores[i], targets, self.way[0])
            chosen[j] = i[winners]
        return best, chosen

    def _white(
        self, points: np.ndarray, wanted: np.ndarray | bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which wanted points are at a distance that floats can square, and those, whitened."""
        white = points.copy()
        whiten(white, self.origin, self.factor)
        kept = np.flatnonzero((np.abs(white) < 1e150).all(axis=0) & wanted)
        return kept, white if len(kept) == white.shape[1] else white.take(kept, axis=1)


class _Density:
    """Any other f, evaluated for every pair."""

    def __init__(self, ends: _Ends, regular: bool) -> None:
        self.ends, self.regular = ends, regular

    def predict(self, points: np.ndarray) -> np.ndarray:
        return self._sums(points, np.zeros(points.shape[1]))[0]

    def apportion(self, points: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return self.ends.normalized(self._sums(points[:, shares > 0], shares[shares > 0])[1])

    def best_parents(self, scores: np.ndarray) -> Best:
        best, chosen = _nothing(len(scores))
        for block, tile in self._tiles(self.ends.children):
            pairs.best_parents(tile, scores, best[block], chosen[block])
        return best, chosen

    def best_children(self, scores: np.ndarray) -> Best:
        best, chosen = _nothing(len(scores))
        for block, tile in self._tiles(self.ends.children):
            pairs.best_children(tile, scores[block], block.start, best, chosen)
        return best, chosen

    def _sums(self, points: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_weights = np.log(self.ends.weights)
        totals, received = np.empty(len(shares)), np.zeros(len(log_weights))
        for block, tile in self._tiles(points):
            totals[block] = pairs.sums(tile, log_weights, shares[block], received)
        return totals, received

    def _tiles(self, points: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        return pairs.tiles(self.ends.model, self.ends.step, self.ends.parents, points)


class Lineage:
    """f has no noise in some direction, as when dt is 0, so each particle has only its own parent.

    The points must be the later cloud. `own` is what there is of log f(particle | its parent).
    """

    regular = False

    def __init__(self, ends: _Ends, own: np.ndarray) -> None:
        self.ends, usable = ends, np.abs(own) < _OFF_ATOM
        self.own = np.where(usable, own - own[usable].max(initial=-np.inf), 0.0)

    def predict(self, points: np.ndarray) -> np.ndarray:
        raise NotImplementedError("a step without noise has no predictive density")

    def apportion(self, points: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return np.bincount(self.ends.ancestors, shares, len(shares))

    def best_parents(self, scores: np.ndarray) -> Best:
        return scores[self.ends.ancestors] + self.own, self.ends.ancestors

    def best_children(self, scores: np.ndarray) -> Best:
        (best, chosen), parents, values = (
            _nothing(len(scores)),
            self.ends.ancestors,
            scores + self.own,
        )
        np.maximum.at(best, parents, values)
        winners = np.flatnonzero(values == best[parents])
        np.maximum.at(chosen, parents[winners], winners)
        return best, chosen


class _Restart:
    """The later cloud was drawn afresh, so f is the initial law, whatever the parent."""

    regular = False

    def __init__(self, ends: _Ends) -> None:
        self.ends = ends

    def predict(self, points: np.ndarray) -> np.ndarray:
        found = self.ends.model.log_density("initial", self.ends.step, points, points)
        has_density = (np.abs(found) < _OFF_ATOM)[self.ends.later_weights > 0].all()
        return found if has_density else np.zeros_like(found)

    def apportion(self, points: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return self.ends.weights

    def best_parents(self, scores: np.ndarray) -> Best:
        return self.predict(self.ends.children), np.full(len(scores), scores.argmax())

    def best_children(self, scores: np.ndarray) -> Best:
        start = np.fmax(scores + self.predict(self.ends.children), -np.inf).argmax()
        return np.zeros_like(scores), np.full(len(scores), start)


def _nothing(count: int) -> Best:
    return np.full(count, -np.inf), np.zeros(count, np.int64)
