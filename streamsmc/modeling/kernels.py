"""A model's methods as loops over particles, behind one C signature.

The engines are compiled once and reach these loops by address, so a new model compiles only its
own few loops. Each takes the model's parameters, a step, and three arrays with particles on the
last axis: the states it is `given`, the `values` that a law is about, and `out`, one number each.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from streamsmc.math.cache import digest, open_cache, source_stamp
from streamsmc.math.compiling import OPTIONS, inline, kernel
from streamsmc.math.llvm_passes import ModelCompiler, widen
from streamsmc.math.random import generator
from streamsmc.modeling import columns, laws
from streamsmc.modeling.errors import LoopFailure, from_compiler
from streamsmc.modeling.laws import draw, peak
from streamsmc.modeling.records import RecordType

_ARGUMENTS = (*[types.CPointer(types.float64)] * 5, types.int64, types.int64)


class Parts(NamedTuple):
    """The compiled pieces that a loop is built from."""

    load_model: Callable
    load_step: Callable  # gives (step, y)
    load_state: Callable
    law: Callable  # (model, x, y, step) -> law
    load_value: Callable
    prior: Callable  # for a proposal: the law that it stands in for
    load_prior_value: Callable
    log_density: Callable = laws.log_density
    store: Callable = columns.store
    has_arrays: bool = False


@inline
def _leave_narrow() -> None:
    """A loop over arrays cannot be widened."""


def _draw(parts: Parts) -> Callable:
    """values[i] is drawn from law(given[i])."""
    load_model, load_step, load_state, law, *_, store, _ = parts
    hint = _leave_narrow if parts.has_arrays else widen

    def loop(parameters: Any, row: Any, given: Any, values: Any, out: Any, n: int, key: int) -> int:
        model, (step, y) = load_model(parameters, 1, 0), load_step(row, 1, 0)
        hint()
        for i in range(n):
            found = law(model, load_state(given, n, i), y, step)
            store(values, n, i, draw(found, generator(key, i)))
        return 1

    return loop


def _simulate(parts: Parts) -> Callable:
    """values[i] is what a simulator makes of given[i]. Its `law` takes (model, x, step, rng)."""
    load_model, load_step, load_state, law, *_, store, _ = parts

    def loop(parameters: Any, row: Any, given: Any, values: Any, out: Any, n: int, key: int) -> int:
        model, step = load_model(parameters, 1, 0), load_step(row, 1, 0)[0]
        for i in range(n):
            rng = generator(key, i)
            store(values, n, i, draw(law(model, load_state(given, n, i), step, rng), rng))
        return 1

    return loop


def _propose(parts: Parts) -> Callable:
    """As `draw`, and out[i] is the log ratio of the prior's density to the proposal's."""
    load_model, load_step, load_state, law, _, prior, load_prior_value, log_density, store, _ = (
        parts
    )

    def loop(parameters: Any, row: Any, given: Any, values: Any, out: Any, n: int, key: int) -> int:
        model, (step, y) = load_model(parameters, 1, 0), load_step(row, 1, 0)
        for i in range(n):
            # Each gets a state of its own, since a method may change an array in place.
            guess = law(model, load_state(given, n, i), y, step)
            target = prior(model, load_state(given, n, i), y, step)
            value = draw(guess, generator(key, i))
            store(values, n, i, value)
            out[i] = log_density(target, load_prior_value(values, n, i)) - log_density(guess, value)
        return 1

    return loop


def _density(parts: Parts) -> Callable:
    """out[i] is the log density of values[i] under law(given[i])."""
    load_model, load_step, load_state, law, load_value, *_, log_density, _, _ = parts

    def loop(parameters: Any, row: Any, given: Any, values: Any, out: Any, n: int, key: int) -> int:
        model, (step, y) = load_model(parameters, 1, 0), load_step(row, 1, 0)
        for i in range(n):
            found = law(model, load_state(given, n, i), y, step)
            out[i] = log_density(found, load_value(values, n, i))
        return 1

    return loop


def _density_at(parts: Parts) -> Callable:
    """out[i] is the log density of the one vector `values` under law(given[i])."""
    load_model, load_step, load_state, law, load_value, *_, log_density, _, _ = parts

    def loop(parameters: Any, row: Any, given: Any, values: Any, out: Any, n: int, key: int) -> int:
        model, (step, y) = load_model(parameters, 1, 0), load_step(row, 1, 0)
        value = load_value(values, 1, 0)
        for i in range(n):
            out[i] = log_density(law(model, load_state(given, n, i), y, step), value)
        return 1

    return loop


def _all_pairs(parts: Parts) -> Callable:
    """out[i, j] is the log density of values[j] under law(given[i]). The key counts the given."""
    load_model, load_step, load_state, law, load_value, *_, log_density, _, _ = parts

    def loop(parameters: Any, row: Any, given: Any, values: Any, out: Any, n: int, key: int) -> int:
        model, (step, y), width = load_model(parameters, 1, 0), load_step(row, 1, 0), n // key
        for i in range(key):
            found = law(model, load_state(given, key, i), y, step)
            for j in range(width):
                out[i * width + j] = log_density(found, load_value(values, width, j))
        return 1

    return loop


def _peak(parts: Parts) -> Callable:
    """values[i] is the mode of law(given[i]), and out[i] the log density there."""
    load_model, load_step, load_state, law, *_, store, _ = parts

    def loop(parameters: Any, row: Any, given: Any, values: Any, out: Any, n: int, key: int) -> int:
        model, (step, y) = load_model(parameters, 1, 0), load_step(row, 1, 0)
        for i in range(n):
            mode, out[i] = peak(law(model, load_state(given, n, i), y, step), generator(key, i))
            store(values, n, i, mode)
        return 1

    return loop


def _fields(parts: Parts) -> Callable:
    """values[i] holds the numbers that define law(given[i]), such as its mean and std."""
    load_model, load_step, load_state, law, *_, store, _ = parts

    def loop(parameters: Any, row: Any, given: Any, values: Any, out: Any, n: int, key: int) -> int:
        model, (step, y) = load_model(parameters, 1, 0), load_step(row, 1, 0)
        for i in range(n):
            store(values, n, i, law(model, load_state(given, n, i), y, step))
        return 1

    return loop


LOOPS = {
    "draw": _draw,
    "simulate": _simulate,
    "propose": _propose,
    "density": _density,
    "density_at": _density_at,
    "all_pairs": _all_pairs,
    "peak": _peak,
    "fields": _fields,
}


def compile_loop(
    loop: Callable,
    model: RecordType,
    method: Callable,
    *,
    label: str,
    built_in: str,
    variant: tuple,
    blame: Callable[[Exception], Callable] | None = None,
) -> CFunc:
    """Compile a loop over a model's method, or load it from disk.

    Its code must be fixed by the model's type, the label, the source file that it was `built_in`
    and the types in `variant`. A failure names `method`, unless `blame` finds another.
    """
    name = f"model.{digest(model.cls.__qualname__, method.__code__.co_filename)}.{label}"
    sources = source_stamp(built_in), source_stamp(loop.__code__.co_filename)
    stamp, types_key = digest(model.fingerprint, sources), digest(*map(str, variant))
    loop.__qualname__ = f"loop_{digest(name, stamp, types_key)}"  # symbols are shared process-wide
    compiled: Any = CFunc(loop, (_ARGUMENTS, types.int64), {}, dict(OPTIONS), ModelCompiler)
    compiled._cache = open_cache(loop, name, stamp, types_key)
    try:
        compiled.compile()
    except Exception as error:  # for some of what it cannot compile, Numba only fails an assertion
        raise from_compiler(blame(error) if blame else method, error) from None
    return compiled


@intrinsic
def _call(typing: Any, address: Any, arrays: Any, n: Any, key: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        members = zip(arrays, cgutils.unpack_tuple(builder, args[1]), strict=True)
        data = [context.make_array(kind)(context, builder, array).data for kind, array in members]
        kind = ir.FunctionType(args[2].type, [value.type for value in (*data, *args[2:])])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), [*data, *args[2:]])

    if not all(array.layout == "C" and array.dtype == types.float64 for array in arrays):
        return None
    return types.int64(types.int64, arrays, types.int64, types.int64), emit


@kernel
def run(
    address: int,
    parameters: np.ndarray,
    step: np.ndarray,
    given: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
    key: int,
) -> None:
    """Run the loop at `address` over `len(out)` particles."""
    if not _call(address, (parameters, step, given, values, out), len(out), key):
        raise LoopFailure
