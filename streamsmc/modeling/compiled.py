"""A model, ready for the engines."""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numba import types
from numba.core.ccallback import CFunc

from streamsmc.modeling.columns import loader, storer
from streamsmc.modeling.definition import Step
from streamsmc.modeling.errors import ModelError, mistake
from streamsmc.modeling.kernels import LOOPS, Parts, compile_loop, run
from streamsmc.modeling.laws import log_density, state_log_density
from streamsmc.modeling.outline import Outline, outline
from streamsmc.modeling.records import Block, flatten, has_arrays, numbers_of, type_of, zeros_like
from streamsmc.modeling.roles import ROLES
from streamsmc.modeling.simulators import SIMULATED, Simulation
from streamsmc.modeling.tables import views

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
        self.parameters = numbers_of(model)
        key = (type(self), self.kind, self.digest, repr(model))
        if (known := _OUTLINES.get(key)) is None:
            self.outline = trial(model)
            if len(_OUTLINES) >= _MOST_OUTLINES:
                _OUTLINES.clear()
            known = _OUTLINES[key] = self.outline, structure(self.shapes())
        self.outline, self._shapes = known
        self._addresses: dict[tuple, Any] = {}

    @property
    def digest(self) -> bytes:
        """Of the parameters, which may be megabytes."""
        return hashlib.sha1(self.parameters.data, usedforsecurity=False).digest()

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
        outline = self.outline
        fields = ((0.0,) * len(flatten(law)) for law in outline.laws.values())
        whole = (0,) * len(views(self.model))  # one more, if a table was given as whole numbers
        return outline.input_names, outline.state, whole, *outline.values.values(), *fields

    def build(self, *loop: Any) -> CFunc:
        """Python lets tuples into array expressions, so only the compiler can tell what will do."""
        kinds, failures = [type_of(view) for view in views(self.model)], {}
        others = kinds[1:] if has_arrays(self.outline.state) else kinds
        for kind in dict.fromkeys([type_of(self.outline.subject), *others]):
            try:
                return self._build(kind, *loop)
            except ModelError as error:
                failures[kind] = error
        raise failures[kinds[-1]] from None

    def _build(self, kind: Any, name: str, role: str) -> CFunc:
        prior = "initial" if role == "initial_proposal" else "transition"
        kinds = (
            kind,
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
        size = len(flatten((self.outline.laws if name == "fields" else self.outline.values)[role]))
        in_arrays = self.outline.has_arrays or any(
            isinstance(k, Block) for k in kind.layout.values()
        )
        stand_in = ROLES[prior].call, prior_value
        parts = Parts(model, step, state, call, value, *stand_in, density, storer(size), in_arrays)
        method, label = getattr(type(self.model), role), f"{role}.{name}"
        return compile_loop(
            LOOPS[name](parts), kind, method, label=label, built_in=__file__, variant=(*kinds, size)
        )

    def _value_type(self, role: str) -> Any:
        return type_of(zeros_like(self.outline.values[role]))


def structure(value: Any) -> Any:
    """How tuples nest in a value, and which of its numbers are whole."""
    if isinstance(value, np.ndarray):
        return str(value.shape), value.dtype.kind
    return tuple(map(structure, value)) if isinstance(value, tuple) else isinstance(value, int)


def step_type(inputs: int) -> Any:
    return type_of(Step(0, 0.0, 0.0, (0.0,) * inputs))
