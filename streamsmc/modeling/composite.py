"""Distributions that are made of others."""

from typing import Any

import numpy as np
from numba import types

from streamsmc.math import exp, lgamma, log, log1p
from streamsmc.math.bits import where
from streamsmc.math.compiling import compiled_as, inline
from streamsmc.modeling.definition import distribution
from streamsmc.modeling.discrete import Poisson
from streamsmc.modeling.independent import Scalar, takes_numbers
from streamsmc.modeling.laws import draw, log_density
from streamsmc.modeling.records import RecordType, flatten, is_record, shaped_like

_LEAST_CLUTTER = -60.0  # the log intensity of false detections where the model expects none


@distribution
class Mixture:
    """One of a tuple of `laws`, chosen in proportion to `weights`. A number is a point mass."""

    weights: tuple[float, ...]
    laws: tuple

    def draw(self, rng: Any) -> Any:
        return _draw_one(self.weights, self.laws, rng.uniform() * sum(self.weights), rng)

    def log_density(self, value: Any) -> float:
        """At a point mass, a continuous law adds nothing."""
        at_point = _is_at_point(self.laws, value)
        return _log_mixed(self.weights, self.laws, value, at_point) - log(sum(self.weights))


@distribution
class Censored:
    """A `law` as read by an instrument that shows `lower` or `upper` for anything beyond them."""

    law: "Scalar"
    lower: float = -np.inf
    upper: float = np.inf

    def draw(self, rng: Any) -> float:
        return min(max(self.law.draw(rng), self.lower), self.upper) + 0.0

    def log_density(self, value: float) -> float:
        if value <= self.lower:
            return self.law.log_cdf(self.lower)
        if value >= self.upper:
            return self.law.log_sf(self.upper)
        return self.law.log_density(value)


@distribution
class Detections:
    """A scan: the target's detection, with this probability, among false ones, in any order.

    `target` is the law of its detection. The false ones are a Poisson number with the mean `rate`,
    each from `clutter`. A value is the count, then the detections, then NaN up to `most` of them.
    """

    target: Any
    probability: float
    clutter: Any
    rate: float
    most: int = 32

    def draw(self, rng: Any) -> np.ndarray:
        true = _numbers(draw(self.target, rng))
        detected = 1 if rng.uniform() < self.probability else 0
        count = min(detected + Poisson(self.rate).draw(rng), int(self.most))
        place, size = int(rng.uniform() * count) if detected else -1, len(true)
        scan = np.full(1 + int(self.most) * size, np.nan)
        scan[0] = count
        for j in range(count):
            detection = true if j == place else _numbers(draw(self.clutter, rng))
            for k in range(size):
                scan[1 + j * size + k] = detection[k]
        return scan

    def log_density(self, value: np.ndarray) -> float:
        """The sum over which detection, if any, is the target's (Bar-Shalom and Tse, 1975)."""
        size, count = (len(value) - 1) // int(self.most), 0
        all_false, odds = -self.rate, log(1 - self.probability)
        for start in range(1, len(value), size):
            if value[start] == value[start]:
                detection = value[start : start + size]
                false = log(self.rate) + _log_density_of(self.clutter, detection)
                false = max(false, _LEAST_CLUTTER)
                true = log(self.probability) + _log_density_of(self.target, detection)
                count, all_false, odds = count + 1, all_false + false, _log_add(odds, true - false)
        is_missing = count == 0 and value[0] != value[0]
        return 0.0 if is_missing else all_false + odds - lgamma(count + 1.0)


@inline
def _log_add(a: float, b: float) -> float:
    larger = max(a, b)
    return where(larger == -np.inf, larger, larger + log1p(exp(-abs(a - b))))


def _draw_one(weights: Any, laws: tuple, level: float, rng: Any) -> Any:
    """All are drawn, so that a component is a whole number only if it is under every law."""
    draws = [draw(law, rng) for law in laws]
    chosen = draws[min(int(np.searchsorted(np.cumsum(weights), level, "right")), len(laws) - 1)]
    columns = zip(*map(flatten, draws), strict=True)
    kinds = (int if all(isinstance(n, int) for n in column) else float for column in columns)
    return shaped_like(chosen, (kind(n) for kind, n in zip(kinds, flatten(chosen), strict=True)))


def _choose_draw_one(weights: Any, laws: Any, level: Any, rng: Any) -> Any:
    def choose(weights: Any, laws: Any, level: float, rng: Any) -> Any:
        first, other = draw(laws[0], rng), _draw_one(weights[1:], laws[1:], level - weights[0], rng)
        return first if level < weights[0] else other

    return choose if len(laws) > 1 else lambda weights, laws, level, rng: draw(laws[0], rng)


def _is_at_point(laws: tuple, value: Any) -> bool:
    return any(np.isscalar(law) and law == value for law in laws)


def _choose_is_at_point(laws: Any, value: Any) -> Any:
    if not any(isinstance(law, types.Number) for law in laws):
        return lambda laws, value: False
    if isinstance(laws[0], types.Number):
        return lambda laws, value: (laws[0] == value) | _is_at_point(laws[1:], value)
    return lambda laws, value: _is_at_point(laws[1:], value)


def _is_continuous(cls: type) -> bool:
    return cls.draw.__annotations__.get("return") in (float, "float")  # type: ignore[attr-defined]


def _log_mixed(weights: Any, laws: tuple, value: Any, at_point: bool) -> float:
    terms = [
        log(weight) + log_density(law, value)
        for weight, law in zip(weights, laws, strict=True)
        if not (at_point and is_record(law) and _is_continuous(type(law)))
    ]
    return np.logaddexp.reduce(terms)


def _choose_log_mixed(weights: Any, laws: Any, value: Any, at_point: Any) -> Any:
    if not len(laws):
        return lambda weights, laws, value, at_point: -np.inf
    continuous = isinstance(laws[0], RecordType) and _is_continuous(laws[0].cls)

    def add(weights: Any, laws: Any, value: Any, at_point: bool) -> float:
        term = where(at_point & continuous, -np.inf, log(weights[0]) + log_density(laws[0], value))
        return _log_add(term, _log_mixed(weights[1:], laws[1:], value, at_point))

    return add


def _numbers(detection: Any) -> Any:
    return np.array(flatten(detection), float)


def _choose_numbers(detection: Any) -> Any:
    if isinstance(detection, types.Number):
        return lambda detection: np.full(1, float(detection))
    return lambda detection: np.asarray(detection, np.float64)


def _log_density_of(law: Any, detection: np.ndarray) -> float:
    return log_density(
        law, detection if isinstance(law, tuple) or len(detection) > 1 else detection[0]
    )


def _choose_log_density_of(law: Any, detection: Any) -> Any:
    if _is_of_one_number(law):
        return lambda law, detection: log_density(law, detection[0])
    return lambda law, detection: log_density(law, detection)


def _is_of_one_number(law: Any) -> bool:
    if isinstance(law, RecordType) and law.cls is Mixture:
        return _is_of_one_number(law.fields["laws"][0])
    return isinstance(law, RecordType) and takes_numbers(law.cls)


compiled_as(_draw_one, _choose_draw_one)
compiled_as(_is_at_point, _choose_is_at_point)
compiled_as(_log_mixed, _choose_log_mixed)
compiled_as(_numbers, _choose_numbers)
compiled_as(_log_density_of, _choose_log_density_of)
