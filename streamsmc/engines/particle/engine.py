"""The engine for any `@smc.model`: the particle filter with a backward pass."""

import weakref
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from streamsmc.core.engine import Options, new_summaries
from streamsmc.core.refusals import restrict
from streamsmc.core.sliding import Kernels, bind
from streamsmc.core.summaries import summarize
from streamsmc.engines.particle.filter import ParticleFilter
from streamsmc.engines.particle.marginal import Marginal
from streamsmc.engines.particle.stitching import Stitcher
from streamsmc.engines.particle.trajectories import Trajectories
from streamsmc.engines.particle.two_filter import TwoFilter
from streamsmc.engines.particle.viterbi import Forward, Reverse, Viterbi
from streamsmc.modeling.compiled import INDEX
from streamsmc.modeling.errors import mistake
from streamsmc.smc import forward


class Pass(Protocol):
    """A way to smooth the clouds in a filter's ring. Built as `(filter, method)`."""

    state: dict[str, np.ndarray]

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        """As `Engine.smooth`."""


_PASSES: dict[str, Any] = dict.fromkeys(Trajectories.methods, Trajectories) | {
    "marginal": Marginal,
    "two-filter": TwoFilter,
    "map": Forward,
    "map-reverse": Reverse,
}


class ParticleSmoother(ParticleFilter):
    def __init__(self, model: Any, options: Options, seed: int) -> None:
        options = restrict(options, "the particle smoother")
        super().__init__(model, options, seed)
        method = self.method = options.method
        if method in Trajectories.methods and options.summation not in ("auto", "direct"):
            raise ValueError(
                f"summation is {options.summation!r}, but method {method!r} samples instead of "
                "summing; use 'auto', or the marginal, two-filter or MAP methods"
            )
        if method != "genealogy" and not self.compiled.outline.has_transition_density:
            if options.capacity > 2 or method.startswith("map"):
                raise mistake(
                    model.transition,
                    f"has a component with no noise, so method {method!r} has no density to work "
                    'with; give each component some noise, or use method="genealogy"',
                )
            method = "genealogy"  # nothing is smoothed at lag 0
        source = weakref.proxy(self)  # a cycle would keep the ring until the next collection
        self._pass: Pass = _PASSES[method](source, method)
        sampler = method if method in Trajectories.methods else "backward"
        self._stitcher = Stitcher(source, Trajectories(source, sampler))

    @property
    def state(self) -> dict[str, np.ndarray]:
        return super().state | self._pass.state | {"path_ends": self._stitcher.ends}

    def filter(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        if not isinstance(self._pass, Viterbi):
            super().filter(steps, summaries)
            return
        for row, t in enumerate(steps[:, INDEX].astype(int).tolist()):
            super().filter(steps[row : row + 1], summaries[:0])
            self._pass.follow(t)
            if len(summaries):
                summaries[row] = self._pass.smooth(t, t + 1, t + 1)[0]

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        if stop < count or isinstance(self._pass, Viterbi):
            return self._pass.smooth(first, stop, count)
        # The newest step's estimate is the filter's, which needs no sampling.
        newest, slot = new_summaries(1, len(self.names)), (count - 1) % self.options.capacity
        summarize(self.ring.states[slot], self.ring.weights[slot], self.options.tail, newest[0])
        if first == count - 1:
            return newest
        return np.concatenate([self._pass.smooth(first, stop - 1, count), newest])

    def paths(self, first: int, stop: int, count: int) -> np.ndarray:
        return self._stitcher.paths(first, stop, count)

    def kernels(self, emitted: int, count: int) -> Kernels | None:
        return self._kernels

    def diversity(self, first: int, count: int) -> float:
        if not isinstance(self._pass, Trajectories):
            return np.nan
        return len(np.unique(self._pass.sample(first, count)[0]))

    @cached_property
    def _kernels(self) -> Kernels | None:
        if self.options.learn or not isinstance(self._pass, Trajectories):
            return None
        return bind((forward.advance, self._filter, self.ring), self._pass.call)
