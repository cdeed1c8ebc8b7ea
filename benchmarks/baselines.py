"""Yardsticks for the growth model: two filters in ordinary Numba, and the least work."""

import numba
import numpy as np

from streamsmc.math import cos
from streamsmc.math.compiling import kernel
from streamsmc.math.elementary import unchecked_exp
from streamsmc.math.llvm_passes import widen
from streamsmc.math.random import derive, generator


@numba.njit
def plain_filter(ys, count, seed):
    """The textbook bootstrap filter, with systematic resampling by effective sample size."""
    np.random.seed(seed)
    x, log_weights, means = np.zeros(count), np.zeros(count), np.empty((len(ys), 1))
    for t, y in enumerate(ys):
        push = 8 * np.cos(1.2 * t) if t else 0.0
        for i in range(count):
            x[i] = np.random.normal(x[i] / 2 + 25 * x[i] / (1 + x[i] ** 2) + push, 10**0.5)
            log_weights[i] -= (y - x[i] ** 2 / 20) ** 2 / 2
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        means[t, 0] = (weights * x).sum()
        if 1 / (weights**2).sum() < count / 2:
            points = (np.arange(count) + np.random.rand()) / count
            x = x[np.searchsorted(np.cumsum(weights)[:-1], points)]
            log_weights[:] = 0.0
    return means


@numba.njit(fastmath=True)
def tuned_filter(ys, count, seed):
    """The same, tuned by hand: fastmath, fused loops, no search and no allocation."""
    np.random.seed(seed)
    x, spare = np.zeros(count), np.empty(count)
    log_weights, weights, means = np.zeros(count), np.empty(count), np.empty((len(ys), 1))
    for t, y in enumerate(ys):
        push, peak = 8 * np.cos(1.2 * t) if t else 0.0, -1e300
        for i in range(count):
            x[i] = x[i] / 2 + 25 * x[i] / (1 + x[i] ** 2) + push + 10**0.5 * np.random.randn()
            log_weights[i] -= (y - x[i] ** 2 / 20) ** 2 / 2
            peak = max(peak, log_weights[i])
        total = squares = moment = 0.0
        for i in range(count):
            weights[i] = np.exp(log_weights[i] - peak)
            total += weights[i]
            squares += weights[i] ** 2
            moment += weights[i] * x[i]
        means[t, 0] = moment / total
        if total**2 / squares < count / 2:
            offset, parent, reached = np.random.rand(), 0, weights[0]
            for i in range(count):
                while reached < (i + offset) * total / count and parent < count - 1:
                    parent += 1
                    reached += weights[parent]
                spare[i], log_weights[i] = x[parent], 0.0
            x, spare = spare, x
    return means


@kernel
def floor(ys, count):
    """Only draws noise, moves the particles and weights them, with the filter's own arithmetic."""
    x, weights = np.zeros(count), np.empty(count)
    for t, y in enumerate(ys):
        push, key = 8 * cos(1.2 * t), derive(1, t, 0)
        widen()
        for i in range(count):
            noise = 10**0.5 * generator(key, i).normal()
            x[i] = x[i] / 2 + 25 * x[i] / (1 + x[i] * x[i]) + push + noise
        widen()
        for i in range(count):
            miss = np.float32(y - x[i] * x[i] * 0.05)
            weights[i] = unchecked_exp(max(np.float32(-0.5) * miss * miss, np.float32(-80)))
    return weights
