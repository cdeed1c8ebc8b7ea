"""Machine operations that Python cannot spell. All but `where` are for compiled code only."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, type_callable


def where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """A choice between two numbers, with no branch.

    LLVM lifts a term that all particles share out of their loop only if it has no branch. Left
    inside, it is slow to run, and a deep one can take the vectoriser minutes to compile.
    """
    if hasattr(condition, "select"):  # a symbol in an `unrolled` function
        return condition.select(chosen, otherwise)
    return chosen if condition else otherwise


where.compilable = True  # type: ignore[attr-defined]


@type_callable(where)
def _type_where(typing: Any) -> Any:
    return lambda condition, chosen, otherwise: typing.unify_types(chosen, otherwise)


@lower_builtin(where, types.Any, types.Any, types.Any)
def _emit_where(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    wanted = types.boolean, signature.return_type, signature.return_type
    casts = zip(args, signature.args, wanted, strict=True)
    return builder.select(*(context.cast(builder, *cast) for cast in casts))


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
