"""Sixteen float32 particles as one value, for kernels whose inner loops LLVM will not vectorise.

A Kalman step is a nest of short loops around the loop over particles. Written on lanes, it reads
as it would for one particle, and each operation is a vector instruction. Compiled code only.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from streamsmc.math.compiling import INLINE_OPTIONS, inline

WIDTH = 16
_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)
_PLACE = ir.LiteralStructType([ir.FloatType().as_pointer(), ir.IntType(64)])
_LN2 = math.log(2)


class _Machine(types.Type):
    """A type that is one LLVM value."""


_LANES, _COLUMN = _Machine("streamsmc.Lanes"), _Machine("streamsmc.Column")


@register_model(_Machine)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS if kind == _LANES else _PLACE)


def padded(count: int) -> int:
    """`count` rounded up to a multiple of `WIDTH`."""
    return -(-count // WIDTH) * WIDTH


@intrinsic
def column(typing: Any, table: Any, first: Any) -> Any:
    """Particles `first` to `first + 15` of a float32 array [row, particle], which must outlive it.

    `column[row]` reads or writes lanes, unchecked. `column + k` starts k rows further down.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(table)(context, builder, args[0])
        place = builder.insert_value(_PLACE(None), builder.gep(array.data, [args[1]]), 0)
        return builder.insert_value(place, builder.extract_value(array.shape, 1), 1)

    fits = (table.dtype, table.ndim, table.layout) == (types.float32, 2, "C")
    return (_COLUMN(table, types.int64), emit) if fits else None


@intrinsic
def lanes(typing: Any, x: Any) -> Any:
    """A number in every lane."""
    return _LANES(x), lambda context, builder, _, args: _spread(context, builder, args[0], x)


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    single = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(None), single, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS(None))


def _row(builder: Any, place: Any, row: Any) -> Any:
    start, stride = builder.extract_value(place, 0), builder.extract_value(place, 1)
    return builder.gep(start, [builder.mul(row, stride)])


def _vector(builder: Any, place: Any, row: Any) -> Any:
    return builder.bitcast(_row(builder, place, row), _FLOATS.as_pointer())


@intrinsic
def _load(typing: Any, place: Any, row: Any) -> Any:
    return _LANES(place, types.int64), lambda _, b, __, args: b.load(_vector(b, *args), align=4)


@intrinsic
def _store(typing: Any, place: Any, row: Any, x: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(_spread(context, builder, args[2], x), _vector(builder, *args[:2]), align=4)

    return types.none(place, types.int64, x), emit


@intrinsic
def _skip(typing: Any, place: Any, rows: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.insert_value(args[0], _row(builder, *args), 0)

    return _COLUMN(place, types.int64), emit


def _binary(build: Callable) -> Any:
    """An operation on two lanes, or lanes and a number, from `build(builder, a, b)`."""

    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            left, right = (
                _spread(context, builder, args[0], a),
                _spread(context, builder, args[1], b),
            )
            return build(builder, left, right)

        return _LANES(a, b), emit

    return apply


def _arithmetic(instruction: str, *operators: Any) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))
    for symbol in operators:
        overload(symbol, jit_options=INLINE_OPTIONS)(
            lambda a, b: (lambda a, b: apply(a, b)) if _LANES in (a, b) else None
        )


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)


@overload(operator.getitem, jit_options=INLINE_OPTIONS)
def _get(place, row):  # type: ignore[no-untyped-def]
    return (lambda place, row: _load(place, row)) if place == _COLUMN else None


@overload(operator.setitem, jit_options=INLINE_OPTIONS)
def _set(place, row, x):  # type: ignore[no-untyped-def]
    return (lambda place, row, x: _store(place, row, x)) if place == _COLUMN else None


@overload(operator.add, jit_options=INLINE_OPTIONS)
def _below(place, rows):  # type: ignore[no-untyped-def]
    return (lambda place, rows: _skip(place, rows)) if place == _COLUMN else None


def _round(builder: Any, x: Any, _: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS])
    rint = cgutils.get_or_insert_function(builder.module, kind, f"llvm.rint.v{WIDTH}f32")
    return builder.call(rint, [x])


def _scale(builder: Any, x: Any, power: Any) -> Any:
    """x * 2**power, by adding to the exponent's bits."""
    shifted = builder.shl(builder.fptosi(power, _INTEGERS), _INTEGERS([23] * WIDTH))
    return builder.bitcast(builder.add(builder.bitcast(x, _INTEGERS), shifted), _FLOATS)


def _power(builder: Any, x: Any, base: Any) -> Any:
    """floor(log2(x / base)), by subtracting the bits."""
    gap = builder.sub(builder.bitcast(x, _INTEGERS), builder.bitcast(base, _INTEGERS))
    return builder.sitofp(builder.ashr(gap, _INTEGERS([23] * WIDTH)), _FLOATS)


# Both give their second argument when the first is NaN.
at_least = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
at_most = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_rounded, _times_two_to, _doublings_above = _binary(_round), _binary(_scale), _binary(_power)


@inline
def exp_lanes(x: Any) -> Any:
    """e**x for |x| < 80."""
    power = _rounded(x * (1 / _LN2), 0)
    r = x - power * _LN2
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720))))))
    return _times_two_to(series, power)


@inline
def log_lanes(x: Any) -> Any:
    """The logarithm of positive, finite numbers."""
    power = _doublings_above(x, 0.5**0.5)
    mantissa = _times_two_to(x, 0 - power)
    r = (mantissa - 1) / (mantissa + 1)
    square = r * r
    return power * _LN2 + r * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))
