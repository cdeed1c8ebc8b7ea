"""Small matrix algebra, written with NumPy and compiled to straight-line code.

A loop over particles vectorises only if its body has no loops of its own. An `unrolled` function
is run once while compiling, on arrays of symbols that record each operation as an instruction.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.errors import TypingError
from numba.extending import intrinsic

from streamsmc.math import elementary
from streamsmc.math.compiling import compiled_as


def unrolled(function: Callable) -> Any:
    """Make a function of numbers and nested tuples out of one written for NumPy arrays.

    It may use arithmetic, `@`, comparisons, `where`, `sqrt`, `log` and `exp`, and may loop over
    shapes, but cannot branch on a value. Arrays and lists that it returns become tuples.
    """

    @wraps(function)
    def plain(*args: Any) -> Any:
        with np.errstate(all="ignore"):
            return _tuples(function(*(np.array(arg, float)[()] for arg in args)), float)

    @intrinsic
    def traced(typing: Any, args: Any) -> Any:
        try:
            example = plain(*map(_example, args))
        except ValueError as error:
            raise TypingError(f"{function.__name__}: {error}") from None
        result = typing.resolve_value_type(example)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            symbols = _unpack(context, builder, args, values[0])
            found = function(*(np.array(symbol, object)[()] for symbol in symbols))
            return _pack(context, builder, result, _tuples(found, _instruction))

        return result(args), emit

    return compiled_as(plain, lambda *_: lambda *args: traced(args))


def _arithmetic(name: str, swapped: bool = False) -> Callable:
    def apply(self: "_Symbol", other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        operands = (self.value, _instruction(other))[:: -1 if swapped else 1]
        return self.derive(getattr(self.builder, name)(*operands))

    return apply


def _comparison(operator: str) -> Callable:
    return lambda self, other: self.derive(
        self.builder.fcmp_ordered(operator, self.value, _instruction(other))
    )


def _call(function: Callable) -> Callable:
    def apply(self: "_Symbol") -> "_Symbol":
        typing = self.context.typing_context
        kind = typing.resolve_value_type(function)
        signature = kind.get_call_type(typing, (types.float64,), {})
        return self.derive(self.context.get_function(kind, signature)(self.builder, [self.value]))

    return apply


class _Symbol:
    """A float64, or the result of a comparison, in the function being compiled."""

    def __init__(self, context: Any, builder: Any, value: Any) -> None:
        self.context, self.builder, self.value = context, builder, value

    def derive(self, value: Any) -> "_Symbol":
        return _Symbol(self.context, self.builder, value)

    def select(self, chosen: Any, otherwise: Any) -> "_Symbol":
        options = _instruction(chosen), _instruction(otherwise)
        return self.derive(self.builder.select(self.value, *options))

    def __neg__(self) -> "_Symbol":
        return self.derive(self.builder.fneg(self.value))

    def __bool__(self) -> bool:
        raise TypeError("an unrolled function cannot branch on a value; use where()")

    __add__ = __radd__ = _arithmetic("fadd")
    __mul__ = __rmul__ = _arithmetic("fmul")
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", swapped=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", swapped=True)
    __lt__, __le__, __gt__, __ge__, __eq__ = map(_comparison, ["<", "<=", ">", ">=", "=="])
    __and__, __or__ = _arithmetic("and_"), _arithmetic("or_")
    # NumPy's functions look these up on objects.
    sqrt, log, exp = map(_call, [elementary.sqrt, elementary.log, elementary.exp])


def _instruction(number: Any) -> Any:
    return number.value if isinstance(number, _Symbol) else ir.DoubleType()(float(number))


def _tuples(value: Any, convert: Callable) -> Any:
    if isinstance(value, tuple | list | np.ndarray):
        return tuple(_tuples(part, convert) for part in value)
    return convert(value)


def _example(kind: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        return [_example(part) for part in kind]
    if isinstance(kind, types.Number | types.Boolean):
        return 1.0
    raise TypingError(f"vectors and matrices must be tuples or parameters, not {kind}")


def _unpack(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        parts = enumerate(kind)
        return [_unpack(context, builder, k, builder.extract_value(value, i)) for i, k in parts]
    return _Symbol(context, builder, context.cast(builder, value, kind, types.float64))


def _pack(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        parts = [_pack(context, builder, *pair) for pair in zip(kind, value, strict=True)]
        return context.make_tuple(builder, kind, parts)
    return value
