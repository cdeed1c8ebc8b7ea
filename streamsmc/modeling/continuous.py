"""Distributions of one real number."""

from typing import Any

import numpy as np

from streamsmc.math import cos, exp, expm1, lgamma, log, log1p, pi, sqrt
from streamsmc.math.bits import where
from streamsmc.math.compiling import inline
from streamsmc.math.special import LOG_SQRT_2PI, log_normal_tail, normal_tail_quantile
from streamsmc.modeling.definition import distribution

# Added to each scale, so that the zero scale of a repeated timestamp acts as a point mass.
_TINY = 1e-150


@distribution
class Normal:
    """The Gaussian, by its standard deviation."""

    mean: float
    std: float

    def draw(self, rng: Any) -> float:
        return self.mean + self.std * rng.normal()

    def log_density(self, value: float) -> float:
        z = (value - self.mean) * (1 / (self.std + _TINY))
        return -0.5 * z * z - (log(self.std + _TINY) + LOG_SQRT_2PI)

    def mode(self) -> float:
        return self.mean

    def log_cdf(self, value: float) -> float:
        return log_normal_tail((self.mean - value) / (self.std + _TINY))

    def log_sf(self, value: float) -> float:
        return log_normal_tail((value - self.mean) / (self.std + _TINY))


@distribution
class StudentT:
    """Student's t with `df` degrees of freedom. `df=inf` is the Gaussian."""

    df: float
    location: float = 0.0
    scale: float = 1.0

    def draw(self, rng: Any) -> float:
        """Bailey's (1994) polar formula, in its form without rejection."""
        df = min(self.df, 1e30)
        radius = sqrt(df * expm1(-2 / df * log(rng.uniform())))
        return self.location + self.scale * radius * cos(pi * rng.uniform())

    def log_density(self, value: float) -> float:
        df = min(self.df, 1e30)
        # For large df the two log-gammas cancel, so their difference comes from its series.
        exact = lgamma((df + 1) / 2) - lgamma(df / 2) - 0.5 * log(df * pi)
        peak = where(df < 1000, exact, 1 / (24 * df**3) - 1 / (4 * df) - LOG_SQRT_2PI)
        z = (value - self.location) * (1 / (self.scale + _TINY))
        return peak - log(self.scale + _TINY) - (df + 1) / 2 * log1p(z * z * (1 / df))

    def mode(self) -> float:
        return self.location

    def log_cdf(self, value: float) -> float:
        return self.log_sf(2 * self.location - value)

    def log_sf(self, value: float) -> float:
        return _log_student_tail((value - self.location) / (self.scale + _TINY), self.df)


@inline
def _log_student_tail(t: float, df: float) -> float:
    """log P(T > t), from the incomplete beta function."""
    if df > 1e6:
        return log_normal_tail(t)
    x, rest = df / (df + t * t), t * t / (df + t * t)
    if x < (df + 2) / (df + 5):
        far = _log_incomplete_beta(df / 2, 0.5, x, rest)
    else:
        far = log1p(-exp(_log_incomplete_beta(0.5, df / 2, rest, x)))
    return far + log(0.5) if t > 0 else log1p(-exp(far) / 2)


@inline
def _log_incomplete_beta(a: float, b: float, x: float, rest: float) -> float:
    """Its continued fraction (DLMF 8.17.22), by Lentz's method. `rest` is 1 - x."""
    fraction, ahead, behind = 1.0, 1.0, 0.0
    for k in range(1, 2000):
        m = k // 2
        term = x * (-(a + m) * (a + b + m) if k % 2 else m * (b - m)) / ((a + k - 1) * (a + k))
        ahead, behind = 1 + term / ahead, 1 / (1 + term * behind)
        fraction *= ahead * behind
        if not abs(ahead * behind - 1) > 1e-14:
            break
    return a * log(x) + b * log(rest) + lgamma(a + b) - lgamma(a + 1) - lgamma(b) - log(fraction)


