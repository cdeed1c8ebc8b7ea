"""The models of the calibration benchmark, written as their users would write them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import streamsmc as smc
from streamsmc.models import Growth, HiddenMarkov, Level, Linear, Manoeuvre, Volatility

READINGS = 150


def coast(x, q):
    """Constant velocity in the plane over one unit of time, with white acceleration of std q."""
    a, b, c = q * q / 3, q * q / 2, q * q
    cov = ((a, b, 0.0, 0.0), (b, c, 0.0, 0.0), (0.0, 0.0, a, b), (0.0, 0.0, b, c))
    return smc.MultivariateNormal((x[0] + x[1], x[1], x[2] + x[3], x[3]), cov)


def wrapped(angle):
    return (angle + math.pi) % (2 * math.pi) - math.pi


@smc.model
class RangeBearing:
    q: float = 0.1
    east: float = 200.0
    north: float = 100.0
    spread: float = 50.0

    def initial(self):
        east, north = smc.Normal(self.east, self.spread), smc.Normal(self.north, self.spread)
        return east, smc.Normal(0.0, 2.0), north, smc.Normal(0.0, 2.0)

    def transition(self, x, step):
        return coast(x, self.q)

    def observation(self, x, step):
        distance = math.sqrt(x[0] ** 2 + x[2] ** 2)
        return smc.Normal(distance, 1.0), smc.Normal(math.atan2(x[2], x[0]), 0.01)


@smc.model
class Compass(RangeBearing):
    """Bearings in degrees from north, with outliers."""

    def observation(self, x, step):
        bearing = math.degrees(math.atan2(x[0], x[2])) % 360
        return smc.Normal(math.hypot(x[0], x[2]), 1.0), smc.StudentT(4.0, bearing, 0.5)


@smc.model
class BearingsOnly:
    """The observer's position comes as inputs."""

    q: float = 0.01
    spread: float = 30.0

    input_names = ("east", "north")

    def initial(self):
        east, north = smc.Normal(100.0, self.spread), smc.Normal(100.0, self.spread)
        return east, smc.Normal(0.0, 0.5), north, smc.Normal(0.0, 0.5)

    def transition(self, x, step):
        return coast(x, self.q)

    def observation(self, x, step):
        return smc.Normal(math.atan2(x[2] - step.inputs[1], x[0] - step.inputs[0]), 0.02)


@smc.model
class RangeOnly(BearingsOnly):
    def observation(self, x, step):
        return smc.Normal(math.hypot(x[2] - step.inputs[1], x[0] - step.inputs[0]), 1.0)


@smc.model
class HeavyFixes:
    q: float = 0.1
    df: float = 4.0

    def initial(self):
        position, speed = smc.Normal(0.0, 10.0), smc.Normal(0.0, 1.0)
        return position, speed, position, speed

    def transition(self, x, step):
        return coast(x, self.q)

    def observation(self, x, step):
        return smc.StudentT(self.df, x[0], 1.0), smc.StudentT(self.df, x[2], 1.0)


@smc.model
class Lorenz63:
    q: float = 0.01

    def initial(self):
        return smc.Normal(-5.0, 2.0), smc.Normal(-7.0, 2.0), smc.Normal(20.0, 2.0)

    def transition(self, state, step):
        x, y, z = state
        for _ in range(5):
            x, y, z = (
                x + 0.01 * 10 * (y - x),
                y + 0.01 * (x * (28 - z) - y),
                z + 0.01 * (x * y - 8 / 3 * z),
            )
        return smc.Normal(x, self.q), smc.Normal(y, self.q), smc.Normal(z, self.q)

    def observation(self, state, step):
        return smc.Normal(state[0], 1.0)


@smc.model
class Lorenz96:
    """Ten components, of which every other one is read."""

    q: float = 0.1

    def initial(self):
        one = smc.Normal(2.0, 2.0)
        return one, one, one, one, one, one, one, one, one, one

    def transition(self, x, step):
        a, b, c, d, e, f, g, h, i, j = x
        first = self.site(i, j, a, b), self.site(j, a, b, c), self.site(a, b, c, d)
        second = self.site(b, c, d, e), self.site(c, d, e, f), self.site(d, e, f, g)
        third = self.site(e, f, g, h), self.site(f, g, h, i), self.site(g, h, i, j)
        return first + second + third + (self.site(h, i, j, a),)

    def site(self, far, behind, here, ahead):
        return smc.Normal(here + 0.02 * ((ahead - far) * behind - here + 8), self.q)

    def observation(self, x, step):
        first = smc.Normal(x[0], 1.0), smc.Normal(x[2], 1.0), smc.Normal(x[4], 1.0)
        return (*first, smc.Normal(x[6], 1.0), smc.Normal(x[8], 1.0))


@smc.model
class Pendulum:
    """Only the speed has noise."""

    def initial(self):
        return smc.Normal(1.0, 0.3), smc.Normal(0.0, 0.5)

    def transition(self, x, step):
        speed = x[1] - 0.49 * math.sin(x[0])
        return x[0] + 0.05 * speed, smc.Normal(speed, 0.05)

    def observation(self, x, step):
        return smc.Normal(math.sin(x[0]), 0.1)


