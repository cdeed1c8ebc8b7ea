"""More models for the calibration benchmark, after the examples that papers on filtering use.

Nothing was tuned on those of `HELD_OUT`.
"""

import math

import numpy as np

import streamsmc as smc
from benchmarks.calibration_models import Case, coast


@smc.model
class CoordinatedTurn:
    """East, its speed, north, its speed and the rate of turn, seen by a radar."""

    def initial(self):
        east = smc.Normal(1000.0, 100.0), smc.Normal(30.0, 10.0)
        return (*east, smc.Normal(1000.0, 100.0), smc.Normal(0.0, 10.0), smc.Normal(-0.05, 0.05))

    def transition(self, state, step):
        x, u, y, v, rate = state
        turn = rate if abs(rate) > 1e-9 else 1e-9
        s, c = math.sin(turn), math.cos(turn)
        east = smc.Normal(x + (s * u - (1 - c) * v) / turn, 0.1), smc.Normal(c * u - s * v, 0.2)
        north = smc.Normal(y + ((1 - c) * u + s * v) / turn, 0.1), smc.Normal(s * u + c * v, 0.2)
        return (*east, *north, smc.Normal(rate, 0.003))

    def observation(self, x, step):
        return smc.Normal(math.hypot(x[0], x[2]), 10.0), smc.Normal(math.atan2(x[2], x[0]), 0.005)


@smc.model
class VanDerPol:
    """The damping is an unknown that drifts."""

    def initial(self):
        return smc.Normal(0.0, 2.0), smc.Normal(0.0, 2.0), smc.Normal(1.5, 0.4)

    def transition(self, state, step):
        x, v, damping = state
        for _ in range(10):
            x, v = x + 0.01 * v, v + 0.01 * (damping * (1 - x * x) * v - x)
        return smc.Normal(x, 0.005), smc.Normal(v, 0.03), smc.Normal(damping, 0.002)

    def observation(self, x, step):
        return smc.Normal(x[0], 0.5)


@smc.model
class LotkaVolterra:
    """The logarithms of prey and predators. Only the prey are counted."""

    def initial(self):
        return smc.Normal(3.0, 0.7), smc.Normal(2.5, 0.7)

    def transition(self, state, step):
        prey, predators = state
        for _ in range(4):
            prey += 0.05 * (1.0 - 0.08 * math.exp(predators))
            predators += 0.05 * (0.04 * math.exp(prey) - 0.8)
        return smc.Normal(prey, 0.01), smc.Normal(predators, 0.01)

    def observation(self, x, step):
        return smc.Poisson(0.3 * math.exp(x[0]))


@smc.model
class Populations:
    """The same animals by their numbers, with log-normal noise throughout."""

    def initial(self):
        return smc.LogNormal(3.0, 0.7), smc.LogNormal(2.5, 0.7)

    def transition(self, state, step):
        prey, predators = state
        prey *= math.exp(0.2 * (1.0 - 0.08 * predators))
        predators *= math.exp(0.2 * (0.04 * prey - 0.8))
        return smc.LogNormal(math.log(prey), 0.01), smc.LogNormal(math.log(predators), 0.01)

    def observation(self, x, step):
        return smc.LogNormal(math.log(x[0]), 0.5), smc.LogNormal(math.log(x[1]), 0.5)


@smc.model
class Reentry:
    """A falling body's height and speed, and the logarithm of its drag, ranged from one side."""

    def initial(self):
        return smc.Normal(90.0, 1.0), smc.Normal(6.0, 0.5), smc.Normal(1.0, 0.7)

    def transition(self, state, step):
        height, speed, drag = state
        for _ in range(4):
            slowing = math.exp(drag - height / 6.1) * speed * speed
            height, speed = height - 0.05 * speed, speed + 0.05 * (0.0098 - slowing)
        return height, smc.Normal(speed, 0.001), drag

    def observation(self, x, step):
        return smc.Normal(math.hypot(30.0, x[0] - 30.0), 0.03)


@smc.model
class ArrivalTimes:
    """Differences of range to three receivers."""

    def initial(self):
        position, speed = smc.Normal(0.0, 60.0), smc.Normal(0.0, 0.5)
        return position, speed, position, speed

    def transition(self, x, step):
        return coast(x, 0.02)

    def observation(self, x, step):
        first = math.hypot(x[0] + 50, x[2] + 30)
        second, third = math.hypot(x[0] - 50, x[2] + 30), math.hypot(x[0], x[2] - 60)
        return smc.Normal(second - first, 1.0), smc.Normal(third - first, 1.0)


