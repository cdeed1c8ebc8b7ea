"""Machine operations that Python cannot spell. Compiled code only."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic
def to_bits(typing: Any, x: Any) -> Any:
    """The bits of a float, as a signed integer of its width."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], ir.IntType(x.bitwidth))

    return types.Integer.from_bitwidth(x.bitwidth)(x), emit


@intrinsic
def from_bits(typing: Any, bits: Any, like: Any) -> Any:
    """The float of the same type as `like` that has these low bits."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], args[1].type)

    return like(types.Integer.from_bitwidth(like.bitwidth), like), emit


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c with one rounding, in the type of `a`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fma(*args)

    return a(a, a, a), emit


@intrinsic
def polynomial(typing: Any, x: Any, coefficients: Any) -> Any:
    """The sum of coefficients[k] * x**k by Horner's rule, in the type of `x`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = builder.extract_value(args[1], len(coefficients) - 1)
        for power in reversed(range(len(coefficients) - 1)):
            term = builder.extract_value(args[1], power)
            product = builder.fmul(total, args[0], flags=["contract"])
            total = builder.fadd(product, term, flags=["contract"])
        return total

    return x(x, types.UniTuple(x, len(coefficients))), emit
