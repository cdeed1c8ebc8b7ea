"""Arrays of a few numbers. NumPy's own functions take seconds to compile for all their types."""

from functools import partial
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from streamsmc.math.compiling import inline

# Its code becomes part of its caller's, which saves optimising all that it calls once more.
spliced = numba.njit(inline="always")


@intrinsic(prefer_literal=True)
def zeros(typing: Any, shape: Any) -> Any:
    """An array of a constant size or shape, on the stack: it lasts until the function returns."""
    sizes = list(shape) if isinstance(shape, types.BaseTuple) else [shape]
    if not all(isinstance(size, types.IntegerLiteral) for size in sizes):
        return None
    sizes = [size.literal_value for size in sizes]
    kind, example = types.Array(types.float64, len(sizes), "C"), np.empty(sizes)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        constant = partial(context.get_constant, types.intp)
        data = cgutils.alloca_once(builder, context.get_value_type(types.float64), example.size)
        cgutils.memset(builder, data, constant(example.nbytes), 0)
        fields = {
            "data": data,
            "nitems": constant(example.size),
            "itemsize": constant(example.itemsize),
            "shape": cgutils.pack_array(builder, [*map(constant, example.shape)]),
            "strides": cgutils.pack_array(builder, [*map(constant, example.strides)]),
        }
        array, model = context.get_constant_null(kind), context.data_model_manager[kind]
        for name, value in fields.items():
            array = model.set(builder, array, value, name)
        return array

    return kind(shape), emit


@inline
def total(values: Any) -> float:
    found = 0.0
    for k in range(len(values)):
        found += values[k]
    return found


@inline
def argmax(values: Any) -> int:
    found = 0
    for k in range(1, len(values)):
        found = k if values[k] > values[found] else found
    return found
