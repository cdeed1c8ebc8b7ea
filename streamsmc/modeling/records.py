"""Frozen dataclasses that compiled code can build, read, and call methods on.

Models, distributions and `Step` are all records. In compiled code a record is a plain struct and
its methods are inlined, so it leaves no trace in a loop over particles.
"""

import dataclasses
from collections.abc import Callable, Iterable
from functools import wraps
from itertools import islice, repeat
from typing import Any

import numpy as np
from numba import types
from numba.core.errors import TypingError
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    overload,
    overload_attribute,
    overload_method,
    register_model,
)

from streamsmc.math.cache import digest
from streamsmc.modeling.functions import USER_OPTIONS, fingerprint, methods, portable

_OVERLOAD: dict[str, Any] = {"jit_options": USER_OPTIONS, "strict": False}
_KINDS: dict[type, type] = {}
MOST_IN_TUPLES = 4096  # numbers in a parameter. One with more is always an array of floats


class Block(types.Type):
    """An array of a known shape, as it is loaded. The code that then runs sees a plain `array`."""

    def __init__(self, example: np.ndarray, is_parameter: bool) -> None:
        kinds = {"i": types.int64, "u": types.int64, "b": types.boolean}
        dtype = kinds.get(example.dtype.kind) if example.size <= MOST_IN_TUPLES else None
        self.shape, self.is_parameter = example.shape, is_parameter
        self.array = types.Array(dtype or types.float64, example.ndim, "C", readonly=is_parameter)
        super().__init__(f"{self.array}{self.shape}")


