"""The smoothers that work by sampling trajectories."""

from functools import cached_property
from typing import Any

import numpy as np

from streamsmc.core.engine import new_summaries
from streamsmc.engines.particle import exact_draws
from streamsmc.engines.particle.filter import ParticleFilter
from streamsmc.math.partials import partial
from streamsmc.math.random import derive
from streamsmc.smc import backward
from streamsmc.smc.resampling import systematic

_DRAWS = {
    "genealogy": (None, ()),
    "backward": (None, ("density",)),
    "backward-exact": (exact_draws.weigh_all, ("density_at",)),
    "backward-rejection": (exact_draws.reject, ("density", "density_at", "peak")),
}


class Trajectories:
    """Draws as many trajectories as there are particles, by backward simulation."""

    methods = tuple(_DRAWS)

    def __init__(self, source: ParticleFilter, method: str) -> None:
        self.source, self.method = source, method
        self.state: dict[str, np.ndarray] = {}

    @property
    def call(self) -> tuple[Any, ...]:
        """The kernel of `smooth`, and its first arguments."""
        source = self.source
        return backward.smooth, self._transition, source.ring, source.seed, source.options.tail

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        out = new_summaries(stop - first, len(self.source.names))
        kernel, *arguments = self.call
        kernel(*arguments, first, count, out)
        return out

    def sample(self, first: int, count: int) -> np.ndarray:
        """Equally likely trajectories, as particle numbers [step - first, trajectory]."""
        ring, key = self.source.ring, self.source.key(count, backward.SWEEP)
        chosen = np.empty((count - first, ring.weights.shape[1]), np.uint32)
        systematic(ring.weights[(count - 1) % len(ring.steps)], derive(key, -1, 0), chosen[-1])
        if len(chosen) > 1:
            backward.sample(self._transition, ring, first, key, chosen)
        return chosen

    @cached_property
    def _transition(self) -> backward.Transition:
        model, options, (draw, loops) = (
            self.source.compiled,
            self.source.options,
            _DRAWS[self.method],
        )
        looks_ahead = options.filter == "auxiliary" or model.has("predictive")
        addresses = {loop: model.address(loop, "transition") for loop in loops}
        by_weight = not (looks_ahead or options.moves)
        f = backward.Transition(model.parameters, by_weight=by_weight, **addresses)
        if draw is None:
            return f
        row = self.source.ring.ancestors[0]
        return f._replace(draw=partial(draw, f, self.source.ring, then=(0, 0, row, row)).address)
