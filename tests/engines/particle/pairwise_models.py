"""Models that take the marginal, two-filter and MAP smoothers down each of their ways."""

import math

import numpy as np
from scipy import stats

import streamsmc as smc
from tests.oracles import chain_posterior, gaussian_posterior


@smc.model
class Walk:
    """A random walk whose variance per unit of time changes from step to step."""

    noise: float = 1.0

    def initial(self):
        return smc.Normal(0.0, 3.0)

    def transition(self, x, step):
        return smc.Normal(x + step.dt, math.sqrt(step.dt * (1 + step.index % 3)))

    def observation(self, x, step):
        return smc.Normal(x, self.noise)

    def exact(self, ys, times):
        dynamics = [([[1]], [dt], [[dt * (1 + t % 3)]]) for t, dt in enumerate(np.diff(times), 1)]
        sensors = [([[1]], [0], [[self.noise**2]])] * len(ys)
        return gaussian_posterior([0], [[9]], dynamics, sensors, ys)


@smc.model
class Heavy:
    """Every law that falls with distance, in one transition. `growth` ties a scale to the state."""

    growth: float = 0.0
    start: int = 0

    def initial(self):
        return smc.Normal(0.0, 1.0), smc.Normal(0.0, 1.0), smc.Normal(0.0, 1.0)

    def transition(self, x, step):
        scale = 0.5 + (self.growth * abs(x[0]) if step.index >= self.start else 0.0)
        return (
            smc.StudentT(3.0, 0.8 * x[0] + math.sin(x[1]), scale),
            smc.Laplace(0.5 * x[1] + step.index % 2, 0.3 * step.dt),
            smc.Normal(0.3 * x[2] - x[0], 2.0),
        )

    def observation(self, x, step):
        return smc.Normal(x[0] + x[1], 1.0)

    def log_initial(self, x):
        return stats.norm.logpdf(x).sum(axis=0)

    def log_transition(self, x, later, index, dt):
        scale = 0.5 + self.growth * np.abs(x[0]) * (index >= self.start)
        return (
            stats.t.logpdf(later[0], 3, 0.8 * x[0] + np.sin(x[1]), scale)
            + stats.laplace.logpdf(later[1], 0.5 * x[1] + index % 2, 0.3 * dt)
            + stats.norm.logpdf(later[2], 0.3 * x[2] - x[0], 2.0)
        )

    def log_observation(self, x, y):
        return np.nan_to_num(stats.norm.logpdf(y, x[0] + x[1]))


@smc.model
class Regimes:
    """A regime, and a positive level that it drives. A reading far from the level is impossible."""

    drifts: tuple = (-0.6, 0.9)

    def initial(self):
        return smc.Bernoulli(0.4), smc.Uniform(0.0, 8.0)

    def transition(self, x, step):
        regime, level = x
        change = 0.5 - 0.5 * math.exp(-0.6 * step.dt)
        mean = level + self.drifts[regime] * step.dt
        return (
            smc.Bernoulli(1 - change if regime else change),
            smc.TruncatedNormal(mean, 0.7 * math.sqrt(step.dt), 0.0, 8.0),
        )

    def observation(self, x, step):
        return smc.TruncatedNormal(x[1], 0.8, x[1] - 2.5, x[1] + 2.5)

    def exact(self, ys, times):
        """The grid [point, component], and the smoothed probabilities on it."""
        regime, level = np.repeat([0, 1], 200), np.tile((np.arange(200) + 0.5) * 0.04, 2)

        def move(dt):
            if dt == 0:
                return np.eye(400)
            change, mean = 0.5 - 0.5 * np.exp(-0.6 * dt), level + np.take(self.drifts, regime) * dt
            near = np.exp(-((level - mean[:, None]) ** 2) / (2 * 0.49 * dt))
            odds = near * np.where(regime == regime[:, None], 1 - change, change)
            return odds / odds.sum(axis=1, keepdims=True)

        fits = [np.nan_to_num(stats.truncnorm.pdf(y, -3.125, 3.125, level, 0.8), nan=1) for y in ys]
        moves = [move(dt) for dt in np.diff(times)]
        _, smoothed, _ = chain_posterior(np.where(regime, 0.4, 0.6), moves, fits)
        return np.column_stack([regime, level]), smoothed


LEVELS = np.array([3.1, 2.2, 2.6, np.nan, 0.4, 1.0, 3.9, 4.4, 5.8, 4.9])
REPEATS = np.cumsum([0, 1.0, 0, 2.0, 0.5, 0, 0, 1.5, 1.0, 0.3])
