"""Models as a user would write them, and their exact likelihoods by other means."""

import numpy as np
from scipy import optimize

import streamsmc as smc
from streamsmc.core.steps import StepMaker
from streamsmc.math import sqrt


@smc.model
class LocalLevel:
    q: float = 1.0
    r: float = 1.0
    start: float = 1000.0

    def initial(self):
        return smc.Normal(self.start, 500.0)

    def transition(self, x, step):
        return smc.Normal(x, sqrt(self.q * step.dt))

    def observation(self, x, step):
        return smc.Normal(x, sqrt(self.r))

    def exact(self, ys, times=None):
        gaps = np.ones(len(ys)) if times is None else np.diff(times, append=0)
        return kalman(ys, self.start, 500.0**2, 1.0, 0.0, self.q * gaps, self.r)


@smc.model
class Autoregression:
    mean: float = 0.0
    phi: float = 0.5
    sigma: float = 1.0
    noise: float = 1.0

    def initial(self):
        return smc.Normal(self.mean, self.sigma / sqrt(1 - self.phi**2))

    def transition(self, x, step):
        return smc.Normal(self.mean + self.phi * (x - self.mean), self.sigma)

    def observation(self, x, step):
        return smc.Normal(x, self.noise)

    def exact(self, ys):
        shocks, pull = np.full(len(ys), self.sigma**2), self.mean * (1 - self.phi)
        spread = self.sigma**2 / (1 - self.phi**2)
        return kalman(ys, self.mean, spread, self.phi, pull, shocks, self.noise**2)


def kalman(ys, mean, variance, slope, offset, shocks, noise):
    total = 0.0
    for y, shock in zip(np.ravel(ys).tolist(), shocks.tolist(), strict=True):
        if y == y:
            spread = variance + noise
            total -= (np.log(2 * np.pi * spread) + (y - mean) ** 2 / spread) / 2
            mean, variance = mean + variance / spread * (y - mean), variance * noise / spread
        mean, variance = slope * mean + offset, slope**2 * variance + shock
    return total


def maximum(log_likelihood, start):
    """The highest value near a good start."""
    with np.errstate(all="ignore"):
        found = optimize.minimize(
            lambda p: np.nan_to_num(-log_likelihood(*p), nan=np.inf), start, method="Nelder-Mead"
        )
    return -found.fun


def steps_of(ys):
    return StepMaker(ys.shape[1], (), False).many(ys, None, None, 0, 0.0)
