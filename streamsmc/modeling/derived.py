"""Distributions that are drawn by way of the basic ones."""

from typing import Any

import numpy as np

from streamsmc.math import cos, exp, lgamma, log, log1p, pi, sin, sqrt
from streamsmc.math.bits import where
from streamsmc.math.compiling import inline
from streamsmc.modeling.continuous import Gamma, Normal, times_log
from streamsmc.modeling.definition import distribution
from streamsmc.modeling.discrete import Poisson

_FEW_TRIALS = 24


@distribution
class Beta:
    """A share between 0 and 1, whose mean is a / (a + b)."""

    a: float
    b: float

    def draw(self, rng: Any) -> float:
        first, second = Gamma(self.a, 1.0).draw(rng), Gamma(self.b, 1.0).draw(rng)
        return first / (first + second)

    def log_density(self, value: float) -> float:
        inside = times_log(self.a - 1, value) + times_log(self.b - 1, 1 - value)
        inside += lgamma(self.a + self.b) - lgamma(self.a) - lgamma(self.b)
        return where((value >= 0) & (value <= 1), inside, -np.inf)


@distribution
class LogNormal:
    """A positive number whose logarithm has this mean and standard deviation."""

    log_mean: float
    std: float

    def draw(self, rng: Any) -> float:
        return exp(self.log_mean + self.std * rng.normal())

    def log_density(self, value: float) -> float:
        inside = Normal(self.log_mean, self.std).log_density(log(value)) - log(value)
        return where(value > 0, inside, -np.inf)

    def mode(self) -> float:
        return exp(self.log_mean - self.std * self.std)

    def log_cdf(self, value: float) -> float:
        return Normal(self.log_mean, self.std).log_cdf(log(value)) if value > 0 else -np.inf

    def log_sf(self, value: float) -> float:
        return Normal(self.log_mean, self.std).log_sf(log(value)) if value > 0 else 0.0


@distribution
class WrappedNormal:
    """A Gaussian angle in radians. Draws lie within pi of 0, and a value may be on any turn."""

    mean: float
    std: float

    def draw(self, rng: Any) -> float:
        return _wrapped(self.mean + self.std * rng.normal())

    def log_density(self, value: float) -> float:
        """A sum over the nearest turns; or, for a wide law, a Fourier series. Both are exact."""
        gap, law = _wrapped(value - self.mean), Normal(0.0, self.std)
        nearest, others, waves = law.log_density(gap), 0.0, 0.0
        for k in (1.0, 2.0, 3.0):
            others += exp(law.log_density(gap + 2 * pi * k) - nearest)
            others += exp(law.log_density(gap - 2 * pi * k) - nearest)
            waves += 2 * exp(-0.5 * (k * self.std) ** 2) * cos(k * gap)
        return where(self.std < 2, nearest + log1p(others), log((1 + waves) / (2 * pi)))

    def mode(self) -> float:
        return _wrapped(self.mean)


@distribution
class VonMises:
    """An angle in radians, whose density is proportional to exp(concentration cos(value - mean)).

    Draws lie within pi of 0, and a value may be on any turn.
    """

    mean: float
    concentration: float

    def draw(self, rng: Any) -> float:
        """By rejection under a flat density, or a Gaussian, as sin(gap / 2) >= gap / pi."""
        while True:
            if self.concentration < 1:
                gap, log_bound = pi * (2 * rng.uniform() - 1), 0.0
            else:
                z = rng.normal()
                gap, log_bound = z * pi / (2 * sqrt(self.concentration)), -z * z / 2
            level = log_bound + log(rng.uniform())
            if not (abs(gap) > pi or level > -2 * self.concentration * sin(gap / 2) ** 2):
                return _wrapped(self.mean + gap)

    def log_density(self, value: float) -> float:
        fall = 2 * self.concentration * sin((value - self.mean) / 2) ** 2
        return -fall - log(2 * pi * _scaled_bessel(self.concentration))

    def mode(self) -> float:
        return _wrapped(self.mean)


@distribution
class Binomial:
    """The successes in `count` trials, each with this probability."""

    count: float
    probability: float

    def draw(self, rng: Any) -> int:
        """Each trial is a uniform. Their median, a beta, settles half of them (Devroye, 1986)."""
        successes, trials, chance = 0, int(self.count), self.probability
        while trials > _FEW_TRIALS:
            rank = (trials + 1) // 2
            median = Beta(rank, trials + 1 - rank).draw(rng)
            if median <= chance:
                successes, trials = successes + rank, trials - rank
                chance = (chance - median) / (1 - median)
            else:
                trials, chance = rank - 1, chance / median
        for _ in range(trials):
            successes += 1 if rng.uniform() < chance else 0
        return successes

    def log_density(self, value: float) -> float:
        failures = self.count - value
        inside = times_log(value, self.probability) + times_log(failures, 1 - self.probability)
        inside += lgamma(self.count + 1) - lgamma(value + 1) - lgamma(failures + 1)
        return where(_is_count(value) & (failures >= 0), inside, -np.inf)

    def mode(self) -> int:
        return int(min((self.count + 1) * self.probability, self.count))


@distribution
class NegativeBinomial:
    """A count with this mean, and the variance mean + mean^2 / size."""

    mean: float
    size: float

    def draw(self, rng: Any) -> int:
        return Poisson(Gamma(self.size, self.mean / self.size).draw(rng)).draw(rng)

    def log_density(self, value: float) -> float:
        inside = times_log(value, self.mean / (self.mean + self.size))
        inside -= self.size * log1p(self.mean / self.size)
        inside += lgamma(value + self.size) - lgamma(self.size) - lgamma(value + 1)
        return where(_is_count(value), inside, -np.inf)

    def mode(self) -> int:
        return int(max(self.mean * (1 - 1 / self.size), 0.0))


@inline
def _wrapped(angle: float) -> float:
    return angle - 2 * pi * np.floor(angle / (2 * pi) + 0.5)


@inline
def _scaled_bessel(x: float) -> float:
    """exp(-x) I0(x), by its power series or, for large x, its asymptotic one (DLMF 10.40.1)."""
    term = total = 1.0
    for k in range(1, 40):
        term *= (x / (2 * k)) ** 2 if x < 20 else (2 * k - 1) ** 2 / (8 * k * x)
        total += term
        if term < 1e-14 * total:
            break
    return total * exp(-x) if x < 20 else total / sqrt(2 * pi * x)


@inline
def _is_count(value: float) -> bool:
    return (value >= 0) & (value == np.floor(value))
