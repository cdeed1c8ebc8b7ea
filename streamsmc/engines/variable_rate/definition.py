"""The decorator that defines a variable-rate model."""

import inspect
from typing import Any, TypeVar, dataclass_transform

from streamsmc.core.engine import Options
from streamsmc.engines.neighbourhood.engine import WindowSmoother
from streamsmc.engines.variable_rate.engine import KnotSmoother
from streamsmc.engines.variable_rate.simulation import simulate
from streamsmc.modeling.definition import require, with_engine
from streamsmc.smc.simulation import simulate_one

T = TypeVar("T")


@dataclass_transform(frozen_default=True)
def variable_rate_model(cls: type[T]) -> type[T]:
    """Make a model whose state changes at knots, each with a random `time` and `value`.

    A `Knot` has a `time` and a `value`, which is a number or a tuple. Parameters, distributions,
    `state_names` and `input_names` are as in `@model`. The methods give these laws:

    - `initial()`: of the first knot's value. That knot is at the first reading.
    - `gap(knot)`: of the time to the next knot, which must be above 0.
    - `transition(knot, gap)`: of the next value. Every component that is not whole needs noise.
    - `observation(x, step)`: of a reading, given the state.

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

    These members are optional:

    - `between(before, after, time)`: the state, from the knots on either side: a knot's components
      first, then any others. By default it is `before.value`. A model that never reads `after` runs
      faster and mixes better, since a new knot then changes only the readings that follow it.
    - `neighbours`: how many knots `between` sees on each side, or (before, after). It then gets
      tuples of knots, oldest first.
    - `initial_gap(knot)`: replaces `gap` for the first knot, as when a cycle's phase is unknown.
    - `initial_proposal(y, step)`: a guess at the first value, for a vague `initial`.
    - `paced(dt)`: the model with parameters that suit readings this far apart. It is called once,
      with the first interval above 0.
    - `default_particles`, `default_moves`: used when `particles` is not given, or `moves` is 0.
    """
    require(cls, "initial(self)", "gap(self, knot)", "transition(self, knot, gap)")
    require(cls, "observation(self, x, step)")
    if hasattr(cls, "neighbours") or "neighbours" in inspect.get_annotations(cls):
        return with_engine(cls, _wide_engine, simulate_one)
    return with_engine(cls, _engine, simulate)


def _engine(model: Any, options: Options, seed: int) -> KnotSmoother:
    return KnotSmoother(model, options, seed)


def _wide_engine(model: Any, options: Options, seed: int) -> WindowSmoother:
    return WindowSmoother(model, options, seed)
