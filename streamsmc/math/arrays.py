"""Array operations that Numba's own versions do slowly."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from streamsmc.math.compiling import kernel

_LANES, _BYTES = 16, 64


@kernel
def assign(target: np.ndarray, source: np.ndarray) -> None:
    """`target[:] = source` for contiguous arrays. Slice assignment takes seconds to compile."""
    for i in range(source.size):
        target.flat[i] = source.flat[i]


@intrinsic
def borrow(typing: Any, value: Any) -> Any:
    """Return arrays, or tuples of them, as views that have no reference count.

    Numba updates an array's count atomically each time that it is passed on, which is slow in an
    inner loop. The originals must outlive the views, so borrow only a kernel's arguments.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def strip(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.Array):
                array = context.make_array(kind)(context, builder, value)
                array.meminfo = cgutils.get_null_value(array.meminfo.type)
                return array._getvalue()
            for i, part in enumerate(kind if isinstance(kind, types.BaseTuple) else ()):
                value = builder.insert_value(value, strip(part, builder.extract_value(value, i)), i)
            return value

        return strip(value, args[0])

    return value(value), emit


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
def rotate(flat: np.ndarray, rows: int, width: int) -> np.ndarray:
    """Roll each row of a table left by one, and return the buffer in which it now starts.

    `flat` begins with the table [rows, width], and needs a spare entry after it for each call. Only
    one entry of each row is moved: the table slides one place along the buffer.
    """
    for row in range(rows, 0, -1):
        flat[row * width] = flat[(row - 1) * width]
    return flat[1:]


@kernel
def running_maximum(values: np.ndarray) -> None:
    """Replace each uint32 by the greatest up to it, sixteen at a time.

    LLVM would turn the plain loop into branches that cannot be predicted.
    """
    latest, whole = np.uint32(0), len(values) // _LANES * _LANES
    for start in range(0, whole, _LANES):
        latest = _scan_lanes(values, start, latest)
    for i in range(whole, len(values)):
        latest = values[i] = max(latest, values[i])


@intrinsic
def _scan_lanes(typing: Any, values: Any, start: Any, latest: Any) -> Any:
    """The running maximum of sixteen values, from `latest` on. Returns the last.

    The vector is compared with itself shifted by 1, 2, 4 and 8 lanes.
    """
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


@kernel
def find_all(values: np.ndarray, wanted: int, places: np.ndarray) -> int:
    """Write into `places` the indices at which a uint8 array equals `wanted`, and count them.

    It compares 64 bytes at a time, so it is quick where matches are few.
    """
    count, whole = 0, len(values) // _BYTES * _BYTES
    for start in range(0, whole, _BYTES):
        found = _matches(values, start, wanted)
        while found:
            places[count] = start + np.int64(trailing_zeros(found))
            count, found = count + 1, found & (found - 1)
    for i in range(whole, len(values)):
        if values[i] == wanted:
            places[count] = i
            count += 1
    return count


@intrinsic
def _matches(typing: Any, values: Any, start: Any, wanted: Any) -> Any:
    """A mask whose bit k says whether values[start + k] equals `wanted`, for k under 64."""
    vector, word = ir.VectorType(ir.IntType(8), _BYTES), ir.IntType(32)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(values)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer())
        first = builder.insert_element(vector(None), args[2], word(0))
        spread = builder.shuffle_vector(first, first, ir.VectorType(word, _BYTES)(None))
        equal = builder.icmp_unsigned("==", builder.load(address, align=1), spread)
        return builder.bitcast(equal, ir.IntType(_BYTES))

    return types.int64(types.uint8[::1], types.int64, types.uint8), emit
