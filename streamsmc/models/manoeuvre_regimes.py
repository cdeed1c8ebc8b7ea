"""`Manoeuvre` as a switching linear model, which is how `method="auto"` runs it.

Given when the knots fall and the scale of each acceleration, the motion is linear and Gaussian. So
a Kalman filter can stand in for the six numbers of every knot, which a sampler explores too slowly
to get the band right. Two things are approximated. Student's t becomes a mixture of three
Gaussians. And the knots between two readings become the noise that they cause on average.
"""

from streamsmc.engines.marginalized.definition import conditionally_linear
from streamsmc.math import expm1, sqrt
from streamsmc.modeling.continuous import Normal
from streamsmc.modeling.definition import Step
from streamsmc.modeling.discrete import Categorical
from streamsmc.modeling.multivariate import MultivariateNormal

# The mixture that stands for a t with 4 degrees of freedom, and that t's variance.
_VARIANCES, _SHARES, _VARIANCE = (0.7, 2.2, 12.0), (0.62, 0.32, 0.06), 2.0


@conditionally_linear
class ManoeuvreRegimes:
    """Regime 0 coasts. Regime 1 + 3 i + j has a knot, with variances i for x and j for y."""

    noise: float
    spacing: float
    acceleration: float
    speed: float
    slack: float

    linear_names = ("x", "vx", "ax", "y", "vy", "ay", "knot", "age")

    def initial(self) -> Categorical:
        return _regimes(1.0)

    def transition(self, regime: int, step: Step) -> Categorical:
        return _regimes(-expm1(-step.dt / self.spacing))

    def linear_initial(self, regime: int, step: Step) -> tuple:
        position, velocity = Normal(0.0, 1e8 * self.noise), Normal(0.0, self.speed)
        along_x, along_y = self._variances(regime)
        ax, ay = Normal(0.0, sqrt(along_x)), Normal(0.0, sqrt(along_y))
        return position, velocity, ax, position, velocity, ay, 0.0, 0.0

    def linear_transition(self, regime: int, state: tuple, step: Step) -> tuple:
        x, vx, ax, y, vy, ay, _, age = state
        knot, (along_x, along_y) = 1.0 if regime else 0.0, self._variances(regime)
        # Nearly the mean time from the last reading to the first knot, and from the last knot on.
        edge = step.dt / sqrt(4 + (step.dt / self.spacing) ** 2)
        return (
            self._axis(x, vx, ax, knot, along_x, step.dt, edge),
            self._axis(y, vy, ay, knot, along_y, step.dt, edge),
            knot,
            Normal((1 - knot) * (age + step.dt) + knot * edge, knot * edge / sqrt(3.0)),
        )

    def observation(self, regime: int, state: tuple, step: Step) -> tuple[Normal, Normal]:
        return Normal(state[0], self.noise), Normal(state[3], self.noise)

    def _variances(self, regime: int) -> tuple[float, float]:
        pair, unit = max(regime - 1, 0), self.acceleration**2
        return unit * _VARIANCES[pair // 3], unit * _VARIANCES[pair % 3]

    def _axis(
        self, x: float, v: float, a: float, knot: float, variance: float, dt: float, edge: float
    ) -> MultivariateNormal:
        """The old acceleration acts for one `edge` and the new for another, with others between."""
        lasted, middle = knot * edge + (1 - knot) * dt, dt - 2 * edge
        mean = x + v * dt + a * lasted * (dt - lasted / 2), v + a * lasted, (1 - knot) * a

        new, usual = knot * variance, knot * _VARIANCE * self.acceleration**2
        between = usual * middle**2 / (1 + middle / (2 * self.spacing))
        kick = between + (usual + new) * edge**2 / 3  # to the velocity, halfway through on average
        slack = knot * max(dt / self.spacing, 1.0) * self.slack**2 * self.noise
        xx = new * edge**4 / 4 + kick * dt**2 / 4 + between * middle**2 / 12 + slack * self.noise
        xv, xa, va = new * edge**3 / 2 + kick * dt / 2, new * edge**2 / 2, new * edge
        vv = new * edge**2 + kick + slack * self.acceleration
        return MultivariateNormal(mean, ((xx, xv, xa), (xv, vv, va), (xa, va, new)))


def _regimes(chance: float) -> Categorical:
    """With this chance of a knot."""
    a, b, c = _SHARES
    p, q, r = chance * a, chance * b, chance * c
    return Categorical((1 - chance, p * a, p * b, p * c, q * a, q * b, q * c, r * a, r * b, r * c))
