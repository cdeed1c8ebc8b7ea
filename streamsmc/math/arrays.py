"""Array operations that Numba's own versions do slowly."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from streamsmc.math.compiling import kernel

_LANES = 16


@kernel
def assign(target: np.ndarray, source: np.ndarray) -> None:
    """`target[:] = source` for contiguous arrays. Slice assignment takes seconds to compile."""
    for i in range(source.size):
        target.flat[i] = source.flat[i]


@intrinsic
def borrow(typing: Any, arrays: Any) -> Any:
    """A tuple of arrays without their costly reference counts. The originals must stay alive."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        borrowed = args[0]
        for i, kind in enumerate(arrays):
            array = context.make_array(kind)(context, builder, builder.extract_value(borrowed, i))
            array.meminfo = array.meminfo.type(None)
            borrowed = builder.insert_value(borrowed, array._getvalue(), i)
        return borrowed

    return arrays(arrays), emit


@intrinsic
def prefetch(typing: Any, values: Any) -> Any:
    """Start a contiguous array on its way into the cache, before it is read in a random order."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        array, word = context.make_array(values)(context, builder, args[0]), ir.IntType(32)
        start, size = builder.bitcast(array.data, cgutils.voidptr_t), array.nitems.type
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        length = builder.mul(array.nitems, array.itemsize)
        with cgutils.for_range_slice(builder, size(0), length, size(64)) as (offset, _):
            builder.call(fetch, [builder.gep(start, [offset]), word(0), word(2), word(1)])

    return types.none(values), emit


@kernel
def rotate(values: np.ndarray) -> None:
    """Move each entry one place down, in place, and the first to the end."""
    first = values[0]
    for i in range(len(values) - 1):
        values[i] = values[i + 1]
    values[-1] = first


@kernel
def running_maximum(values: np.ndarray) -> None:
    """In place, on uint32. LLVM turns the plain loop into unpredictable branches."""
    latest, whole = np.uint32(0), len(values) // _LANES * _LANES
    for start in range(0, whole, _LANES):
        latest = _scan_lanes(values, start, latest)
    for i in range(whole, len(values)):
        latest = values[i] = max(latest, values[i])


@intrinsic
def _scan_lanes(typing: Any, values: Any, start: Any, latest: Any) -> Any:
    """One vector, compared with itself shifted by 1, 2, 4 and 8 lanes."""
    word = ir.IntType(32)
    vector = ir.VectorType(word, _LANES)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def larger(a: Any, b: Any, order: list[int]) -> Any:
            b = builder.shuffle_vector(b, b, vector(order))
            return builder.select(builder.icmp_unsigned(">", a, b), a, b)

        data = context.make_array(values)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer())
        lanes = builder.load(address, align=4)
        for shift in (1, 2, 4, 8):
            lanes = larger(lanes, lanes, [max(lane - shift, 0) for lane in range(_LANES)])
        lanes = larger(lanes, builder.insert_element(vector(None), args[2], word(0)), [0] * _LANES)
        builder.store(lanes, address, align=4)
        return builder.extract_element(lanes, word(_LANES - 1))

    return types.uint32(types.uint32[::1], types.int64, types.uint32), emit
