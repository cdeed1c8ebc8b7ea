"""Distributions of one whole number."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from streamsmc.math import exp, lgamma, log, sqrt
from streamsmc.math.bits import where
from streamsmc.math.compiling import compiled_as
from streamsmc.math.unrolled import unrolled
from streamsmc.modeling.continuous import times_log
from streamsmc.modeling.definition import distribution


@distribution
class Bernoulli:
    """1 with this probability, otherwise 0."""

    probability: float

    def draw(self, rng: Any) -> int:
        return 1 if rng.uniform() < self.probability else 0

    def log_density(self, value: float) -> float:
        p = self.probability
        return log(where(value == 1, p, where(value == 0, 1 - p, 0.0)))

    def mode(self) -> int:
        return 1 if self.probability > 0.5 else 0


@distribution
class Categorical:
    """An index from 0, drawn in proportion to a tuple or array of probabilities."""

    probabilities: tuple[float, ...]

    def draw(self, rng: Any) -> int:
        return int(_pick(self.probabilities, rng.uniform()))

    def log_density(self, value: float) -> float:
        return log(_share(self.probabilities, value))

    def mode(self) -> int:
        return int(_likeliest(self.probabilities))


@unrolled
def _pick(probabilities: np.ndarray, u: float) -> float:
    totals = np.cumsum(probabilities)
    return sum(where(total < u * totals[-1], 1.0, 0.0) for total in totals[:-1])


@unrolled
def _share(probabilities: np.ndarray, value: float) -> float:
    chosen = sum(where(value == k, p, 0.0) for k, p in enumerate(probabilities))
    return chosen / probabilities.sum()


@unrolled
def _likeliest(probabilities: np.ndarray) -> float:
    index, best = 0.0, probabilities[0]
    for k, p in enumerate(probabilities):
        index, best = where(p > best, k, index), where(p > best, p, best)
    return index


def _pick_in_array(probabilities: np.ndarray, u: float) -> int:
    rest = u * probabilities.sum()
    for k in range(len(probabilities) - 1):
        rest -= probabilities[k]
        if rest <= 0:
            return k
    return len(probabilities) - 1


def _share_in_array(probabilities: np.ndarray, value: float) -> float:
    is_index = 0 <= value < len(probabilities) and value == int(value)
    return probabilities[int(value)] / probabilities.sum() if is_index else 0.0


def _for_arrays(function: Callable, version: Callable) -> None:
    compiled_as(function, lambda *kinds: version if isinstance(kinds[0], types.Array) else None)


_for_arrays(_pick, _pick_in_array)
_for_arrays(_share, _share_in_array)
_for_arrays(_likeliest, lambda probabilities: probabilities.argmax())


@distribution
class Poisson:
    """A count with this mean."""

    rate: float

    def draw(self, rng: Any) -> int:
        """By inversion for small rates, and by Hoermann's (1993) transformed rejection above."""
        if not 10 <= self.rate < 1e15:
            return self._invert(rng.uniform())
        b = 0.931 + 2.53 * sqrt(self.rate)
        a = -0.059 + 0.02483 * b
        while True:
            u = rng.uniform() - 0.5
            edge = 0.5 - abs(u)
            count = np.floor((2 * a / edge + b) * u + self.rate + 0.43)
            hat = (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
            if log(rng.uniform() * hat) <= self.log_density(count):
                return int(count)

    def log_density(self, value: float) -> float:
        inside = times_log(value, self.rate) - self.rate - lgamma(value + 1)
        return where((value >= 0) & (value == np.floor(value)), inside, -np.inf)

    def mode(self) -> int:
        return int(self.rate)

    def _invert(self, u: float) -> int:
        count, mass = 0, exp(-self.rate)
        while u > mass > 0:
            u -= mass
            count += 1
            mass *= self.rate / count
        return count if self.rate < 10 else int(min(self.rate, 1e18))
