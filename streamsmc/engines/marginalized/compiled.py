"""A conditionally linear model, ready for the engine."""

from typing import Any

import numpy as np

from streamsmc.engines.marginalized.loops import Loops
from streamsmc.engines.marginalized.outline import outline_linear
from streamsmc.modeling.kernels import compile_loop, run
from streamsmc.modeling.records import flatten

_LOADED: dict[tuple, Any] = {}


class CompiledLinear:
    """A model's parameters as an array, and its `Loops`, each compiled when first asked for."""

    def __init__(self, model: Any) -> None:
        self.model, self.outline = model, outline_linear(model)
        self.parameters = np.array(flatten(model), float)
        self._loops = Loops(model, self.outline)
        self.sampled_size, self.size = len(self.outline.sampled.names), self._loops.size
        self.particle_size = self.sampled_size + len(self._loops.kinds["particle"][1])
        self.future_size = self.sampled_size + self.size * (self.size + 1)
        self._addresses: dict[tuple, int] = {}

    def address(self, *loop: Any) -> int:
        """Where to `run` a loop, given as the name of a method of `Loops` and its arguments."""
        if loop not in self._addresses:
            self._addresses[loop] = self._load(loop).address
        return self._addresses[loop]

    def run(
        self, loop: tuple, step: np.ndarray, given: np.ndarray, values: np.ndarray, key: int = 0
    ) -> np.ndarray:
        out = np.empty(given.shape[1])
        run(self.address(*loop), self.parameters, step, given, values, out, key)
        return out

    def states(self, particles: np.ndarray) -> np.ndarray:
        """Each particle's u and mean as [particle, component]; a regime becomes indicators."""
        u, regimes = particles[: self.sampled_size], self.outline.regimes
        shown = u == np.arange(regimes)[:, None] if regimes else u
        return np.vstack([shown, particles[self.sampled_size :][: self.size]]).T

    def _load(self, loop: tuple) -> Any:
        kinds, cls = self._loops.kinds, type(self.model)
        key = (loop, self.outline.regimes, *kinds.values())
        if key not in _LOADED:
            _LOADED[key] = compile_loop(
                getattr(self._loops, loop[0])(*loop[1:]),
                kinds["model"],
                cls.transition,
                label=".".join(map(str, ("linear", *loop))),
                built_in=__file__,
                variant=key,
                blame=self._blame,
            )
        return _LOADED[key]

    def _blame(self, error: Exception) -> Any:
        """The method that the compiler's report is about."""
        names = ("linear_initial", "linear_transition", "observation", "initial")
        found = next((name for name in names if f"model.{name}(" in str(error)), "transition")
        return getattr(type(self.model), found)
