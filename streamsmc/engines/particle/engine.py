"""The engine for any `@smc.model`: the particle filter, with any of the smoothing methods."""

import weakref
from typing import Any, Protocol

import numpy as np

from streamsmc.core.engine import Options
from streamsmc.core.refusals import require_density, restrict
from streamsmc.core.sliding import Kernels
from streamsmc.engines.particle.filter import ParticleFilter
from streamsmc.engines.particle.marginal import Marginal
from streamsmc.engines.particle.regrowth import simulated_paths
from streamsmc.engines.particle.two_filter import TwoFilter
from streamsmc.engines.particle.viterbi import MostProbablePath, ReverseViterbi, Viterbi
from streamsmc.modeling.compiled import INDEX
from streamsmc.smc.monitor import mark


class Pass(Protocol):
    """A way to smooth a filter's clouds by sums or maxima over all pairs. Built from the filter."""

    state: dict[str, np.ndarray]

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        """As `Engine.smooth`."""


_PASSES: dict[str, Any] = {
    "marginal": Marginal,
    "two-filter": TwoFilter,
    "map": Viterbi,
    "map-reverse": ReverseViterbi,
}


class ParticleSmoother(ParticleFilter):
    """The methods that have no `Pass` draw trajectories, by the shared sweep."""

    def __init__(self, model: Any, options: Options, seed: int) -> None:
        options = restrict(options, "the particle smoother")
        super().__init__(model, options, seed)
        if self.method not in _PASSES and options.summation not in ("auto", "direct"):
            raise ValueError(
                f"summation is {options.summation!r}, but method {self.method!r} samples instead "
                "of summing; use 'auto', or the marginal, two-filter or MAP methods"
            )
        require_density(self.model, self.compiled.outline, options)
        self._pass: Pass | MostProbablePath | None = None
        if self.method in _PASSES and self.compiled.outline.has_transition_density:
            # A cycle would keep the ring until the next collection.
            self._pass = _PASSES[self.method](weakref.proxy(self))

    @property
    def state(self) -> dict[str, np.ndarray]:
        return super().state | (self._pass.state if self._pass else {})

    def filter(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        if not isinstance(self._pass, MostProbablePath):
            super().filter(steps, summaries)
            return
        for row, t in enumerate(steps[:, INDEX].astype(int).tolist()):
            super().filter(steps[row : row + 1], summaries[:0])
            self._pass.follow(t)
            if len(summaries):
                summaries[row] = self.smooth(t, t + 1, t + 1)[0]

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        if isinstance(self._pass, MostProbablePath):
            return self._pass.mark_path(super().smooth(first, stop, count), first, count)
        if self._pass is None or first == count - 1:
            return super().smooth(first, stop, count)
        out = self._pass.smooth(first, stop, count)
        mark(self.ring.flags, first, count, out)
        return out

    def paths(self, first: int, stop: int, count: int) -> np.ndarray:
        if self.compiled.outline.is_simulated:
            return simulated_paths(self, first, stop, count)
        return super().paths(first, stop, count)

    def kernels(self, emitted: int, count: int) -> Kernels | None:
        return None if self.options.learn or self._pass else super().kernels(emitted, count)

    def diversity(self, first: int, count: int) -> float:
        return np.nan if self._pass else super().diversity(first, count)
