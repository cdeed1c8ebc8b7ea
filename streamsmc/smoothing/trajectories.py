"""The smoothers that work by sampling trajectories."""

from functools import cached_property

import numpy as np

from streamsmc.filtering.particle import ParticleFilter
from streamsmc.filtering.resampling import systematic
from streamsmc.math.random import derive
from streamsmc.smoothing import backward

_SWEEPS = {
    "genealogy": (backward.genealogy, ()),
    "backward": (backward.metropolis, ("density",)),
    "backward-exact": (backward.exact, ("density_at",)),
    "backward-rejection": (backward.rejection, ("density", "density_at", "peak")),
}
_SWEEP = 110


class Trajectories:
    """Draws as many trajectories as there are particles, by one of the sweeps in `backward`."""

    methods = tuple(_SWEEPS)

    def __init__(self, source: ParticleFilter, method: str) -> None:
        self.source, self.method = source, method
        self.state: dict[str, np.ndarray] = {}

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        ring, options = self.source.ring, self.source.options
        if self.method == "genealogy":  # its trajectories can keep their weights
            weights = ring.weights[(count - 1) % options.capacity]
            chosen = self._sweep(first, count, np.arange(options.particles, dtype=np.uint32))
        else:
            weights, chosen = self._equal_weights, self.sample(first, count)
        out = np.empty((stop - first, 4, len(self.source.names)))
        backward.summarize_trajectories(ring, first, chosen, weights, options.tail, out)
        return out

    def sample(self, first: int, count: int) -> np.ndarray:
        """Equally likely trajectories, as particle numbers [step - first, trajectory]."""
        weights = self.source.ring.weights[(count - 1) % self.source.options.capacity]
        ends = np.empty(len(weights), np.uint32)
        systematic(weights, derive(self.source.key(count, _SWEEP), -1, 0), ends)
        return self._sweep(first, count, ends)

    def _sweep(self, first: int, count: int, ends: np.ndarray) -> np.ndarray:
        chosen = np.empty((count - first, len(ends)), np.uint32)
        chosen[-1] = ends
        if len(chosen) > 1:
            sweep, key = _SWEEPS[self.method][0], self.source.key(count, _SWEEP)
            sweep(self._transition, self.source.ring, first, key, chosen)
        return chosen

    @cached_property
    def _equal_weights(self) -> np.ndarray:
        return np.full(self.source.options.particles, 1 / self.source.options.particles)

    @cached_property
    def _transition(self) -> backward.Transition:
        model, needed = self.source.compiled, _SWEEPS[self.method][1]
        loops, options = ("density", "density_at", "peak"), self.source.options
        addresses = {k: model.address(k, "transition") if k in needed else 0 for k in loops}
        looks_ahead = options.filter == "auxiliary" or model.has("predictive")
        by_weight = not (looks_ahead or options.moves)
        return backward.Transition(model.parameters, by_weight=by_weight, **addresses)
