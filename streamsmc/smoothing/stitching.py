"""Joint realisations that join across blocks (after Duffield and Singh, 2022).

A path that ended the last block at x' continues along the new block's trajectory x with
probability proportional to f(x_0 | x') / p(x_0), where p is the filter's prediction of the block's
first state. Dividing by p, and not by f at the trajectory's own parent, bounds the weights.
"""

import numpy as np

from streamsmc.filtering.particle import ParticleFilter
from streamsmc.math.reductions import normalize
from streamsmc.smoothing.trajectories import Trajectories

_CANDIDATES = 1024  # each costs one pass over the cloud
_STITCH = 111


class Stitcher:
    def __init__(self, source: ParticleFilter, trajectories: Trajectories) -> None:
        self.source, self.trajectories = source, trajectories
        self.ends = np.zeros((len(source.names), source.options.paths))

    def paths(self, first: int, stop: int, count: int) -> np.ndarray:
        ring, capacity = self.source.ring, self.source.options.capacity
        chosen = self.trajectories.sample(first, count)
        # RandomState, because NumPy promises never to change its sequence.
        rng = np.random.RandomState(self.source.key(first, _STITCH) % 2**32)
        order = rng.permutation(chosen.shape[1])
        if ring.restarted[first % capacity]:
            picks = np.resize(order, self.ends.shape[1])
        else:
            order = order[: max(_CANDIDATES, self.ends.shape[1])]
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
        best = np.full(self.ends.shape[1], -np.inf)
        picks = np.zeros(len(best), int)
        with np.errstate(all="ignore"):
            log_weights = np.log(ring.weights[before])
            for k, start in enumerate(starts if model.outline.has_transition_density else ()):
                x = ring.states[slot, :, start]
                terms = log_weights + model.log_density("transition", step, cloud, x)
                scores = model.log_density("transition", step, self.ends, x)
                scores += rng.gumbel(size=len(best)) - normalize(terms, terms)
                picks[scores > best] = k
                best = np.fmax(best, scores)
        # With no candidate in reach, or no density at all, take the one with the nearest parent.
        parents = cloud[:, ring.ancestors[slot, starts]]
        spread = parents.std(axis=1, keepdims=True) + 1e-150
        for path in np.flatnonzero(best == -np.inf):
            distances = np.abs((parents - self.ends[:, [path]]) / spread).sum(axis=0)
            picks[path] = rng.choice(np.flatnonzero(~(distances > distances.min())))
        return picks
