"""exp, log, sin and their kin as branch-free polynomials.

A call to the C library stops LLVM from vectorising the loop around it; these do not. Each reduces
its argument to a short interval and sums a Taylor series there, to within a few units in the last
place. float32 stays float32, and other numbers become float64. `sin` and `cos` hold that accuracy
up to 1e14 (1e5 in float32); far beyond, they only stay within [-1, 1].
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from numba import types

from streamsmc.math.bits import fma, from_bits, polynomial, to_bits, where
from streamsmc.math.compiling import compiled_as, inline

_LN2 = Fraction("0.693147180559945309417232121458176568075500134360255254")
_HALF_PI = Fraction("1.570796326794896619231321691639751442098584699687552910")


def _elementary(reference: Callable) -> Callable[[Callable], Any]:
    """Pair NumPy's function with a builder that writes ours for one float type."""

    def define(build: Callable) -> Any:
        def function(*args: Any) -> Any:
            return reference(*args)

        def choose(*args: Any) -> Callable:
            if not all(isinstance(arg, types.Float | types.Integer) for arg in args):
                return lambda *args: reference(*args)
            return build(np.float32 if set(args) == {types.float32} else np.float64)

        function.__name__ = function.__qualname__ = build.__name__
        function.__doc__ = build.__doc__
        return compiled_as(function, choose)

    return define


def _split(value: Fraction, real: Any, count: int) -> tuple:
    """Floats of falling size that sum to `value`."""
    head = real(float(value))
    return (head, *_split(value - Fraction(float(head)), real, count - 1)) if count else ()


def _rounder(real: Any) -> Any:
    """Adding this rounds to a whole number, and leaves that number in the low bits."""
    return real(1.5 * 2.0 ** np.finfo(real).nmant)


@_elementary(np.sqrt)
def sqrt(real: Any) -> Callable:
    """The square root."""
    return lambda x: math.sqrt(real(x))


def _exponential(real: Any) -> Callable:
    """e**x as (e**r, k), where x = k ln(2) + r and |r| <= ln(2) / 2."""
    series = tuple(1 / math.factorial(k) for k in range(14 if real is np.float64 else 8))
    (high, low), rounder = _split(_LN2, real, 2), _rounder(real)

    @inline
    def parts(x: Any) -> Any:
        shifted = fma(x, 1 / math.log(2), rounder)
        k = shifted - rounder
        value = polynomial(fma(k, -low, fma(k, -high, x)), series)
        return value, to_bits(shifted) - to_bits(rounder)

    return parts


@_elementary(np.exp)
def exp(real: Any) -> Callable:
    """e**x."""
    info, parts = np.finfo(real), _exponential(real)
    mantissa, bias = info.nmant, info.maxexp - 1
    least = real((info.minexp - mantissa - 1) * math.log(2))
    most = real((info.maxexp + 1) * math.log(2))

    def compute(x: Any) -> Any:
        x = real(x)
        # Arithmetic that underflows is many times slower, so those lanes compute e**0 instead.
        value, k = parts(where(x < least, real(0), where(x > most, most, x)))
        # 2**k is applied in two halves, since it may itself be out of range.
        biased = np.uint64(k + 2 * bias)
        half = biased >> np.uint64(1)
        value *= from_bits(half << np.uint64(mantissa), x)
        value *= from_bits((biased - half) << np.uint64(mantissa), x)
        return where(x < least, real(0), value)

    return compute


@_elementary(np.exp)
def unchecked_exp(real: Any) -> Callable:
    """`exp`, only where that is a finite float of full precision."""
    mantissa, parts = np.finfo(real).nmant, _exponential(real)

    def compute(x: Any) -> Any:
        value, k = parts(real(x))
        return from_bits(to_bits(value) + (k << mantissa), value)

    return compute


def _logarithm(real: Any) -> Callable:
    """log(x) - shift ln(2), as (k - shift) ln(2) + 2 atanh((m - 1) / (m + 1)) for x = 2**k * m."""
    mantissa, whole = np.finfo(real).nmant, np.int64 if real is np.float64 else np.int32
    series = tuple(2 / (2 * k + 1) for k in range(10 if real is np.float64 else 5))

    @inline
    def shifted(x: Any, shift: Any) -> Any:
        bits = to_bits(x)
        k = whole(bits - to_bits(real(math.sqrt(0.5)))) >> mantissa
        m = from_bits(bits - (k << mantissa), x)
        ratio = (m - real(1)) / (m + real(1))
        power = real(np.int32(k)) - real(shift)
        return fma(power, math.log(2), ratio * polynomial(ratio * ratio, series))

    return shifted


