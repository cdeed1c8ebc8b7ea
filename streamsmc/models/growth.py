"""The field's standard nonlinear benchmark (Gordon, Salmond and Smith, 1993)."""

from streamsmc.math import cos, sqrt
from streamsmc.modeling.continuous import Normal
from streamsmc.modeling.definition import Step, model, positive


@model
class Growth:
    """`q` and `r` are the variances of the state's noise and of the reading's."""

    q: float = 10.0
    r: float = 1.0

    def __post_init__(self) -> None:
        positive(self, "q", "r")

    def initial(self) -> Normal:
        return Normal(0.0, sqrt(self.q))

    def transition(self, x: float, step: Step) -> Normal:
        drift = x / 2 + 25 * x / (1 + x * x) + 8 * cos(1.2 * step.index)
        return Normal(drift, sqrt(self.q))

    def observation(self, x: float, step: Step) -> Normal:
        return Normal(x * x / 20, sqrt(self.r))
