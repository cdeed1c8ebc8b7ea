"""A small switching model, and its exact posterior by enumerating every sequence of regimes."""

from itertools import product

import numpy as np
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import streamsmc as smc
from streamsmc.math import cos, sqrt


@smc.conditionally_linear
class Switching:
    """Time-varying dynamics, offsets, singular state noise, and correlated observation noise."""

    stay: tuple = ((0.8, 0.2), (0.35, 0.65))
    offset: float = 0.0

    state_names = ("calm", "rough")
    linear_names = ("a", "b")

    def initial(self):
        return smc.Categorical((0.6, 0.4))

    def transition(self, u, step):
        return smc.Categorical(self.stay[u])

    def linear_initial(self, u, step):
        return smc.Normal(self.offset + u, 2.0), smc.Normal(0.0, 1.0)

    def linear_transition(self, u, x, step):
        a, b = x
        pull = 0.9 * cos(step.index) if u == 0 else -0.7
        return a + step.dt * b, smc.Normal(pull * b + u, (0.3 + u) * sqrt(step.dt))

    def observation(self, u, x, step):
        a, b = x
        return smc.MultivariateNormal((a, (1 + u) * b - 1), ((1.0 + u, 0.4), (0.4, 0.8)))


def enumerate_posterior(model, ys, times):
    """For each sequence: its regimes, its probability, and the joint Gaussian of all of x."""
    found = [
        (regimes, *_condition(model, regimes, ys, times))
        for regimes in product((0, 1), repeat=len(ys))
    ]
    regimes, log_weights, means, covs = map(np.array, zip(*found, strict=True))
    total = logsumexp(log_weights)
    return regimes, np.exp(log_weights - total), means, covs, total


def _condition(model, regimes, ys, times):
    count, stay = len(ys), np.array(model.stay)
    mean, loadings = np.zeros((count, 2)), np.zeros((count, 2, count + 1))
    mean[0], loadings[0, :, :2] = (model.offset + regimes[0], 0), np.diag([2.0, 1.0])
    log_prior = np.log((0.6, 0.4)[regimes[0]])
    for t, (u, dt) in enumerate(zip(regimes[1:], np.diff(times), strict=True), 1):
        matrix = np.array([[1, dt], [0, -0.7 if u else 0.9 * np.cos(t)]])
        mean[t], loadings[t] = matrix @ mean[t - 1] + (0, u), matrix @ loadings[t - 1]
        loadings[t, 1, t + 1] = (0.3 + u) * np.sqrt(dt)
        log_prior += np.log(stay[regimes[t - 1], u])
    mean, loadings = mean.ravel(), loadings.reshape(2 * count, -1)
    cov, seen = loadings @ loadings.T, ~np.isnan(ys.ravel())
    look = np.diag([gain for u in regimes for gain in (1, 1 + u)])[seen]
    noise = np.kron(np.eye(count), [[1, 0.4], [0.4, 0.8]]) + np.diag(np.kron(regimes, (1, 0)))
    spread = look @ cov @ look.T + noise[np.ix_(seen, seen)]
    residual = (ys + np.array([0, 1])).ravel()[seen] - look @ mean
    gain = np.linalg.solve(spread, look @ cov).T
    log_weight = log_prior + multivariate_normal(cov=spread).logpdf(residual)
    return log_weight, mean + gain @ residual, cov - gain @ look @ cov
