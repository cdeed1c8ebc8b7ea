"""Moving one particle between a float64 array `[component, particle]` and a model's own values."""

import math
from collections.abc import Iterator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from streamsmc.modeling import independent
from streamsmc.modeling.records import Block, RecordType, running_type


def loader(kind: Any) -> Any:
    """A compiled `load(pointer, particles, particle)` that gives a value of this Numba type."""

    @intrinsic
    def load(typing: Any, pointer: Any, particles: Any, particle: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            def read(kind: Any, at: int) -> Any:
                if isinstance(kind, Block):
                    return _read_array(context, builder, kind, _cell(builder, args, at), args[1])
                if (parts := _parts(kind)) is None:
                    number = builder.load(_cell(builder, args, at))
                    return context.cast(builder, number, types.float64, kind)
                value = context.get_constant_undef(running_type(kind))
                for i, part in enumerate(parts):
                    value, at = builder.insert_value(value, read(part, at), i), at + size_of(part)
                return value

            return read(kind, 0)

        return running_type(kind)(pointer, types.int64, types.int64), emit

    return load


@intrinsic
def store(typing: Any, pointer: Any, particles: Any, particle: Any, value: Any) -> Any:
    """Write the numbers in `value`, which holds no array, down one particle's column."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for at, number in enumerate(floats_in(context, builder, value, args[3])):
            builder.store(number, _cell(builder, args, at))

    return None if _has_array(value) else (types.none(pointer, *[types.int64] * 2, value), emit)


def storer(size: int) -> Any:
    """A `store` that takes arrays too, in the order of `flatten(expanded(value))`.

    An array's length is known only as the code runs, which raises unless there are `size` numbers.
    """

    @intrinsic
    def store(typing: Any, pointer: Any, particles: Any, particle: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            whole = args[1].type
            cursor = cgutils.alloca_once_value(builder, whole(0))
            for number in floats_in(context, builder, value, args[3]):
                at = builder.load(cursor)
                with cgutils.if_likely(builder, builder.icmp_signed("<", at, whole(size))):
                    builder.store(number, _cell(builder, args, at))
                builder.store(builder.add(at, whole(1)), cursor)
            if _has_array(value):
                independent.emit_same_length(context, builder, builder.load(cursor), whole(size))

        return types.none(pointer, types.int64, types.int64, value), emit

    return store


def floats_in(context: Any, builder: Any, kind: Any, value: Any) -> Iterator[Any]:
    """For an intrinsic: emits each number in a value of this Numba type, as a float.

    An array's numbers are given once, while the builder is inside a loop over them.
    """
    if isinstance(kind, types.Array):
        shape = context.make_array(kind)(context, builder, value).shape
        with cgutils.loop_nest(builder, cgutils.unpack_tuple(builder, shape), cgutils.intp_t) as at:
            yield independent.emit_entry(context, builder, kind, value, at)
    elif independent.is_independent(kind):
        law = context, builder, kind.fields["law"], builder.extract_value(value, 0)
        with cgutils.for_range(builder, independent.emit_length(*law)) as loop:
            one = independent.emit_component(*law, loop.index)
            yield from floats_in(context, builder, independent.component_type(law[2]), one)
    elif (parts := _parts(kind)) is None:
        yield context.cast(builder, value, kind, types.float64)
    else:
        for i, part in enumerate(parts):
            yield from floats_in(context, builder, part, builder.extract_value(value, i))


def size_of(kind: Any) -> int:
    if isinstance(kind, Block):
        return math.prod(kind.shape)
    parts = _parts(kind)
    return 1 if parts is None else sum(map(size_of, parts))


def _read_array(context: Any, builder: Any, kind: Block, first: Any, stride: Any) -> Any:
    """A parameter's floats are read where they lie. Anything else is copied to the stack."""
    dtype, whole, data = kind.array.dtype, stride.type, first
    entry = context.get_data_type(dtype)
    if not (kind.is_parameter and dtype == types.float64):
        data = cgutils.alloca_once(builder, entry, size_of(kind))
        with cgutils.for_range(builder, whole(size_of(kind))) as loop:
            number = builder.load(builder.gep(first, [builder.mul(loop.index, stride)], True))
            number = context.cast(builder, number, types.float64, dtype)
            context.pack_value(builder, dtype, number, builder.gep(data, [loop.index], True))
    array, width = context.make_array(kind.array)(context, builder), context.get_abi_sizeof(entry)
    strides = [whole(width * math.prod(kind.shape[axis + 1 :])) for axis in range(kind.array.ndim)]
    shape = list(map(whole, kind.shape))
    populate_array(array, data, shape, strides, itemsize=whole(width), meminfo=None)
    return array._getvalue()


def _has_array(kind: Any) -> bool:
    return isinstance(kind, types.Array | Block) or any(map(_has_array, _parts(kind) or ()))


def _parts(kind: Any) -> list[Any] | None:
    if isinstance(kind, RecordType):
        return list(kind.layout.values())
    return list(kind) if isinstance(kind, types.BaseTuple) else None


def _cell(builder: Any, args: Any, component: Any) -> Any:
    pointer, particles, particle, *_ = args
    component = particles.type(component) if isinstance(component, int) else component
    row = builder.gep(pointer, [builder.mul(particles, component)], True)
    return builder.gep(row, [particle], True)
