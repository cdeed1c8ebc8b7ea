"""A level and slope in continuous time with rare events, given the sizes that the tuner found."""

from typing import Any, NamedTuple

from streamsmc.engines.marginalized.definition import conditionally_linear
from streamsmc.modeling.continuous import Normal
from streamsmc.modeling.definition import Step
from streamsmc.modeling.discrete import Categorical
from streamsmc.modeling.multivariate import MultivariateNormal

REGIMES = ("usual", "outlier", "jump", "bend")
USUAL, OUTLIER, JUMP, BEND = range(len(REGIMES))
EVENT = 10.0  # outliers and jumps are at least this many times the usual error of a prediction


class Tuning(NamedTuple):
    """A step's inputs. Sizes are stds, in multiples of `unit`."""

    noise: float = 1.0  # of this reading
    drift: float = 0.02  # of the level's change over one pace
    sway: float = 0.003  # of the slope's change over one pace, per pace
    pace: float = 1.0
    reach: float = 15.0  # of an outlier or a jump
    kick: float = 0.3  # of a bend, per pace
    exposure: float = 1.0  # paces over which a jump or bend may have come; 0 with no reading
    lapse: float = 0.0  # paces of a long silence, over which jumps count as drift
    trend: float = 0.01  # of the slope at a fresh start
    spread: float = 1.0  # of the level at a fresh start, which is around `east` and `north`
    east: float = 0.0
    north: float = 0.0
    unit: float = 1.0  # this and the next are for reporting the estimates
    blur: float = 0.0  # the part of the rounding error that averaging cannot remove


NOISE, DRIFT, SWAY, PACE, REACH, KICK, EXPOSURE, LAPSE = range(8)
TREND, SPREAD, EAST, NORTH, UNIT, BLUR = range(8, 14)


@conditionally_linear
class Trend:
    """Parameters are the chances of each event at one reading, and of the same one at the next."""

    outliers: float = 0.02
    jumps: float = 0.003
    bends: float = 0.001
    outliers_again: float = 0.06
    bends_again: float = 0.05

    state_names = REGIMES
    input_names = Tuning._fields

    def initial(self) -> Categorical:
        return Categorical((1 - self.outliers, self.outliers, 0.0, 0.0))

    def transition(self, regime: int, step: Step) -> Categorical:
        exposure = step.inputs[EXPOSURE]
        outlier = self.outliers_again if regime == OUTLIER else self.outliers
        jump = min(self.jumps * exposure, 0.3)
        bend = self.bends_again if regime == BEND else min(self.bends * exposure, 0.1)
        outlier, bend = (outlier, bend) if exposure else (0.0, 0.0)
        return Categorical((1 - outlier - jump - bend, outlier, jump, bend))

    def linear_initial(self, regime: int, step: Step) -> Any:
        return self.begin(step.inputs[EAST], step)

    def linear_transition(self, regime: int, x: tuple, step: Step) -> Any:
        return self.move(regime, x[0], x[1], step)

    def observation(self, regime: int, x: tuple, step: Step) -> Any:
        return self.read(regime, x[0], step)

    def begin(self, level: float, step: Step) -> MultivariateNormal:
        cov = (step.inputs[SPREAD] ** 2, 0.0), (0.0, step.inputs[TREND] ** 2)
        return MultivariateNormal((level, 0.0), cov)

    def move(self, regime: int, level: float, slope: float, step: Step) -> MultivariateNormal:
        """An integrated random walk plus a plain one. A bend is at any time within the step."""
        dt, rate, sizes = step.dt, 1 / step.inputs[PACE], step.inputs
        turn = sizes[SWAY] ** 2 * dt * rate + (sizes[KICK] ** 2 if regime == BEND else 0.0)
        turn *= rate * rate
        jumps = 1.0 if regime == JUMP else self.jumps * sizes[LAPSE]
        shift = sizes[DRIFT] ** 2 * dt * rate + jumps * sizes[REACH] ** 2
        cov = (shift + turn * (dt * dt / 3), turn * (dt / 2)), (turn * (dt / 2), turn)
        return MultivariateNormal((level + slope * dt, slope), cov)

    def read(self, regime: int, level: float, step: Step) -> Normal:
        noise, reach = step.inputs[NOISE], step.inputs[REACH]
        return Normal(level, max(EVENT * noise, reach) if regime == OUTLIER else noise)


@conditionally_linear
class PlaneTrend(Trend):
    """Two axes that share their events. x is ((east, its slope), (north, its slope))."""

    def linear_initial(self, regime: int, step: Step) -> Any:
        return self.begin(step.inputs[EAST], step), self.begin(step.inputs[NORTH], step)

    def linear_transition(self, regime: int, x: tuple, step: Step) -> Any:
        return self.move(regime, x[0][0], x[0][1], step), self.move(regime, x[1][0], x[1][1], step)

    def observation(self, regime: int, x: tuple, step: Step) -> Any:
        return self.read(regime, x[0][0], step), self.read(regime, x[1][0], step)
