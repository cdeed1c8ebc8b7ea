"""A prior on some of a model's parameters, as a density on the points of their `Space`."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from streamsmc.learning.space import Space
from streamsmc.modeling.checks import check_law, is_degenerate
from streamsmc.modeling.continuous import Exponential, Gamma
from streamsmc.modeling.derived import Beta, LogNormal
from streamsmc.modeling.errors import ModelError
from streamsmc.modeling.trial import PlainGenerator

_SUPPORTS = {Beta: (0.0, 1.0)} | dict.fromkeys((Exponential, Gamma, LogNormal), (0.0, math.inf))


class Prior:
    """Where the model refuses a value, the prior is cut off."""

    def __init__(self, model: Any, laws: Mapping[str, Any]) -> None:
        if not isinstance(laws, Mapping) or not laws:
            example = '{"q": smc.Uniform(0.0, 4.0)}'
            raise ValueError(f"prior is {laws!r}; it must map names to distributions, as {example}")
        known = [field.name for field in dataclasses.fields(model)]
        for name, law in laws.items():
            _check(model, known, name, law)
        bounds = {name: _support(law) for name, law in laws.items()}
        self.space = Space(model, set(known) - set(laws), laws.keys(), bounds)
        self.laws = [laws[name] for name in self.space.names]

    def log_density(self, point: np.ndarray) -> float:
        """Of the point, so it includes how far each value moves with its coordinate."""
        if np.any(np.abs(point) > self.space.limit):
            return -np.inf
        nudges = self.space.nudges(point)
        values, below, above = self.space.values(point + np.outer([0, -1, 1], nudges))
        terms = [law.log_density(value) for law, value in zip(self.laws, values, strict=True)]
        return float(np.nan_to_num(sum(terms + np.log(abs(above - below) / nudges)), nan=-np.inf))

    def draw(self, seed: int, count: int) -> np.ndarray:
        """Points [draw, coordinate]. The model's own value replaces one that it refuses."""
        rng, space = PlainGenerator(seed), self.space
        laws = list(zip(space.names, self.laws, strict=True))
        points = np.array(
            [space.encode({n: law.draw(rng) for n, law in laws}) for _ in range(count)]
        )
        return space.clip(np.where(np.isfinite(points), points, space.start))


def _check(model: Any, known: list[str], name: str, law: Any) -> None:
    if name not in known:
        raise ValueError(f"prior names {name!r}, but {type(model).__name__} has {', '.join(known)}")
    if not isinstance(value := getattr(model, name), float) or not math.isfinite(value):
        raise ValueError(f"prior names {name}, which is {value!r}; it must start as a finite float")
    if not hasattr(law, "log_density") or isinstance(law, type):
        raise ValueError(f"the prior of {name} is {law!r}; it must be a distribution")
    try:
        check_law(law)
    except ModelError as error:
        raise ValueError(f"the prior of {name}: {error}") from None
    try:
        draws = [law.draw(PlainGenerator(seed)) for seed in range(8)]
    except (ValueError, ArithmeticError):
        draws = [math.nan]
    if not isinstance(draws[0], float):
        raise ValueError(f"the prior of {name} is {law!r}; it must be of one real number")
    if not np.isfinite(draws).all() or is_degenerate(law):
        raise ValueError(f"the prior of {name} is {law!r}; its width must be finite, and above 0")


def _support(law: Any) -> tuple[float, float]:
    given = getattr(law, "lower", -math.inf), getattr(law, "upper", math.inf)
    return _SUPPORTS.get(type(law), given)
