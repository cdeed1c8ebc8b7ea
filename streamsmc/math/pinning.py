"""Tuples of arrays and numbers that a kernel reaches by address.

To pass such a tuple from Python costs microseconds for each array in it. A `Pin` pays that once,
so that one call of a kernel can work through thousands of them.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from streamsmc.math.compiling import brief_kernel


class Pin:
    """`address` is good for as long as this object lives. It keeps the arrays alive too."""

    __slots__ = ("_memory", "address", "value")

    def __init__(self, value: tuple) -> None:
        self.value = value
        self._memory, self.address = _pin(value)


@brief_kernel
def _pin(value: tuple) -> tuple[np.ndarray, int]:
    memory = np.empty(_size_of(value), np.uint8)
    _store(value, memory.ctypes.data)
    return memory, memory.ctypes.data


@intrinsic
def pinned(typing: Any, example: Any, address: Any) -> Any:
    """In a kernel, the value of a `Pin`. Nothing checks that `example` has, or is, its type."""
    kind = getattr(example, "instance_type", example)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.inttoptr(args[1], context.get_value_type(kind).as_pointer()))

    return kind(example, address), emit


@intrinsic
def _size_of(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_constant(types.int64, context.get_abi_sizeof(args[0].type))

    return types.int64(value), emit


@intrinsic
def _store(typing: Any, value: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        borrowed = _borrowed(context, builder, value, args[0])
        builder.store(borrowed, builder.inttoptr(args[1], borrowed.type.as_pointer()))

    return types.none(value, address), emit


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """The value with no reference counts: Numba's own end with the call that brought it."""
    if isinstance(kind, types.Array):
        for name in ("meminfo", "parent"):
            place = context.data_model_manager[kind].get_field_position(name)
            null = cgutils.get_null_value(value.type.elements[place])
            value = builder.insert_value(value, null, place)
    elif isinstance(kind, types.BaseTuple):
        for place, member in enumerate(kind):
            item = _borrowed(context, builder, member, builder.extract_value(value, place))
            value = builder.insert_value(value, item, place)
    elif context.data_model_manager[kind].contains_nrt_meminfo():
        raise TypeError(f"a {kind} cannot be pinned; use arrays, numbers and tuples of them")
    return value
