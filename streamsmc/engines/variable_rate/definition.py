"""The decorator that defines a variable-rate model."""

from typing import Any, TypeVar, dataclass_transform

from streamsmc.core.engine import Options
from streamsmc.engines.variable_rate.engine import KnotSmoother
from streamsmc.engines.variable_rate.simulation import simulate
from streamsmc.modeling.definition import require, with_engine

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
    return with_engine(cls, _engine, simulate)


def _engine(model: Any, options: Options, seed: int) -> KnotSmoother:
    return KnotSmoother(model, options, seed)
