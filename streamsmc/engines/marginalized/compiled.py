"""A conditionally linear model, ready for the engine."""

from typing import Any

import numpy as np
from numba.core.ccallback import CFunc

from streamsmc.engines.marginalized.loops import Loops
from streamsmc.engines.marginalized.outline import LinearOutline, outline_linear
from streamsmc.modeling.compiled import Compiled
from streamsmc.modeling.kernels import compile_loop


class CompiledLinear(Compiled):
    """A loop is named by a method of `Loops`, and its arguments."""

    outline: LinearOutline

    def __init__(self, model: Any) -> None:
        super().__init__(model, outline_linear)
        self.sizes = sampled, size = len(self.outline.sampled.names), len(self.outline.linear.names)
        self.particle_size = sampled + size * (size + 3) // 2
        self.future_size = sampled + size * (size + 1)

    def states(self, particles: np.ndarray) -> np.ndarray:
        """Each particle's u and mean as [particle, component]; a regime becomes indicators."""
        (sampled, size), regimes = self.sizes, self.outline.regimes
        shown = particles[:1] == np.arange(regimes)[:, None] if regimes else particles[:sampled]
        return np.vstack([shown, particles[sampled:][:size]]).T

    def shapes(self) -> tuple:
        sampled, linear = self.outline.sampled, self.outline.linear
        counts = (0,) * self.outline.regimes, linear.input_names
        return counts, sampled.state, linear.state, linear.values["observation"]

    def build(self, *loop: Any) -> CFunc:
        loops = Loops(self.model, self.outline)
        return compile_loop(
            getattr(loops, loop[0])(*loop[1:]),
            self.kind,
            type(self.model).transition,
            label=".".join(map(str, ("linear", *loop))),
            built_in=__file__,
            variant=(loop, self.outline.regimes, *loops.kinds.values()),
            blame=self._blame,
        )

    def _blame(self, error: Exception) -> Any:
        """The method that the compiler's report is about."""
        names = ("linear_initial", "linear_transition", "observation", "initial")
        found = next((name for name in names if f"model.{name}(" in str(error)), "transition")
        return getattr(type(self.model), found)
