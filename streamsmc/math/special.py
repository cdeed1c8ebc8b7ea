"""The log-gamma function and the normal distribution's tail, without branches or tables."""

import math

import numpy as np
from numpy.polynomial import chebyshev

from streamsmc.math.bits import polynomial, where
from streamsmc.math.compiling import compiled_as, inline
from streamsmc.math.elementary import exp, expm1, log, log1p, sqrt

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def lgamma(x: float) -> float:
    """The logarithm of the gamma function, for x >= 0."""
    return math.lgamma(x) if x > 0 else (math.inf if x == 0 else math.nan)


def _lgamma(x: float) -> float:
    """Stirling's series, after gamma(x + 1) = x gamma(x) has carried small x up by 8."""
    rising = x * (x + 1) * (x + 2) * (x + 3) * (x + 4.0) * (x + 5) * (x + 6) * (x + 7)
    z = where(x < 8, x + 8.0, x + 0.0)
    value = (z - 0.5) * (log(z) - 1) - 0.5 + LOG_SQRT_2PI + polynomial(1 / (z * z), _STIRLING) / z
    return where(x >= 0, value - log(where(x < 8, rising, 1.0)), np.nan)


compiled_as(lgamma, lambda x: _lgamma)


def _tail_remainder(u: float) -> float:
    """log P(Z > z) + z**2 / 2 - log t, where t = 3 / (3 + z) = (u + 1) / 2. It is smooth in u."""
    t = (u + 1) / 2
    z = 3 / t - 3
    if z < 12:
        return math.log(math.erfc(z / math.sqrt(2)) / (2 * t)) + z * z / 2
    fraction = z  # Laplace's continued fraction for the ratio of density to tail
    for depth in range(40, 0, -1):
        fraction = z + depth / fraction
    return -LOG_SQRT_2PI - math.log(fraction * t)


_TAIL = tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(np.vectorize(_tail_remainder), 22)))


def _fitted_remainder(u: float) -> float:
    return float(np.polyval(_TAIL[::-1], u))


compiled_as(_fitted_remainder, lambda u: lambda u: polynomial(u, _TAIL))


@inline
def _log_upper_tail(z: float) -> float:
    t = 3 / (3 + z)
    return _fitted_remainder(2 * t - 1) + log(t) - z * z / 2


@inline
def log_normal_tail(z: float) -> float:
    """log P(Z > z) for a standard normal Z, accurate far into both tails."""
    upper = _log_upper_tail(abs(z))
    return where(z >= 0, upper, log1p(-exp(upper)))


@inline
def _refine_quantile(z: float, log_tail: float) -> float:
    """One step of Halley's method towards the z >= 0 that has this log tail probability."""
    found = _log_upper_tail(z)
    hazard = exp(-z * z / 2 - LOG_SQRT_2PI - found)
    step = (found - log_tail) / hazard
    return where(z < 1e4, z + step / (1 + step * (hazard - z) / 2), z)


@inline
def normal_tail_quantile(log_tail: float) -> float:
    """The z for which `log_normal_tail(z)` is `log_tail`."""
    lower = log_tail > -math.log(2)
    log_tail = where(lower, log(-expm1(log_tail)), log_tail)
    square = -2 * log_tail - math.log(4)
    z = sqrt(max(square - log1p(square * (math.pi / 2)) * square / (square + 2), 0.0))
    z = _refine_quantile(_refine_quantile(z, log_tail), log_tail)
    return where(lower, -z, z)
