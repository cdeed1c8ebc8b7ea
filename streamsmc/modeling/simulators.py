"""Methods that take `rng`, and return a value in place of its law. They have no density."""

import inspect
import random
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from numba import types

from streamsmc.math.compiling import compiled_as, inline
from streamsmc.modeling.continuous import Exponential, Gamma, Normal, Uniform
from streamsmc.modeling.derived import Beta, Binomial
from streamsmc.modeling.discrete import Poisson
from streamsmc.modeling.errors import ModelError
from streamsmc.modeling.laws import draw
from streamsmc.modeling.records import allow_construction
from streamsmc.modeling.roles import ROLES


class PlainGenerator:
    """Stands in for the compiled generator. Python keeps this sequence fixed across versions."""

    def __init__(self, seed: int) -> None:
        self.uniform = random.Random(seed).random

    def normal(self) -> float:
        return NormalDist().inv_cdf(self.uniform())


@dataclass(frozen=True)
class Random:
    """A simulator's `rng`: one particle's `source`, under the names of NumPy's `Generator`."""

    source: Any

    def random(self, size: Any = None) -> Any:
        return self.uniform(0.0, 1.0, size)

    def standard_normal(self, size: Any = None) -> Any:
        return self.normal(0.0, 1.0, size)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return Uniform(_sized(low, size), high).draw(self.source)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return Normal(_sized(loc, size), scale).draw(self.source)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        return Exponential(_sized(scale, size)).draw(self.source)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        return Gamma(_sized(shape, size), scale).draw(self.source)

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        return Beta(_sized(a, size), b).draw(self.source)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return Binomial(_sized(n, size), p).draw(self.source)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        return Poisson(_sized(lam, size)).draw(self.source)


def _sized(value: Any, size: Any) -> Any:
    return value if size is None else value + np.zeros(size)


def _choose_sized(value: Any, size: Any) -> Any:
    if size is None or isinstance(size, types.NoneType | types.Omitted):
        return lambda value, size: value
    return lambda value, size: value + np.zeros(size)


compiled_as(_sized, _choose_sized)
allow_construction(Random, convert=lambda kind: kind)


@inline
def _initial(model: Any, x: Any, step: Any, rng: Any) -> Any:
    return model.initial(Random(rng))


@inline
def _transition(model: Any, x: Any, step: Any, rng: Any) -> Any:
    return model.transition(x, step, Random(rng))


SIMULATED: dict[str, Callable] = {"initial": _initial, "transition": _transition}


def is_simulator(method: Callable) -> bool:
    return "rng" in inspect.signature(method).parameters


@dataclass(frozen=True)
class Simulation:
    """In plain Python, the law of what a simulator returns. `example` is one draw."""

    run: Callable  # rng -> a value, of which some parts may still be laws
    example: Any

    def draw(self, rng: Any) -> Any:
        return draw(self.run(rng), rng)

    def log_density(self, value: Any) -> float:
        """It has none. Zero leaves a sum over a model's laws as it was."""
        return 0.0


def simulation(model: Any, role: str, x: Any, step: Any, rng: Any) -> Simulation:
    def run(rng: Any) -> Any:
        return SIMULATED[role](model, deepcopy(x), step, rng)

    return Simulation(run, draw(run(rng), rng))


def law_at(model: Any, role: str, x: Any, y: Any, step: Any) -> Any:
    """The law that a method stands for, in plain Python, whether it is a simulator or not."""
    if not is_simulator(getattr(model, role)):
        return ROLES[role].call(model, *deepcopy((x, y)), step)
    if role not in SIMULATED:
        raise ModelError("takes rng, as only initial and transition may; return a distribution")
    return simulation(model, role, x, step, PlainGenerator(0))