@_elementary(np.log)
def log(real: Any) -> Callable:
    """The natural logarithm."""
    info, shifted = np.finfo(real), _logarithm(real)
    mantissa, tiny, boost = info.nmant, info.tiny, real(2.0**info.nmant)

    def compute(x: Any) -> Any:
        x = real(x)
        small = x < tiny
        value = shifted(x * where(small, boost, real(1)), where(small, real(mantissa), real(0)))
        value = where(x < real(np.inf), value, x)
        return where(x > real(0), value, where(x == real(0), real(-np.inf), real(np.nan)))

    return compute


@_elementary(np.log)
def unchecked_log(real: Any) -> Callable:
    """`log`, only of a positive, finite float of full precision."""
    shifted = _logarithm(real)
    return lambda x: shifted(real(x), 0)


def _sine(real: Any, quarter_turns: int) -> Callable:
    """sin(x + quarter_turns * pi / 2), from both series on [-pi / 4, pi / 4]."""
    rounder, terms = _rounder(real), 9 if real is np.float64 else 5
    odd = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(terms))
    even = tuple((-1) ** k / math.factorial(2 * k) for k in range(terms))
    high, middle, low = _split(_HALF_PI, real, 3)

    def compute(x: Any) -> Any:
        x = real(x)
        shifted = fma(x, 2 / math.pi, rounder)
        k = shifted - rounder
        r = fma(k, -low, fma(k, -middle, fma(k, -high, x)))
        r = where(abs(r) > real(1), real(0), r)
        quadrant = to_bits(shifted) + quarter_turns
        value = where(quadrant & 1, polynomial(r * r, even), r * polynomial(r * r, odd))
        return where(quadrant & 2, -value, value)

    return compute


@_elementary(np.sin)
def sin(real: Any) -> Callable:
    """The sine of an angle in radians."""
    return _sine(real, 0)


@_elementary(np.cos)
def cos(real: Any) -> Callable:
    """The cosine of an angle in radians."""
    return _sine(real, 1)


@_elementary(np.log1p)
def log1p(real: Any) -> Callable:
    """log(1 + x), accurate near 0: the rounding error of the sum is put back."""

    def compute(x: Any) -> Any:
        total = real(1) + real(x)
        lost = (real(x) - (total - real(1))) / total
        return log(total) + (where(lost == lost, lost, real(0)))

    return compute


@_elementary(np.expm1)
def expm1(real: Any) -> Callable:
    """exp(x) - 1, accurate near 0."""
    series = tuple(1 / math.factorial(k + 1) for k in range(14 if real is np.float64 else 8))

    def compute(x: Any) -> Any:
        x = real(x)
        return where(abs(x) < real(0.5), x * polynomial(x, series), exp(x) - real(1))

    return compute


@_elementary(np.tanh)
def tanh(real: Any) -> Callable:
    """The hyperbolic tangent."""

    def compute(x: Any) -> Any:
        fall = expm1(real(-2) * abs(real(x)))
        return math.copysign(fall / (fall + real(2)), real(x))

    return compute


@_elementary(np.arctan2)
def atan2(real: Any) -> Callable:
    """The angle of the point (x, y), given as `atan2(y, x)`, in [-pi, pi]."""
    series = tuple((-1) ** k / (2 * k + 1) for k in range(20 if real is np.float64 else 9))

    def compute(y: Any, x: Any) -> Any:
        y, x = real(y), real(x)
        steep = abs(y) > abs(x)
        small, large = where(steep, abs(x), abs(y)), where(steep, abs(y), abs(x))
        slope = where(small == large, where(large > real(0), real(1), real(0)), small / large)
        turned = slope > real(math.sqrt(2) - 1)
        slope = where(turned, (slope - real(1)) / (slope + real(1)), slope)
        angle = slope * polynomial(slope * slope, series)
        angle = where(turned, angle + real(math.pi / 4), angle)
        angle = where(steep, real(math.pi / 2) - angle, angle)
        return math.copysign(where(to_bits(x) < 0, real(math.pi) - angle, angle), y)

    return compute
