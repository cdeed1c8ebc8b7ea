"""The decorator that defines a variable-rate model."""

from typing import Any, TypeVar, dataclass_transform

import numpy as np

from streamsmc.math import log
from streamsmc.modeling.definition import distribution, require, with_parameters
from streamsmc.variable_rate.engine import VariableRate, simulate

T = TypeVar("T")


@dataclass_transform(frozen_default=True)
def variable_rate_model(cls: type[T]) -> type[T]:
    """Make a model whose state changes at knots, each with a random `time` and `value`.

    `initial` is the law of the first knot's value, `gap` that of the time to the next knot, and
    `transition` that of the next knot's value. `observation` is given the latest knot's value, or
    what `between(self, before, after, time)` makes of the knots on either side, if there is one.

    >>> import streamsmc as smc
    >>> @smc.variable_rate_model
    ... class Shifts:
    ...     spacing: float = 20.0
    ...     def initial(self):
    ...         return smc.Normal(0.0, 5.0)
    ...     def gap(self, knot):
    ...         return smc.Exponential(self.spacing)
    ...     def transition(self, knot, gap):
    ...         return smc.Normal(knot.value, 5.0)
    ...     def observation(self, x, step):
    ...         return smc.Normal(x, 1.0)
    >>> smc.Smoother(Shifts(), lag=10).names
    ('x', 'knot', 'age')
    """
    require(cls, "initial(self)", "gap(self, knot)", "transition(self, knot, gap)")
    require(cls, "observation(self, x, step)")
    cls._engine = lambda self, *args: VariableRate(self, *args)  # type: ignore[attr-defined]
    cls._simulate = lambda self, *args: simulate(self, *args)  # type: ignore[attr-defined]
    return with_parameters(cls)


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
