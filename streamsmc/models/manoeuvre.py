"""A target in the plane whose acceleration changes at random times."""

from streamsmc.engines.variable_rate.definition import variable_rate_model
from streamsmc.engines.variable_rate.outline import Knot
from streamsmc.math import sqrt
from streamsmc.modeling.continuous import Exponential, Normal, StudentT
from streamsmc.modeling.definition import Step, positive
from streamsmc.models.manoeuvre_regimes import ManoeuvreRegimes

Motion = tuple[float, float, float, float, float, float]
Axis = tuple[Normal, Normal, StudentT]

# A knot may shift the position and the velocity by this share of what the readings can resolve.
# Without that, a knot would fix all later ones, and no past could be changed.
_SLACK = 0.3


@variable_rate_model
class Manoeuvre:
    """Reads (x, y), each with the std `noise`. `spacing` is the mean time between manoeuvres.

    `acceleration` is the scale of the acceleration along each axis, which is drawn afresh at each
    manoeuvre, and `speed` that of the first velocity.
    """

    noise: float = 1.0
    spacing: float = 20.0
    acceleration: float = 0.1
    speed: float = 10.0

    state_names = ("x", "vx", "ax", "y", "vy", "ay")
    default_particles = 500
    default_moves = 16

    def __post_init__(self) -> None:
        positive(self, "noise", "spacing", "acceleration", "speed")

    def initial(self) -> tuple:
        return self._start(0.0, 1e8) + self._start(0.0, 1e8)

    def initial_proposal(self, y: tuple[float, float], step: Step) -> tuple:
        return self._start(y[0], 1.0) + self._start(y[1], 1.0)

    def gap(self, knot: Knot) -> Exponential:
        return Exponential(self.spacing)

    def transition(self, knot: Knot, gap: float) -> tuple:
        x, vx, _, y, vy, _ = _coast(knot.value, gap)
        return self._turn(x, vx) + self._turn(y, vy)

    def between(self, before: Knot, after: Knot, time: float) -> Motion:
        return _coast(before.value, time - before.time)

    def observation(self, motion: Motion, step: Step) -> tuple[Normal, Normal]:
        return Normal(motion[0], self.noise), Normal(motion[3], self.noise)

    def _stand_in(self) -> ManoeuvreRegimes | None:
        """What `method="auto"` runs. A subclass may have other laws, so it has none."""
        same = type(self) is Manoeuvre
        return ManoeuvreRegimes(**vars(self), slack=_SLACK) if same else None

    def _start(self, position: float, spread: float) -> Axis:
        return Normal(position, spread * self.noise), Normal(0.0, self.speed), self._thrust()

    def _turn(self, position: float, velocity: float) -> Axis:
        resolved = sqrt(self.noise * self.acceleration)
        moved = Normal(position, _SLACK * self.noise)
        return moved, Normal(velocity, _SLACK * resolved), self._thrust()

    def _thrust(self) -> StudentT:
        return StudentT(4.0, 0.0, self.acceleration)


def _coast(motion: Motion, time: float) -> Motion:
    x, vx, ax, y, vy, ay = motion
    x, y = x + (vx + ax * time / 2) * time, y + (vy + ay * time / 2) * time
    return x, vx + ax * time, ax, y, vy + ay * time, ay
