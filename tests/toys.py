"""Small models written as a user would write them, each with its exact answer."""

import math

import numpy as np
from scipy import stats

import streamsmc as smc
from tests.oracles import chain_posterior, gaussian_posterior

TIMES = np.cumsum([0, 1.0, 0.2, 2.5, 0.4, 1.0, 3.0, 0.1, 1.5, 0.7])


@smc.model
class Swing:
    """Linear and Gaussian, with dynamics that change sharply from step to step."""

    noise: float = 0.8

    def initial(self):
        return smc.Normal(1.0, 2.0), smc.Normal(0.0, 1.0)

    def transition(self, x, step):
        a, b = x
        turn = 0.9 if step.index % 2 else -0.6
        mean = (turn * a + 0.4 * step.dt * b + math.sin(step.time), 0.7 * b)
        return smc.MultivariateNormal(mean, ((step.dt, 0.2 * step.dt), (0.2 * step.dt, step.dt)))

    def observation(self, x, step):
        return smc.Normal(x[0], self.noise), smc.Normal(x[0] - x[1] + 2, 1.5)

    def exact(self, ys, times=TIMES):
        dynamics = [
            (
                [[0.9 if t % 2 else -0.6, 0.4 * dt], [0, 0.7]],
                [np.sin(times[t]), 0],
                dt * np.array([[1, 0.2], [0.2, 1]]),
            )
            for t, dt in enumerate(np.diff(times[: len(ys)]), 1)
        ]
        sensors = [([[1, 0], [1, -1]], [0, 2], np.diag([self.noise**2, 2.25]))] * len(ys)
        return gaussian_posterior([1, 0], np.diag([4, 1]), dynamics, sensors, ys)


def swing_readings():
    _, ys = smc.simulate(Swing(), TIMES, seed=4)
    ys[3] = ys[6, 0] = ys[8, 1] = np.nan
    return ys


@smc.model
class Weather:
    """Three regimes, stickier over short steps, read through a count."""

    rates: tuple = (1.0, 4.0, 9.0)
    switches: tuple = ((0.0, 0.8, 0.2), (0.3, 0.0, 0.7), (0.9, 0.1, 0.0))

    def initial(self):
        return smc.Categorical((0.5, 0.3, 0.2))

    def transition(self, regime, step):
        stay = math.exp(-0.5 * step.dt)
        return smc.Categorical(
            (
                self.chance(regime, 0, stay),
                self.chance(regime, 1, stay),
                self.chance(regime, 2, stay),
            )
        )

    def chance(self, start, end, stay):
        return stay if start == end else (1 - stay) * self.switches[start, end]

    def observation(self, regime, step):
        return smc.Poisson(self.rates[regime])

    def terms(self, ys, times=TIMES):
        stays = np.exp(-0.5 * np.diff(times[: len(ys)]))
        moves = [stay * np.eye(3) + (1 - stay) * np.array(self.switches) for stay in stays]
        likelihoods = [np.nan_to_num(stats.poisson.pmf(y, self.rates), nan=1) for y in ys]
        return np.array([0.5, 0.3, 0.2]), moves, likelihoods

    def exact(self, ys):
        return chain_posterior(*self.terms(ys))


COUNTS = np.array([2, 3, 8, np.nan, 5, 1, 6, 2, 11, 4])


def constant_velocity(drift, spread):
    """A track in the plane whose positions are read, with this std of its initial law."""
    each = np.eye(2)
    noise = np.kron(each, [[1 / 3, 1 / 2], [1 / 2, 1]]) * drift**2
    moves, seen = np.kron(each, [[1, 1], [0, 1]]), np.kron(each, [[1, 0]])
    return smc.models.Linear(moves, noise, seen, initial_cov=spread**2)