def running_type(kind: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        return types.BaseTuple.from_types([running_type(part) for part in kind])
    return kind.array if isinstance(kind, Block) else kind


class RecordType(types.Type):
    """The Numba type of a record. Each class gets a subclass, which carries its methods."""

    cls: type

    def __init__(self, fields: dict[str, Any]) -> None:
        self.layout, self.fields = fields, {name: running_type(fields[name]) for name in fields}
        self.fingerprint = fingerprint(self.cls)
        layout = [(name, str(kind)) for name, kind in fields.items()]
        super().__init__(f"{self.cls.__name__}[{digest(self.fingerprint, layout)}]")


class _RecordModel(models.StructModel):
    def __init__(self, manager: Any, kind: RecordType) -> None:
        super().__init__(manager, kind, list(kind.fields.items()))


@infer_getattr
class _Fields(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, kind: RecordType, name: str) -> Any:
        return kind.fields.get(name)


@lower_getattr_generic(RecordType)
def _get_field(context: Any, builder: Any, kind: RecordType, value: Any, name: str) -> Any:
    field = builder.extract_value(value, list(kind.fields).index(name))
    return impl_ret_borrowed(context, builder, kind.fields[name], field)


def record_kind(cls: type) -> type:
    """The `RecordType` subclass for a dataclass, registered with Numba on first use."""
    if cls not in _KINDS:
        kind = _KINDS[cls] = type(f"{cls.__name__}Type", (RecordType,), {"cls": cls})
        register_model(kind)(_RecordModel)
        for name, member in methods(cls).items():
            if isinstance(member, property):
                overload_attribute(kind, name, **_OVERLOAD)(_chooser(member.fget))
            elif isinstance(member, staticmethod):
                overload_method(kind, name, **_OVERLOAD)(_static_chooser(member.__func__))
            else:
                overload_method(kind, name, **_OVERLOAD)(_chooser(member))
    return _KINDS[cls]


def _chooser(method: Any) -> Callable:
    return wraps(method)(lambda *_, **__: portable(method))


def _static_chooser(function: Callable) -> Callable:
    def method(self: Any, *args: Any) -> Any:
        return function(*args)

    return _chooser(method)


def allow_construction(cls: type, convert: Callable | None = None, finish: Any = None) -> None:
    """Let compiled code call the class. Its numbers become floats, so that branches agree.

    `convert` may give the fields other types instead, and `finish` may replace the new record.
    """

    @intrinsic
    def build(typing: Any, values: Any) -> Any:
        fields = dict(zip(names, map(convert or _as_floats, values), strict=True))
        kind = record_kind(cls)(fields)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            record = context.get_constant_undef(kind)
            for i, (given, wanted) in enumerate(zip(values, fields.values(), strict=True)):
                value = context.cast(builder, builder.extract_value(args[0], i), given, wanted)
                record = builder.insert_value(record, value, i)
            return impl_ret_borrowed(context, builder, kind, record)

        return kind(values), emit

    names = [field.name for field in dataclasses.fields(cls)]
    arguments = "".join(f"{name}, " for name in names)
    # Numba matches keywords against a real signature, which only source text can give.
    body = f"_finish(_build(({arguments})))" if finish else f"_build(({arguments}))"
    construct = eval(f"lambda {arguments}: {body}", {"_build": build, "_finish": finish})
    construct.__defaults__ = cls.__init__.__defaults__  # type: ignore[misc]
    overload(cls, **_OVERLOAD)(wraps(construct)(lambda *_, **__: construct))


def _as_floats(kind: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        return types.BaseTuple.from_types([_as_floats(part) for part in kind])
    if isinstance(kind, types.Number | types.Boolean):
        return types.float64
    if isinstance(kind, RecordType):
        return kind
    if isinstance(kind, types.Array):
        return types.Array(kind.dtype, kind.ndim, "A", readonly=True)
    raise TypingError(f"a distribution takes numbers, tuples and arrays, not {kind}")


def is_record(value: Any) -> bool:
    return dataclasses.is_dataclass(value) and not isinstance(value, type)


def is_numeric(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(is_numeric, value))
    if is_record(value):
        return True
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "fiub" and value.ndim > 0
    return isinstance(value, int | float | np.integer | np.floating | np.bool_)


def numeric_fields(record: Any) -> dict[str, Any]:
    """What compiled code can read of a record: its numeric fields and class constants."""
    members: dict[str, Any] = {}
    for owner in (*type(record).__mro__[-2::-1], record):
        members |= getattr(owner, "__dict__", {})
    names = [field.name for field in dataclasses.fields(record)]
    names += sorted(name for name in members if name[:2] != "__" and name not in names)
    return {name: members[name] for name in names if is_numeric(members[name])}


def has_arrays(value: Any) -> bool:
    if is_record(value):
        value = tuple(numeric_fields(value).values())
    return (
        any(map(has_arrays, value)) if isinstance(value, tuple) else isinstance(value, np.ndarray)
    )


def type_of(value: Any, is_parameter: bool = False) -> Any:
    """The Numba type of a number, an array, a record, or nested tuples of them."""
    if isinstance(value, tuple):
        return types.BaseTuple.from_types([type_of(part, is_parameter) for part in value])
    if isinstance(value, np.ndarray):
        return Block(value, is_parameter)
    if is_record(value):
        fields = {name: type_of(part, True) for name, part in numeric_fields(value).items()}
        return record_kind(type(value))(fields)
    if isinstance(value, bool | np.bool_):
        return types.boolean
    return types.int64 if isinstance(value, int | np.integer) else types.float64


def flatten(value: Any) -> list[Any]:
    """The numbers in a value, in the order that compiled code loads and stores them."""
    if is_record(value):
        value = tuple(numeric_fields(value).values())
    if isinstance(value, tuple):
        return [number for part in value for number in flatten(part)]
    return value.ravel().tolist() if isinstance(value, np.ndarray) else [value]


def numbers_of(value: Any) -> np.ndarray:
    """`flatten` as an array of floats, without making a list of a large table."""
    if is_record(value):
        return np.concatenate([[], *map(numbers_of, numeric_fields(value).values())])
    return np.asarray(value if isinstance(value, np.ndarray) else flatten(value), float).ravel()


def shaped_like(example: Any, numbers: Iterable[Any]) -> Any:
    """The inverse of `flatten`: the numbers in tuples and arrays like the example's."""
    rest = iter(numbers)
    if isinstance(example, tuple):
        return tuple(shaped_like(part, rest) for part in example)
    if isinstance(example, np.ndarray):
        return np.array(list(islice(rest, example.size))).reshape(example.shape)
    return next(rest)


def zeros_like(value: Any) -> Any:
    """Floats nested as the value's numbers are, for the type in which a density takes it."""
    return shaped_like(value, repeat(0.0))
