"""Joint realisations that join across blocks (after Duffield and Singh, 2022).

A path that ended the last block at x' continues along the new block's trajectory x with
probability proportional to f(x_0 | x') / p(x_0), where p is the filter's prediction of the block's
first state. Dividing by p, and not by f at the trajectory's own parent, bounds the weights.
"""

from collections.abc import Iterable

import numpy as np

from streamsmc.engines.particle.filter import ParticleFilter
from streamsmc.engines.particle.trajectories import Trajectories
from streamsmc.math.reductions import normalize
from streamsmc.smc.draws import numpy_generator

CANDIDATES = 1024  # each costs one pass over the cloud
_STITCH = 111


@np.errstate(all="ignore")
def continuations(
    weights: np.ndarray, paths: int, candidates: Iterable[np.ndarray], rng: np.random.RandomState
) -> np.ndarray:
    """For each path, the number of the candidate that continues it, or -1 if none can.

    A candidate is given as its log density under each particle of the cloud, then each path's end.
    """
    log_weights, best, picks = np.log(weights), np.full(paths, -np.inf), np.full(paths, -1)
    for number, densities in enumerate(candidates):
        terms = log_weights + densities[:-paths]
        scores = densities[-paths:] + rng.gumbel(size=paths) - normalize(terms, terms)
        picks[scores > best] = number
        best = np.fmax(best, scores)
    return picks


class Stitcher:
    def __init__(self, source: ParticleFilter, trajectories: Trajectories) -> None:
        self.source, self.trajectories = source, trajectories
        self.ends = np.zeros((len(source.names), source.options.paths))

    def paths(self, first: int, stop: int, count: int) -> np.ndarray:
        ring, capacity = self.source.ring, self.source.options.capacity
        chosen = self.trajectories.sample(first, count)
        rng = numpy_generator(self.source.key(first, _STITCH))
        order = rng.permutation(chosen.shape[1])
        if ring.restarted[first % capacity]:
            picks = np.resize(order, self.ends.shape[1])
        else:
            order = order[: max(CANDIDATES, self.ends.shape[1])]
            picks = order[self._join(first, chosen[0, order], rng)]
        slots = np.arange(first, stop)[:, None] % capacity
        paths = ring.states[slots, :, chosen[: stop - first, picks]]
        self.ends[:] = paths[-1].T
        return paths

    def _join(self, first: int, starts: np.ndarray, rng: np.random.RandomState) -> np.ndarray:
        """For each path, which of the candidates that start at these particles continues it."""
        ring, model = self.source.ring, self.source.compiled
        slot, before = first % len(ring.steps), (first - 1) % len(ring.steps)
        step, cloud = ring.steps[slot], ring.states[before]
        both = np.hstack([cloud, self.ends])
        candidates = (
            model.log_density("transition", step, both, ring.states[slot, :, start])
            for start in (starts if model.outline.has_transition_density else ())
        )
        picks = continuations(ring.weights[before], self.ends.shape[1], candidates, rng)
        # With no candidate in reach, or no density at all, take the one with the nearest parent.
        parents = cloud[:, ring.ancestors[slot, starts]]
        spread = parents.std(axis=1, keepdims=True) + 1e-150
        for path in np.flatnonzero(picks < 0):
            distances = np.abs((parents - self.ends[:, [path]]) / spread).sum(axis=0)
            picks[path] = rng.choice(np.flatnonzero(~(distances > distances.min())))
        return picks
