"""Moving one particle between a float64 array `[component, particle]` and tuples or records."""

from collections.abc import Iterator
from itertools import count
from typing import Any

from numba import types
from numba.extending import intrinsic

from streamsmc.modeling.records import RecordType


def loader(kind: Any) -> Any:
    """A compiled `load(pointer, particles, particle)` that gives a value of this Numba type."""

    @intrinsic
    def load(typing: Any, pointer: Any, particles: Any, particle: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            def read(kind: Any) -> Any:
                if (parts := _parts(kind)) is None:
                    return context.cast(builder, builder.load(next(cells)), types.float64, kind)
                value = context.get_constant_undef(kind)
                for i, part in enumerate(parts):
                    value = builder.insert_value(value, read(part), i)
                return value

            cells = _cells(builder, *args)
            return read(kind)

        return kind(pointer, types.int64, types.int64), emit

    return load


@intrinsic
def store(typing: Any, pointer: Any, particles: Any, particle: Any, value: Any) -> Any:
    """Write the numbers in `value` down one particle's column."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        cells = _cells(builder, *args[:3])
        for number in floats_in(context, builder, value, args[3]):
            builder.store(number, next(cells))

    return types.none(pointer, types.int64, types.int64, value), emit


def floats_in(context: Any, builder: Any, kind: Any, value: Any) -> Iterator[Any]:
    """For an intrinsic: emits each number in a value of this Numba type, as a float."""
    if (parts := _parts(kind)) is None:
        yield context.cast(builder, value, kind, types.float64)
    for i, part in enumerate(parts or ()):
        yield from floats_in(context, builder, part, builder.extract_value(value, i))


def size_of(kind: Any) -> int:
    parts = _parts(kind)
    return 1 if parts is None else sum(map(size_of, parts))


def _parts(kind: Any) -> list[Any] | None:
    if isinstance(kind, RecordType):
        return list(kind.fields.values())
    return list(kind) if isinstance(kind, types.BaseTuple) else None


def _cells(builder: Any, pointer: Any, particles: Any, particle: Any) -> Iterator[Any]:
    for component in count():
        row = builder.gep(pointer, [builder.mul(particles, particles.type(component))], True)
        yield builder.gep(row, [particle], True)