@smc.model
class SignalStrength(ArrivalTimes):
    """Decibels from three beacons."""

    def observation(self, x, step):
        return self.hear(x, -50.0, -30.0), self.hear(x, 50.0, -30.0), self.hear(x, 0.0, 60.0)

    def hear(self, x, east, north):
        return smc.Normal(-40 - 12 * math.log10(1 + (x[0] - east) ** 2 + (x[2] - north) ** 2), 3.0)


@smc.model
class TwoRanges:
    """A target that may cross the line between two stations, across which it has a mirror image."""

    q: float = 0.03

    def initial(self):
        east = smc.Normal(0.0, 10.0), smc.Normal(0.0, 0.2)
        return (*east, smc.Normal(40.0, 5.0), smc.Normal(-0.5, 0.2))

    def transition(self, x, step):
        return coast(x, self.q)

    def observation(self, x, step):
        first, second = math.hypot(x[0] + 50, x[2]), math.hypot(x[0] - 50, x[2])
        return smc.Normal(first, 0.5), smc.Normal(second, 0.5)


@smc.model
class Saturating:
    """A slow oscillator, whose sensor flattens out."""

    def initial(self):
        return smc.Normal(0.0, 3.0), smc.Normal(0.0, 0.2)

    def transition(self, x, step):
        return smc.Normal(x[0] + x[1], 0.005), smc.Normal(0.99 * x[1] - 0.01 * x[0], 0.01)

    def observation(self, x, step):
        return smc.Normal(math.tanh(x[0]), 0.05)


@smc.model
class Quantised(Saturating):
    def observation(self, x, step):
        return smc.Normal(math.floor(x[0] + 0.5), 0.1)


@smc.model
class Power(Saturating):
    """The readings never tell the sign."""

    def observation(self, x, step):
        return smc.Normal(x[0] ** 2, 0.3)


@smc.model
class Ricker:
    """The logarithm of a chaotic population."""

    def initial(self):
        return smc.Normal(0.5, 0.5)

    def transition(self, x, step):
        return smc.Normal(x + 2.8 - math.exp(x), 0.002)

    def observation(self, x, step):
        return smc.Poisson(3 * math.exp(x))


@smc.model
class DoubleWell:
    def initial(self):
        return smc.Normal(0.0, 1.0)

    def transition(self, x, step):
        return smc.Normal(x + 0.4 * x * (1 - x * x) / (1 + 0.1 * x * x), 0.25)

    def observation(self, x, step):
        return smc.Normal(x, 1.5)


@smc.model
class Tone:
    """The phase and frequency of a sine wave."""

    def initial(self):
        return smc.Normal(0.0, 1.0), smc.Normal(0.5, 0.15)

    def transition(self, x, step):
        return smc.Normal(x[0] + x[1], 0.01), smc.Normal(x[1], 0.002)

    def observation(self, x, step):
        return smc.Normal(math.sin(x[0]), 0.4)


@smc.model
class Epidemic:
    """The logarithms of the susceptible and infected shares, and of the rate of contact."""

    def initial(self):
        return smc.Normal(-0.05, 0.01), smc.Normal(-7.0, 1.0), smc.Normal(-1.5, 0.25)

    def transition(self, state, step):
        susceptible, infected, contact = state
        growth = math.exp(contact + susceptible) - 0.1
        left = susceptible - math.exp(contact + infected)
        return left, smc.Normal(infected + growth, 0.02), smc.Normal(contact, 0.01)

    def observation(self, x, step):
        return smc.NegativeBinomial(2000 * math.exp(x[0] + x[1] + x[2]), 10.0)


@smc.model
class Duffing:
    """A driven spring with two places of rest, whose acceleration is read."""

    def initial(self):
        return smc.Normal(0.0, 1.0), smc.Normal(0.0, 0.5)

    def transition(self, state, step):
        x, v = state
        for k in range(5):
            v += 0.04 * (x - x**3 - 0.25 * v + 0.3 * math.cos(0.2 * step.index + 0.04 * k))
            x += 0.04 * v
        return smc.Normal(x, 0.002), smc.Normal(v, 0.01)

    def observation(self, x, step):
        return smc.Normal(x[0] - x[0] ** 3 - 0.25 * x[1], 0.1)


