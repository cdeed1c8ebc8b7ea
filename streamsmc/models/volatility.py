"""Stochastic volatility: returns whose log variance is an autoregression."""

from streamsmc.math import exp, sqrt
from streamsmc.modeling.continuous import Normal
from streamsmc.modeling.definition import Step, model, positive


@model
class Volatility:
    """Each reading is a return of mean zero. The model counts readings, and ignores time.

    The log variance keeps the share `persistence` of its distance from `mean` at each step, and
    takes a shock whose std is `shock`. Returns, such as `np.diff(np.log(prices))`, may be in any
    unit.
    """

    mean: float = 0.0
    persistence: float = 0.95
    shock: float = 0.2

    state_names = ("log_variance",)

    def __post_init__(self) -> None:
        positive(self, "shock")
        if not -1 < self.persistence < 1:
            raise ValueError(f"persistence is {self.persistence}; it must be between -1 and 1")

    def initial(self) -> Normal:
        return Normal(self.mean, self.shock / sqrt(1 - self.persistence**2))

    def transition(self, x: float, step: Step) -> Normal:
        return Normal(self.mean + self.persistence * (x - self.mean), self.shock)

    def observation(self, x: float, step: Step) -> Normal:
        return Normal(0.0, exp(x / 2))

    def statistics(self, previous: float, x: float, y: float, step: Step) -> tuple[float, ...]:
        later = x + 0 * previous  # NaN at the first step, as the others are
        return previous, later, previous * previous, previous * later, later * later

    def maximize(self, means: tuple[float, ...]) -> dict[str, float]:
        """The regression of each log variance on the one before."""
        before, after, before_squared, product, after_squared = means
        kept = (product - before * after) / (before_squared - before**2)
        mean = (after - kept * before) / (1 - kept)
        residual = after_squared - after**2 - kept * (product - before * after)
        return {"mean": mean, "persistence": kept, "shock": sqrt(residual)}
