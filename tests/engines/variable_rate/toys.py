"""Variable-rate models small enough to solve exactly."""

import streamsmc as smc
from streamsmc.math import sqrt


@smc.variable_rate_model
class Shifts:
    """A level that is drawn afresh at each knot."""

    spacing: float = 3.0

    def initial(self):
        return smc.Normal(0.0, 2.0)

    def gap(self, knot):
        return smc.Exponential(self.spacing)

    def transition(self, knot, gap):
        return smc.Normal(0.0, 2.0)

    def observation(self, x, step):
        return smc.Normal(x, 0.6)


@smc.variable_rate_model
class TiedShifts(Shifts):
    """The same level, with two unseen components tied to it."""

    def initial(self):
        cov = (4.0, 1.8, -5.0), (1.8, 1.0, -2.0), (-5.0, -2.0, 9.0)
        return smc.MultivariateNormal((0.0, 1.0, -2.0), cov)

    def transition(self, knot, gap):
        return self.initial()

    def observation(self, x, step):
        return smc.Normal(x[0], 0.6)


@smc.variable_rate_model
class Ramps:
    """A random walk, joined by straight lines, whose gaps are far from exponential."""

    def initial(self):
        return smc.Normal(0.0, 1.0)

    def gap(self, knot):
        return smc.Gamma(3.0, 1.0)

    def transition(self, knot, gap):
        return smc.Normal(knot.value, sqrt(gap))

    def between(self, before, after, time):
        share = (time - before.time) / (after.time - before.time)
        return before.value + share * (after.value - before.value)

    def observation(self, x, step):
        return smc.Normal(x, 0.6)


@smc.variable_rate_model
class Ticks:
    """Whole numbers throughout; the gap depends on the value, and the value on the gap."""

    def initial(self):
        return smc.Bernoulli(0.5)

    def gap(self, knot):
        return smc.Categorical((0.0, 0.7, 0.2, 0.1) if knot.value else (0.0, 0.1, 0.3, 0.6))

    def transition(self, knot, gap):
        return smc.Bernoulli(0.1 * gap + 0.6 * knot.value)

    between = Ramps.between

    def observation(self, x, step):
        return smc.Normal(2 * x, 0.8)