@smc.model
class Doppler:
    """The speeds at which a target draws away from two receivers."""

    def initial(self):
        east, north = smc.Normal(-100.0, 40.0), smc.Normal(80.0, 40.0)
        return east, smc.Normal(1.5, 0.5), north, smc.Normal(0.0, 0.5)

    def transition(self, x, step):
        return coast(x, 0.01)

    def observation(self, x, step):
        return self.shift(x, -40.0), self.shift(x, 40.0)

    def shift(self, x, east):
        along = (x[0] - east) * x[1] + x[2] * x[3]
        return smc.Normal(along / math.hypot(x[0] - east, x[2]), 0.05)


@smc.model
class Reactor:
    """2A <-> B in a gas, of which only the total pressure is read."""

    def initial(self):
        return smc.LogNormal(0.7, 0.6), smc.LogNormal(0.3, 0.6)

    def transition(self, x, step):
        change = 0.1 * (0.16 * x[0] ** 2 - 0.0064 * x[1])
        return smc.Normal(x[0] - 2 * change, 0.001), smc.Normal(x[1] + change, 0.001)

    def observation(self, x, step):
        return smc.Normal(x[0] + x[1], 0.1)


@smc.model
class Neuron:
    """FitzHugh and Nagumo's, with an unknown current."""

    def initial(self):
        return smc.Normal(0.0, 1.0), smc.Normal(0.5, 0.5), smc.Normal(0.5, 0.2)

    def transition(self, state, step):
        v, w, current = state
        for _ in range(5):
            v, w = v + 0.1 * (v - v**3 / 3 - w + current), w + 0.008 * (v + 0.7 - 0.8 * w)
        return smc.Normal(v, 0.02), smc.Normal(w, 0.003), smc.Normal(current, 0.001)

    def observation(self, x, step):
        return smc.Normal(x[0], 0.5)


@smc.model
class Terrain:
    """The height of rolling ground under a vehicle."""

    def initial(self):
        return smc.Normal(0.0, 15.0), smc.Normal(1.0, 0.1)

    def transition(self, x, step):
        return smc.Normal(x[0] + x[1], 0.02), smc.Normal(x[1], 0.003)

    def observation(self, x, step):
        return smc.Normal(8 * math.sin(x[0] / 7) + 5 * math.sin(x[0] / 17 + 1), 1.0)


@smc.model
class Battery:
    """Its charge, resistance and polarisation, from its voltage under a known current."""

    input_names = ("current",)

    def initial(self):
        return smc.Normal(0.7, 0.15), smc.Normal(0.05, 0.02), smc.Normal(0.0, 0.02)

    def transition(self, x, step):
        charge, lagging = x[0] - 0.003 * step.inputs[0], 0.9 * x[2] + 0.003 * step.inputs[0]
        return smc.Normal(charge, 0.0002), smc.Normal(x[1], 0.0001), smc.Normal(lagging, 0.0005)

    def observation(self, x, step):
        resting = 3.5 + 0.1 * x[0] + 0.5 * x[0] ** 4 - 0.4 * math.exp(-8 * x[0])
        return smc.Normal(resting - x[1] * step.inputs[0] - x[2], 0.01)


def pulses(count: int) -> np.ndarray:
    return 2.0 * (np.arange(count)[:, None] % 20 < 10)


STUDIES = {
    "coordinated turn": Case(CoordinatedTurn()),
    "Van der Pol": Case(VanDerPol()),
    "Lotka-Volterra, counts": Case(LotkaVolterra()),
    "Lotka-Volterra, log-normal": Case(Populations()),
    "re-entry": Case(Reentry()),
    "arrival times": Case(ArrivalTimes()),
    "signal strength": Case(SignalStrength()),
    "saturating sensor": Case(Saturating()),
    "quantised sensor": Case(Quantised()),
    "power sensor": Case(Power()),
    "two ranges": Case(TwoRanges()),
    "Ricker": Case(Ricker()),
    "double well": Case(DoubleWell()),
    "tone": Case(Tone()),
}
HELD_OUT = {
    "held out: epidemic": Case(Epidemic()),
    "held out: Duffing": Case(Duffing()),
    "held out: Doppler": Case(Doppler()),
    "held out: reactor": Case(Reactor()),
    "held out: neuron": Case(Neuron()),
    "held out: terrain": Case(Terrain()),
    "held out: battery": Case(Battery(), pulses),
}
