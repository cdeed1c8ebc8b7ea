"""A model, ready for the engines."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numba import types
from numba.core.ccallback import CFunc

from streamsmc.modeling.columns import loader
from streamsmc.modeling.definition import Step
from streamsmc.modeling.errors import mistake
from streamsmc.modeling.kernels import LOOPS, Parts, compile_loop, run
from streamsmc.modeling.laws import log_density, state_log_density
from streamsmc.modeling.outline import Outline, outline
from streamsmc.modeling.records import flatten, type_of, zeros_like
from streamsmc.modeling.roles import ROLES
from streamsmc.modeling.simulators import SIMULATED, Simulation

# A step is stored as one row of floats: these three, then the inputs, then the observation.
INDEX, TIME, DT, INPUTS = range(4)

_OUTLINES: dict[tuple, tuple[Any, Hashable]] = {}
_MOST_OUTLINES = 256
_LOADED: dict[tuple, CFunc] = {}


class Compiled:
    """A model of any kind: its outline, its parameters as an array, and its loops.

    A loop is compiled when first asked for, and is shared by all models of one type and shape.
    """

    outline: Any

    def __init__(self, model: Any, trial: Callable[[Any], Any]) -> None:
        self.model, self.kind = model, type_of(model)
        self.parameters = np.array(flatten(model), float)
        key = (type(self), self.kind, self.parameters.tobytes(), repr(model))
        if (known := _OUTLINES.get(key)) is None:
            self.outline = trial(model)
            if len(_OUTLINES) >= _MOST_OUTLINES:
                _OUTLINES.clear()
            known = _OUTLINES[key] = self.outline, structure(self.shapes())
        self.outline, self._shapes = known
        self._addresses: dict[tuple, Any] = {}

    def address(self, *loop: Any) -> int:
        """Where to `run` the loop that `build` makes of these arguments."""
        if loop not in self._addresses:
            key = (type(self), self.kind, self._shapes, loop)
            compiled = _LOADED.get(key) or _LOADED.setdefault(key, self.build(*loop))
            self._addresses[loop] = compiled.address
        return self._addresses[loop]

    def run(
        self, loop: tuple, step: np.ndarray, given: np.ndarray, values: np.ndarray, key: int = 0
    ) -> np.ndarray:
        out = np.empty(given.shape[1])
        arrays = (np.ascontiguousarray(array, float) for array in (step, given, values))
        run(self.address(*loop), self.parameters, *arrays, out, key)
        return out

    def shapes(self) -> tuple:
        """Examples, from the outline, of all the values whose types the loops depend on."""
        raise NotImplementedError

    def build(self, *loop: Any) -> CFunc:
        raise NotImplementedError


class CompiledModel(Compiled):
    """An `@smc.model`. A loop is named by one of `kernels.LOOPS`, and a role.

    A `role` is the name of one of the model's methods. States are arrays `[component, particle]`.
    """

    outline: Outline

    def __init__(self, model: Any) -> None:
        super().__init__(model, outline)

    def address(self, *loop: Any) -> int:
        """A simulator has one loop. Its draws stand in for a mode, and for the law's numbers."""
        name, role = loop
        if not isinstance(self.outline.laws[role], Simulation):
            return super().address(name, role)
        if name not in ("draw", "peak", "fields"):
            raise mistake(getattr(self.model, role), "takes rng, so it has no density")
        return super().address("simulate", role)

    def has(self, role: str) -> bool:
        return role in self.outline.laws

    def draw(self, role: str, step: np.ndarray, given: np.ndarray, key: int) -> np.ndarray:
        values = np.empty((len(flatten(self.outline.values[role])), given.shape[1]))
        self.run(("draw", role), step, given, values, key)
        return values

    def log_density(
        self, role: str, step: np.ndarray, given: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """Of one vector under each particle's law, or of each column under its own."""
        return self.run(
            ("density" if values.ndim == 2 else "density_at", role), step, given, values
        )

    def fields(self, role: str, step: np.ndarray, given: np.ndarray) -> np.ndarray:
        """Each particle's law as numbers, in the order of `flatten(outline.laws[role])`."""
        values = np.empty((len(flatten(self.outline.laws[role])), given.shape[1]))
        self.run(("fields", role), step, given, values)
        return values

    def shapes(self) -> tuple:
        return self.outline.input_names, self.outline.state, *self.outline.values.values()

    def build(self, *loop: Any) -> CFunc:
        name, role = loop
        prior = "initial" if role == "initial_proposal" else "transition"
        kinds = (
            self.kind,
            types.Tuple(
                [step_type(len(self.outline.input_names)), self._value_type("observation")]
            ),
            type_of(self.outline.state),
            self._value_type(role),
            self._value_type(prior),
        )
        model, step, state, value, prior_value = map(loader, kinds)
        call, describes = ROLES[role]
        call = SIMULATED[role] if name == "simulate" else call
        density = state_log_density if describes == "state" else log_density
        parts = Parts(model, step, state, call, value, ROLES[prior].call, prior_value, density)
        method, label = getattr(type(self.model), role), f"{role}.{name}"
        return compile_loop(
            LOOPS[name](parts), self.kind, method, label=label, built_in=__file__, variant=kinds
        )

    def _value_type(self, role: str) -> Any:
        return type_of(zeros_like(self.outline.values[role]))


def structure(value: Any) -> Any:
    """How tuples nest in a value, and which of its numbers are whole."""
    return tuple(map(structure, value)) if isinstance(value, tuple) else isinstance(value, int)


def step_type(inputs: int) -> Any:
    return type_of(Step(0, 0.0, 0.0, (0.0,) * inputs))
