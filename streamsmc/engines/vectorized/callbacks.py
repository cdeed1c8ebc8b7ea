"""A vectorized model behind the signature of `modeling.kernels`' loops."""

import ctypes
import dataclasses
from functools import lru_cache, partial
from typing import Any

import numpy as np

from streamsmc.engines.vectorized.calls import Calls, with_arrays
from streamsmc.modeling.compiled import DT, INDEX, INPUTS, TIME, CompiledModel
from streamsmc.modeling.definition import Step
from streamsmc.modeling.errors import LoopFailure, from_exception, mistake
from streamsmc.modeling.records import flatten, numeric_fields, shaped_like
from streamsmc.modeling.simulators import is_simulator

_LOOP = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 5, ctypes.c_int64, ctypes.c_int64)


class CalledModel(CompiledModel):
    """Nothing is compiled. It has the loops "draw", "propose", "density" and "density_at"."""

    def __init__(self, model: Any) -> None:
        self.model, self.calls = model, Calls(model)
        self.outline, self.parameters = self.calls.outline(model), np.array(flatten(model), float)
        # Learning changes the parameters that a loop is given, and goes to and fro among a few.
        self._model_at = lru_cache(maxsize=64)(partial(_with_parameters, model))
        self._loops: dict[tuple, Any] = {}

    def address(self, *loop: Any) -> int:
        name, role = loop
        if name != "draw" and is_simulator(getattr(self.model, role)):
            raise mistake(getattr(self.model, role), "takes rng, so it has no density")
        if loop not in self._loops:
            self._loops[loop] = _LOOP(partial(self._call_back, name, role))
        return ctypes.cast(self._loops[loop], ctypes.c_void_p).value or 0

    def _call_back(self, name: str, role: str, *arguments: int) -> int:
        try:
            with np.errstate(all="ignore"):
                self._loop(name, role, *arguments)
        except Exception as error:
            LoopFailure.left.error = from_exception(getattr(self.model, role), error)
        except BaseException as interruption:
            LoopFailure.left.error = interruption
        else:
            return 1
        return 0

    def _loop(self, name: str, role: str, *arguments: int) -> None:
        parameters, row, given, values, out, count, key = arguments
        calls, shapes = self.calls, self.outline
        model = self._model_at(ctypes.string_at(parameters, self.parameters.nbytes))
        first_seen, size = INPUTS + len(shapes.input_names), len(shapes.values[role])
        numbers = _array(row, first_seen + shapes.observation_size)
        inputs = tuple(numbers[INPUTS:first_seen])
        step = Step(int(numbers[INDEX]), numbers[TIME], numbers[DT], inputs)
        x, y = _array(given, len(shapes.names), count), numbers[first_seen:]
        rng = None if name.startswith("density") else np.random.default_rng(key % 2**64)

        law = calls.law(model, role, step, x, y, rng)
        cloud = _array(values, size, 1 if name == "density_at" else count)
        if rng:
            cloud[:] = calls.draw(role, law, count, rng)
        if name == "draw":
            return
        found = calls.log_density(role, law, np.broadcast_to(cloud, (size, count)))
        if name == "propose":
            prior = "initial" if role == "initial_proposal" else "transition"
            found = calls.log_density(prior, calls.law(model, prior, step, x, y), cloud) - found
        _array(out, count)[:] = np.where(found < np.inf, found, -np.inf)


def _array(address: int, *shape: int) -> np.ndarray:
    memory = (ctypes.c_double * int(np.prod(shape))).from_address(address)
    return np.frombuffer(memoryview(memory)).reshape(shape)


def _with_parameters(model: Any, raw: bytes) -> Any:
    """It is built again, so that what `__post_init__` derives follows the parameters."""
    numbers, changes = iter(np.frombuffer(raw).tolist()), {}
    settable = {field.name for field in dataclasses.fields(model) if field.init}
    for name, value in numeric_fields(model).items():
        own = [next(numbers) for _ in flatten(value)]
        if name in settable and not np.array_equal(own, flatten(value), equal_nan=True):
            changes[name] = shaped_like(value, own)
    return with_arrays(dataclasses.replace(model, **changes) if changes else model)