@distribution
class TruncatedNormal:
    """A Gaussian with this `mean` and `std`, restricted to [lower, upper]."""

    mean: float
    std: float
    lower: float = -np.inf
    upper: float = np.inf

    def draw(self, rng: Any) -> float:
        std, log_tail, share = self._tail()
        z = normal_tail_quantile(log_tail + log1p(-share * rng.uniform()))
        return min(max(self.mean + std * z, self.lower), self.upper)

    def log_density(self, value: float) -> float:
        _, log_tail, share = self._tail()
        inside = Normal(self.mean, self.std).log_density(value) - log_tail - log(share)
        return where((self.lower <= value) & (value <= self.upper), inside, -np.inf)

    def mode(self) -> float:
        return min(max(self.mean, self.lower), self.upper)

    def _tail(self) -> tuple[float, float, float]:
        """The interval as a share of the tail that it lies in, which is exact however far out."""
        below, above = self.mean - self.lower, self.upper - self.mean
        near, far = -min(below, above), max(below, above)
        std = self.std + _TINY
        log_tail = log_normal_tail(near / std)
        share = -expm1(log_normal_tail(far / std) - log_tail)
        return where(below <= above, std, -std), log_tail, share


@distribution
class Laplace:
    """The double exponential."""

    location: float
    scale: float

    def draw(self, rng: Any) -> float:
        u = 2 * rng.uniform() - 1
        return self.location + where(u < 0, self.scale, -self.scale) * log(abs(u))

    def log_density(self, value: float) -> float:
        scale = self.scale + _TINY
        return -abs(value - self.location) * (1 / scale) - log(2 * scale)

    def mode(self) -> float:
        return self.location

    def log_cdf(self, value: float) -> float:
        return self.log_sf(2 * self.location - value)

    def log_sf(self, value: float) -> float:
        far = log(0.5) - abs(value - self.location) / (self.scale + _TINY)
        return where(value > self.location, far, log1p(-exp(far)))


@distribution
class Uniform:
    """Even over [lower, upper]."""

    lower: float
    upper: float

    def draw(self, rng: Any) -> float:
        return self.lower + (self.upper - self.lower) * rng.uniform()

    def log_density(self, value: float) -> float:
        inside = -log(self.upper - self.lower + _TINY)
        return where((self.lower <= value) & (value <= self.upper), inside, -np.inf)

    def mode(self) -> float:
        return (self.lower + self.upper) / 2


@distribution
class Exponential:
    """The wait for an event that is as likely at any moment, by its mean."""

    scale: float

    def draw(self, rng: Any) -> float:
        return -self.scale * log(rng.uniform())

    def log_density(self, value: float) -> float:
        return -value * (1 / self.scale) - log(self.scale) if value >= 0 else -np.inf

    def mode(self) -> float:
        return 0.0

    def log_cdf(self, value: float) -> float:
        return log(-expm1(self.log_sf(value)))

    def log_sf(self, value: float) -> float:
        return -max(value, 0.0) / self.scale


@distribution
class Gamma:
    """The gamma distribution, whose mean is shape * scale."""

    shape: float
    scale: float = 1.0

    def draw(self, rng: Any) -> float:
        """Marsaglia and Tsang's (2000) rejection method, raised by one for shapes below one."""
        d = self.shape + where(self.shape < 1, 2 / 3, -1 / 3)
        while True:
            z = rng.normal()
            v = (1 + z / sqrt(9 * d)) ** 3
            if not (v <= 0 or log(rng.uniform()) > z * z / 2 + d * (1 - v + log(v))):
                break
        lowered = exp(log(rng.uniform()) / self.shape) if self.shape < 1 else 1.0
        return max(self.scale * d * v * lowered, 1e-300)

    def log_density(self, value: float) -> float:
        ratio = value * (1 / self.scale)
        inside = times_log(self.shape - 1, ratio) - ratio - lgamma(self.shape) - log(self.scale)
        return where(value >= 0, inside, -np.inf)

    def mode(self) -> float:
        return max(self.shape - 1, 0.0) * self.scale


@inline
def times_log(factor: float, x: float) -> float:
    """factor * log(x), where 0 * log(0) is 0."""
    return where(factor == 0, 0.0, factor * log(x))
