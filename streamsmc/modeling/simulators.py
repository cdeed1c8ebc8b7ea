"""Methods that take `rng`, and return a value in place of its law. They have no density."""

import inspect
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

from streamsmc.math.compiling import inline
from streamsmc.modeling.continuous import Exponential, Gamma, Normal, Uniform
from streamsmc.modeling.derived import Beta, Binomial
from streamsmc.modeling.discrete import Poisson
from streamsmc.modeling.laws import draw
from streamsmc.modeling.records import allow_construction


@dataclass(frozen=True)
class Random:
    """A simulator's `rng`: one particle's `source`, under the names of NumPy's `Generator`."""

    source: Any

    def random(self) -> Any:
        return self.source.uniform()

    def standard_normal(self) -> Any:
        return self.source.normal()

    def uniform(self, low: Any = 0.0, high: Any = 1.0) -> Any:
        return Uniform(low, high).draw(self.source)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0) -> Any:
        return Normal(loc, scale).draw(self.source)

    def exponential(self, scale: Any = 1.0) -> Any:
        return Exponential(scale).draw(self.source)

    def gamma(self, shape: Any, scale: Any = 1.0) -> Any:
        return Gamma(shape, scale).draw(self.source)

    def beta(self, a: Any, b: Any) -> Any:
        return Beta(a, b).draw(self.source)

    def binomial(self, n: Any, p: Any) -> Any:
        return Binomial(n, p).draw(self.source)

    def poisson(self, lam: Any = 1.0) -> Any:
        return Poisson(lam).draw(self.source)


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
