"""A model, ready for the engines."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from streamsmc.modeling.columns import loader
from streamsmc.modeling.definition import Step
from streamsmc.modeling.kernels import LOOPS, Parts, compile_loop, run
from streamsmc.modeling.laws import log_density, state_log_density
from streamsmc.modeling.outline import outline
from streamsmc.modeling.records import flatten, type_of, zeros_like
from streamsmc.modeling.roles import ROLES

# A step is stored as one row of floats: these three, then the inputs, then the observation.
INDEX, TIME, DT, INPUTS = range(4)

_LOADED: dict[tuple, Any] = {}


class CompiledModel:
    """A model's parameters as an array, and its loops, each compiled when first asked for.

    A `role` is the name of one of the model's methods. States are arrays `[component, particle]`.
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        self.outline = outline(model)
        self.parameters = np.array(flatten(model), float)
        self._kind = type_of(model)
        self._addresses: dict[tuple[str, str], int] = {}

    def has(self, role: str) -> bool:
        return role in self.outline.laws

    def address(self, loop: str, role: str) -> int:
        """Where to `run` one of `kernels.LOOPS` for a role."""
        if (loop, role) not in self._addresses:
            self._addresses[loop, role] = self._load(LOOPS[loop], role).address
        return self._addresses[loop, role]

    def draw(self, role: str, step: np.ndarray, given: np.ndarray, key: int) -> np.ndarray:
        values = np.empty((len(flatten(self.outline.values[role])), given.shape[1]))
        self._run("draw", role, step, given, values, key)
        return values

    def log_density(
        self, role: str, step: np.ndarray, given: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """Of one vector under each particle's law, or of each column under its own."""
        return self._run("density" if values.ndim == 2 else "density_at", role, step, given, values)

    def fields(self, role: str, step: np.ndarray, given: np.ndarray) -> np.ndarray:
        """Each particle's law as numbers, in the order of `flatten(outline.laws[role])`."""
        values = np.empty((len(flatten(self.outline.laws[role])), given.shape[1]))
        self._run("fields", role, step, given, values)
        return values

    def _run(
        self,
        loop: str,
        role: str,
        step: np.ndarray,
        given: np.ndarray,
        values: np.ndarray,
        key: int = 0,
    ) -> np.ndarray:
        out = np.empty(given.shape[1])
        arrays = (np.ascontiguousarray(array, float) for array in (step, given, values))
        run(self.address(loop, role), self.parameters, *arrays, out, key)
        return out

    def _load(self, build: Callable, role: str) -> Any:
        shapes, cls = self.outline, type(self.model)
        prior = "initial" if role == "initial_proposal" else "transition"
        examples = [shapes.state, *(shapes.values[name] for name in ("observation", role, prior))]
        key = (build, role, self._kind, len(shapes.input_names), _structure(tuple(examples)))
        if key not in _LOADED:
            kinds = (
                self._kind,
                types.Tuple([step_type(len(shapes.input_names)), self._value_type("observation")]),
                type_of(shapes.state),
                self._value_type(role),
                self._value_type(prior),
            )
            model, step, state, value, prior_value = map(loader, kinds)
            call, describes = ROLES[role]
            density = state_log_density if describes == "state" else log_density
            parts = Parts(model, step, state, call, value, ROLES[prior].call, prior_value, density)
            method, label = getattr(cls, role), f"{role}.{build.__name__}"
            _LOADED[key] = compile_loop(
                build(parts), self._kind, method, label=label, built_in=__file__, variant=kinds
            )
        return _LOADED[key]

    def _value_type(self, role: str) -> Any:
        return type_of(zeros_like(self.outline.values[role]))


def _structure(value: Any) -> Any:
    return tuple(map(_structure, value)) if isinstance(value, tuple) else isinstance(value, int)


def step_type(inputs: int) -> Any:
    return type_of(Step(0, 0.0, 0.0, (0.0,) * inputs))
