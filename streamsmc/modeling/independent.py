"""A distribution of one number, given arrays: `Normal(means, std)` is many independent ones.

In plain Python it stays a `Normal` that holds arrays, and `expanded` makes a tuple of it. Compiled
code gets an `Independent` from the constructor, whose methods loop over the components.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import wraps
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic

from streamsmc.math.compiling import compiled_as
from streamsmc.modeling.errors import ModelError
from streamsmc.modeling.records import RecordType, is_record, record_kind

MOST_COMPONENTS = 400
Scalar = Any  # as a field's annotation: a distribution of one number


@dataclass(frozen=True)
class Independent:
    law: Any

    def draw(self, rng: Any) -> np.ndarray:
        return np.array([component(self.law, i).draw(rng) for i in range(length(self.law))])

    def log_density(self, value: Any) -> float:
        """The density of the components that are not NaN."""
        if len(value) != length(self.law):
            raise ValueError("an array has changed its length")
        total = 0.0
        for i in range(len(value)):
            if value[i] == value[i]:
                total += component(self.law, i).log_density(value[i])
        return total

    def mode(self) -> np.ndarray:
        return np.array([component(self.law, i).mode() for i in range(length(self.law))])


def takes_numbers(cls: type) -> bool:
    """Whether a class says that each of its fields is one number, or the law of one."""
    return all(field.type in (float, int, "float", "int", "Scalar") for field in fields(cls))


def holds_arrays(law: Any) -> bool:
    return is_record(law) and takes_numbers(type(law)) and any(True for _ in _arrays(law))


def drawing_each(draw: Callable) -> Callable:
    """For plain Python, a `draw` method that takes fields which are arrays too."""

    @wraps(draw)
    def each(self: Any, rng: Any) -> Any:
        return Independent(self).draw(rng) if holds_arrays(self) else draw(self, rng)

    each.to_compile = draw  # type: ignore[attr-defined]
    return each


def expanded(law: Any) -> Any:
    """The same law with a tuple of components in place of each that holds arrays, or is one."""
    if isinstance(law, np.ndarray):
        require_few(law.size)
        return tuple(law.ravel().tolist())
    return _expanded(law) if not isinstance(law, tuple) else tuple(map(expanded, law))


def _expanded(law: Any) -> Any:
    if holds_arrays(law):
        return tuple(component(law, i) for i in range(length(law)))
    if isinstance(law, tuple) and any(map(is_record, law)):
        return tuple(map(_expanded, law))
    if not is_record(law):
        return law
    parts = {field.name: getattr(law, field.name) for field in fields(law)}
    changed = {name: new for name, old in parts.items() if (new := _expanded(old)) is not old}
    return replace(law, **changed) if changed else law


def require_few(count: int) -> None:
    if count > MOST_COMPONENTS:
        raise ModelError(f"gives {count:,} components; the most is {MOST_COMPONENTS}")


def length(law: Any) -> int:
    shapes = {array.shape for array in _arrays(law)}
    if len(shapes) > 1 or len(next(iter(shapes))) != 1:
        found = " and ".join(map(str, sorted(shapes)))
        wanted = "they must have one axis, of one length, as ravel() gives"
        raise ModelError(f"{type(law).__name__} has arrays of the shape {found}; {wanted}")
    require_few(count := shapes.pop()[0])
    return count


def component(law: Any, i: int) -> Any:
    if isinstance(law, np.ndarray):
        return np.float64(law[i])
    if not holds_arrays(law):
        return law
    return type(law)(*(component(getattr(law, field.name), i) for field in fields(law)))


def _arrays(law: Any) -> Iterator[np.ndarray]:
    for field in fields(law):
        if isinstance(value := getattr(law, field.name), np.ndarray):
            yield value
        elif holds_arrays(value):
            yield from _arrays(value)


def is_independent(kind: Any) -> bool:
    return isinstance(kind, RecordType) and kind.cls is Independent


@intrinsic
def independent_if_arrays(typing: Any, law: Any) -> Any:
    parts = law.fields.values() if takes_numbers(law.cls) else ()
    if any(isinstance(part, types.Array) and part.ndim != 1 for part in parts):
        raise TypingError(f"{law.cls.__name__} takes numbers, or arrays with one axis")
    many = any(isinstance(part, types.Array) or is_independent(part) for part in parts)
    kind = record_kind(Independent)({"law": law}) if many else law

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = cgutils.make_anonymous_struct(builder, args) if many else args[0]
        return impl_ret_borrowed(context, builder, kind, value)

    return kind(law), emit


def component_type(kind: Any) -> Any:
    """Of one component of the law that an `Independent` holds."""

    def single(part: Any) -> Any:
        if is_independent(part):
            return component_type(part.fields["law"])
        return types.float64 if isinstance(part, types.Array) else part

    return type(kind)({name: single(part) for name, part in kind.fields.items()})


def emit_component(context: Any, builder: Any, kind: Any, law: Any, i: Any) -> Any:
    found = context.get_constant_undef(component_type(kind))
    for place, part in enumerate(kind.fields.values()):
        value = builder.extract_value(law, place)
        if is_independent(part):
            inner = builder.extract_value(value, 0)
            value = emit_component(context, builder, part.fields["law"], inner, i)
        elif isinstance(part, types.Array):
            value = emit_entry(context, builder, part, value, [i])
        found = builder.insert_value(found, value, place)
    return found


def emit_entry(context: Any, builder: Any, kind: Any, value: Any, indices: Any) -> Any:
    """An array's entry, as a float."""
    array = context.make_array(kind)(context, builder, value)
    pointer = cgutils.get_item_pointer(context, builder, kind, array, indices)
    entry = context.unpack_value(builder, kind.dtype, pointer)
    return context.cast(builder, entry, kind.dtype, types.float64)


def emit_length(context: Any, builder: Any, kind: Any, law: Any) -> Any:
    """The length that a law's arrays share. If they differ, the compiled code raises."""
    lengths = []
    for place, part in enumerate(kind.fields.values()):
        value = builder.extract_value(law, place)
        if is_independent(part):
            inner = builder.extract_value(value, 0)
            lengths.append(emit_length(context, builder, part.fields["law"], inner))
        elif isinstance(part, types.Array):
            lengths.append(context.make_array(part)(context, builder, value).nitems)
    for other in lengths[1:]:
        emit_same_length(context, builder, lengths[0], other)
    return lengths[0]


def emit_same_length(context: Any, builder: Any, first: Any, second: Any) -> None:
    with cgutils.if_unlikely(builder, builder.icmp_signed("!=", first, second)):
        context.call_conv.return_user_exc(builder, ValueError, ("an array has changed its length",))


@intrinsic
def _length(typing: Any, law: Any) -> Any:
    return types.int64(law), lambda context, builder, _, args: emit_length(
        context, builder, law, *args
    )


@intrinsic
def _component(typing: Any, law: Any, i: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        found = emit_component(context, builder, law, *args)
        return impl_ret_borrowed(context, builder, signature.return_type, found)

    return component_type(law)(law, types.int64), emit


compiled_as(length, lambda law: lambda law: _length(law))
compiled_as(component, lambda law, i: lambda law, i: _component(law, i))
