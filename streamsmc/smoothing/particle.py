"""The engine for any `@smc.model`: the particle filter with a backward pass."""

from typing import Any, Protocol

import numpy as np

from streamsmc.filtering.engine import Options
from streamsmc.filtering.particle import ParticleFilter
from streamsmc.filtering.summaries import summarize
from streamsmc.modeling.errors import mistake
from streamsmc.smoothing.stitching import Stitcher
from streamsmc.smoothing.trajectories import Trajectories


class Pass(Protocol):
    """A way to smooth the clouds in a filter's ring. Built as `(filter, method)`."""

    state: dict[str, np.ndarray]

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        """As `Engine.smooth`."""


_PASSES: dict[str, Any] = dict.fromkeys(Trajectories.methods, Trajectories)


class ParticleSmoother(ParticleFilter):
    def __init__(self, model: Any, options: Options, seed: int) -> None:
        super().__init__(model, options, seed)
        method = options.method
        if method != "genealogy" and not self.compiled.outline.has_transition_density:
            if options.capacity > 2 or method.startswith("map"):
                raise mistake(
                    model.transition,
                    f"has a component with no noise, so method {method!r} has no density to work "
                    'with; give each component some noise, or use method="genealogy"',
                )
            method = "genealogy"  # nothing is smoothed at lag 0
        self._pass: Pass = _PASSES[method](self, method)
        sampler = method if method in Trajectories.methods else "backward"
        self._stitcher = Stitcher(self, Trajectories(self, sampler))

    @property
    def state(self) -> dict[str, np.ndarray]:
        return super().state | self._pass.state | {"path_ends": self._stitcher.ends}

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        if stop < count or self.options.method.startswith("map"):
            return self._pass.smooth(first, stop, count)
        # The newest step's estimate is the filter's, which needs no sampling.
        newest, slot = np.empty((1, 4, len(self.names))), (count - 1) % self.options.capacity
        summarize(self.ring.states[slot], self.ring.weights[slot], self.options.tail, newest[0])
        if first == count - 1:
            return newest
        return np.concatenate([self._pass.smooth(first, stop - 1, count), newest])

    def paths(self, first: int, stop: int, count: int) -> np.ndarray:
        return self._stitcher.paths(first, stop, count)
