"""The decorator that defines a conditionally linear Gaussian model."""

from typing import Any, TypeVar, dataclass_transform

from streamsmc.core.engine import Options
from streamsmc.engines.marginalized.compiled import CompiledLinear
from streamsmc.engines.marginalized.engine import RaoBlackwellSmoother
from streamsmc.engines.marginalized.sampling import simulate
from streamsmc.modeling.definition import require, with_engine

T = TypeVar("T")


@dataclass_transform(frozen_default=True)
def conditionally_linear(cls: type[T]) -> type[T]:
    """Make a model whose state x is linear and Gaussian once another state u is known.

    Particles carry u, which `initial` and `transition` describe as in `@model`. A Kalman filter in
    each carries x. The other three methods return Gaussians whose means are linear in x.

    >>> import streamsmc as smc
    >>> @smc.conditionally_linear
    ... class Spiky:
    ...     state_names = ("good", "spike")
    ...     def initial(self):
    ...         return smc.Categorical((0.98, 0.02))
    ...     def transition(self, u, step):
    ...         return smc.Categorical((0.98, 0.02))
    ...     def linear_initial(self, u, step):
    ...         return smc.Normal(0.0, 10.0)
    ...     def linear_transition(self, u, x, step):
    ...         return smc.Normal(x, 0.1)
    ...     def observation(self, u, x, step):
    ...         return smc.Normal(x, 30.0 if u == 1 else 1.0)
    >>> smc.smooth(Spiky(), [0.3, -0.5, 25.0, 0.1], seed=1).columns()["spike"].round().tolist()
    [0.0, 0.0, 1.0, 0.0]

    A Gaussian is a `Normal`, a `MultivariateNormal`, a plain number for a component with no noise,
    or a tuple of these. Its mean must be linear in x plus a constant, and its noise must not depend
    on x. Both may depend on this step's u, and on `step`, in any way. Every component of a reading
    needs some noise. The matrices are read off the methods.

    A trial run checks these rules in every regime. It uses one step, whose `index`, `time`, `dt`
    and inputs are 1, so it cannot see a nonlinearity that appears only at other steps.

    Estimates hold u and then x, which `state_names` and `linear_names` name. The band of x is that
    of the particles' Gaussian mixture. In paths and simulated states, a regime's component is 1 or
    0. A regime's filter is exact while every sequence of regimes fits in the cloud.
    """
    require(
        cls,
        "initial(self)",
        "transition(self, u, step)",
        "linear_initial(self, u, step)",
        "linear_transition(self, u, x, step)",
        "observation(self, u, x, step)",
    )
    return with_engine(cls, _engine, simulate)


def _engine(model: Any, options: Options, seed: int) -> RaoBlackwellSmoother:
    return RaoBlackwellSmoother(CompiledLinear(model), options, seed)