@smc.model
class Robot:
    """It drives in circles, with its heading wrapped, and sights two landmarks."""

    def initial(self):
        return smc.Normal(0.0, 2.0), smc.Normal(0.0, 2.0), smc.Normal(0.0, 0.5)

    def transition(self, state, step):
        x, y, heading = state
        east, north = x + math.cos(heading), y + math.sin(heading)
        turned = smc.Normal(wrapped(heading + 0.1), 0.01)
        return smc.Normal(east, 0.02), smc.Normal(north, 0.02), turned

    def observation(self, state, step):
        return self.sight(state, 30.0, 0.0), self.sight(state, -10.0, 40.0)

    def sight(self, state, east, north):
        return smc.Normal(wrapped(math.atan2(north - state[1], east - state[0]) - state[2]), 0.03)


@smc.model
class Counts:
    """A log rate with a slow trend."""

    def initial(self):
        return smc.Normal(2.0, 0.5), smc.Normal(0.0, 0.005)

    def transition(self, x, step):
        return smc.Normal(x[0] + x[1], 0.002), smc.Normal(0.98 * x[1], 0.001)

    def observation(self, x, step):
        return smc.Poisson(math.exp(x[0]))


@smc.model
class Logistic:
    """A population whose growth rate is an unknown constant."""

    def initial(self):
        return smc.Normal(10.0, 2.0), smc.Normal(0.08, 0.02)

    def transition(self, x, step):
        return smc.Normal(x[0] + x[1] * x[0] * (1 - x[0] / 100), 0.3), x[1]

    def observation(self, x, step):
        return smc.Normal(x[0], 3.0)


@smc.model
class Echo:
    """The growth model with a copy of its last state: several modes, and a part with no noise."""

    def initial(self):
        return smc.Normal(0.0, 3.0), smc.Normal(0.0, 3.0)

    def transition(self, x, step):
        drift = x[0] / 2 + 25 * x[0] / (1 + x[0] ** 2) + 8 * math.cos(1.2 * step.index)
        return smc.Normal(drift + 0.1 * x[1], 3.0), x[0]

    def observation(self, x, step):
        return smc.Normal(x[0] ** 2 / 20, 1.0)


@smc.model
class Jumps:
    """A level whose moves have heavy tails."""

    def initial(self):
        return smc.Normal(0.0, 3.0)

    def transition(self, x, step):
        return smc.StudentT(2.5, x, 0.2)

    def observation(self, x, step):
        return smc.Normal(x, 1.0)


@smc.model
class Sharp:
    """A level with no proposal, read through a gentle curve."""

    curve: float = 0.0

    def initial(self):
        return smc.Normal(0.0, 10.0)

    def transition(self, x, step):
        return smc.Normal(x, 1.0)

    def observation(self, x, step):
        return smc.Normal(x + self.curve * math.sin(x), 0.01)


def track(axes: int, q: float, spread: float) -> Linear:
    """Constant velocity along each axis, whose position is read."""
    each = np.eye(axes)
    return Linear(
        np.kron(each, [[1, 1], [0, 1]]),
        np.kron(each, [[1 / 3, 1 / 2], [1 / 2, 1]]) * q**2,
        np.kron(each, [[1, 0]]),
        initial_cov=spread**2,
    )


def observer(count: int) -> np.ndarray:
    turned = np.arange(count) / 15
    return 40 * np.c_[np.sin(turned), 1 - np.cos(turned)]


class Case(NamedTuple):
    model: Any
    inputs: Callable[[int], np.ndarray] | None = None
    components: int | None = None  # how many are scored, if not all
    methods: tuple[str, ...] = ()  # those to run, if not all

    def simulate(self, seed: int, count: int = READINGS) -> tuple[np.ndarray, np.ndarray, Any]:
        inputs = self.inputs and self.inputs(count)
        return *smc.simulate(self.model, count, inputs=inputs, seed=1000 + seed), inputs


CASES = {
    "4-D track": Case(track(2, 0.5, 3.0)),
    "4-D track, noise 0.05": Case(track(2, 0.05, 3.0)),
    "4-D track, wide prior": Case(track(2, 0.5, 1000.0)),
    "6-D track": Case(track(3, 0.1, 10.0)),
    "level, sharp sensor": Case(Level(drift=1.0, noise=0.01)),
    "own level, sharp sensor": Case(Sharp()),
    "hmm": Case(HiddenMarkov()),
    "range and bearing, 0.5": Case(RangeBearing(0.5)),
    "range and bearing, 0.1": Case(RangeBearing(0.1)),
    "range and bearing, 0.01": Case(RangeBearing(0.01)),
    "bearings only": Case(BearingsOnly(), observer),
    "Student-t fixes, 0.1": Case(HeavyFixes(0.1)),
    "Student-t fixes, 0.01": Case(HeavyFixes(0.01)),
    "Lorenz-63": Case(Lorenz63()),
    "Lorenz-96": Case(Lorenz96()),
    "growth": Case(Growth()),
    "volatility": Case(Volatility()),
    "manoeuvre": Case(Manoeuvre(), components=6, methods=("auto",)),
    "bearings across the cut": Case(RangeBearing(east=-200.0, north=0.0, spread=20.0)),
    "prior around the radar": Case(RangeBearing(east=0.0, north=0.0, spread=1000.0)),
    "bearings only, prior around it": Case(BearingsOnly(0.05, 150.0), observer),
    "compass, outliers": Case(Compass(east=0.0, north=300.0)),
    "robot": Case(Robot()),
    "pendulum": Case(Pendulum()),
    "counts": Case(Counts()),
    "logistic": Case(Logistic()),
    "curved sharp sensor": Case(Sharp(0.5)),
    "level, outliers": Case(Level(drift=0.1, df=3.0)),
    "jumps": Case(Jumps()),
    "growth with an echo": Case(Echo()),
    "range only": Case(RangeOnly(), observer),
}
