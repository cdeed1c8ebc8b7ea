"""The benchmarks' models, written as a user would write them, with their exact posterior means."""

from functools import cache

import numpy as np
from scipy import stats

import streamsmc as smc
from streamsmc.math import cos, exp, sqrt
from tests.oracles import chain_posterior, growth_posterior


@smc.model
class Growth:
    q: float = 10.0
    r: float = 1.0

    def initial(self):
        return smc.Normal(0.0, sqrt(self.q))

    def transition(self, x, step):
        return smc.Normal(x / 2 + 25 * x / (1 + x * x) + 8 * cos(1.2 * step.index), sqrt(self.q))

    def observation(self, x, step):
        return smc.Normal(x * x / 20, sqrt(self.r))


@smc.model
class Volatility:
    persistence: float = 0.95
    std: float = 0.3

    def initial(self):
        return smc.Normal(0.0, 1.0)

    def transition(self, x, step):
        return smc.Normal(self.persistence * x, self.std)

    def observation(self, x, step):
        return smc.Normal(0.0, exp(x / 2))


@smc.model
class Tracking:
    cov: np.ndarray = np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
    noise: float = 2.0

    def initial(self):
        unit = smc.Normal(0.0, 1.0)
        return unit, unit, unit, unit

    def transition(self, state, step):
        x, y, vx, vy = state
        return smc.MultivariateNormal((x + vx, y + vy, vx, vy), self.cov)

    def observation(self, state, step):
        return smc.Normal(state[0], self.noise), smc.Normal(state[1], self.noise)


MODELS = {"growth": Growth(), "volatility": Volatility(), "tracking": Tracking()}


@cache
def problem(name: str, length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Simulated readings, and the exact filtered and smoothed means."""
    _, ys = smc.simulate(MODELS[name], length, seed=1)
    if name == "tracking":
        exact = smc.Smoother(Tracking(), lag=length, method="exact")
        return ys, exact.advance(ys)[0].mean, exact.flush().mean
    if name == "growth":
        grid, filtered, smoothed, _ = growth_posterior(ys, points=400)
    else:
        grid = np.linspace(-7, 7, 400)
        moves = [stats.norm.pdf(grid, 0.95 * grid[:, None], 0.3)] * length
        likelihoods = stats.norm.pdf(ys, 0, np.exp(grid / 2))
        filtered, smoothed, _ = chain_posterior(stats.norm.pdf(grid), moves, likelihoods)
    return ys, filtered @ grid[:, None], smoothed @ grid[:, None]
