"""A curve of straight pieces, with an unknown number of bends and jumps."""

from dataclasses import replace

from streamsmc.engines.variable_rate.definition import variable_rate_model
from streamsmc.engines.variable_rate.outline import Knot
from streamsmc.modeling.continuous import Exponential, Normal, StudentT
from streamsmc.modeling.definition import Step, positive

Line = tuple[float, float]

_READINGS = 100.0


@variable_rate_model
class Curve:
    """`noise` is the std of a reading, and `spacing` the mean time between knots.

    With `spacing=0` that is a hundred times the interval between the first two readings.

    At a knot the level takes a Cauchy step, which is mostly lost in the noise but can be a jump of
    any size, and a new slope is drawn. `rise` is the typical change that a slope makes over one
    `spacing`, as a multiple of `noise`. With `rise=0` the pieces are flat: a changepoint model.
    """

    noise: float = 1.0
    spacing: float = 0.0
    rise: float = 5.0

    state_names = ("level", "slope")
    default_particles = 500
    default_moves = 12

    def __post_init__(self) -> None:
        positive(self, "noise")
        positive(self, "spacing", "rise", or_zero=True)

    def paced(self, dt: float) -> "Curve":
        return self if self.spacing else replace(self, spacing=_READINGS * dt)

    def initial(self) -> tuple[StudentT, StudentT]:
        return StudentT(1.0, 0.0, 1e6 * self.noise), self._slope()

    def initial_proposal(self, y: float, step: Step) -> tuple[Normal, StudentT]:
        return Normal(y, self.noise), self._slope()

    def gap(self, knot: Knot) -> Exponential:
        return Exponential(self._spacing())

    def transition(self, knot: Knot, gap: float) -> tuple[StudentT, StudentT]:
        level, slope = knot.value
        return StudentT(1.0, level + slope * gap, self.noise), self._slope()

    def between(self, before: Knot, after: Knot, time: float) -> Line:
        level, slope = before.value
        return level + slope * (time - before.time), slope

    def observation(self, line: Line, step: Step) -> Normal:
        return Normal(line[0], self.noise)

    def _slope(self) -> StudentT:
        # Never quite 0, because a knot's value must have a density.
        return StudentT(2.0, 0.0, max(self.rise, 1e-9) * self.noise / self._spacing())

    def _spacing(self) -> float:
        return self.spacing if self.spacing > 0 else _READINGS
