"""The decorator that defines a multirate model with a fast state."""

import inspect
from typing import Any, TypeVar, dataclass_transform

from streamsmc.core.engine import Options
from streamsmc.engines.coupled.engine import CoupledSmoother
from streamsmc.modeling.definition import require, with_engine
from streamsmc.modeling.errors import ModelError
from streamsmc.smc.simulation import simulate_one

T = TypeVar("T")


@dataclass_transform(frozen_default=True)
def multirate_model(cls: type[T]) -> type[T]:
    """Make a model whose fast state x is driven by a slow state u, as a signal by its parameters.

    `initial` and `transition` describe u at control points, `every` readings apart, as they do for
    `Multirate`. The other methods are given u as `interpolation` has it at their own step:
    "hold", "linear" (the default) or "spline". Each returns a distribution, or a tuple of them.
    Estimates hold u and then x, which `state_names` and `fast_names` name.

    >>> import streamsmc as smc
    >>> @smc.multirate_model
    ... class Gusts:
    ...     every: int = 20
    ...     state_names, fast_names = ("log_strength",), ("wind",)
    ...     def initial(self):
    ...         return smc.Normal(0.0, 1.0)
    ...     def transition(self, u, step):
    ...         return smc.Normal(u, 0.3)
    ...     def fast_initial(self, u, step):
    ...         return smc.Normal(0.0, 2.0)
    ...     def fast_transition(self, u, x, step):
    ...         return smc.Normal(0.9 * x, smc.math.exp(u))
    ...     def observation(self, u, x, step):
    ...         return smc.Normal(x, 1.0)
    >>> smc.Smoother(Gusts(), lag=40).names
    ('log_strength', 'wind')
    """
    require(cls, "initial(self)", "transition(self, u, step)", "fast_initial(self, u, step)")
    require(cls, "fast_transition(self, u, x, step)", "observation(self, u, x, step)")
    if not hasattr(cls, "every") and "every" not in inspect.get_annotations(cls):
        raise ModelError(
            f"{cls.__name__} needs every, the readings from one control point to the next"
        )
    if not hasattr(cls, "default_particles"):  # a control point must outlast many resamplings
        cls.default_particles = 5000  # type: ignore[attr-defined]
    return with_engine(cls, _engine, simulate_one)


def _engine(model: Any, options: Options, seed: int) -> CoupledSmoother:
    return CoupledSmoother(model, options, seed)
