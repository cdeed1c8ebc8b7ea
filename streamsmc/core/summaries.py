"""The mean, spread and band of a weighted cloud, without sorting it."""

from statistics import NormalDist

import numpy as np

from streamsmc.core.engine import LOWER, MEAN, STD, UPPER
from streamsmc.math.arrays import find_all
from streamsmc.math.compiling import kernel

_BINS = 256


@kernel
def summarize(states: np.ndarray, weights: np.ndarray, tail: float, out: np.ndarray) -> None:
    """Fill `out[statistic, component]`. The weights sum to one; a `tail` of 0 skips the band."""
    for component in range(len(states)):
        values = states[component]
        mean, std = _moments(values, weights)
        out[MEAN, component], out[STD, component] = mean, std
        out[LOWER, component] = out[UPPER, component] = mean
        if tail > 0 and 1e-150 < std < np.inf:
            out[LOWER, component], out[UPPER, component] = _band(values, weights, mean, std, tail)


@kernel
def _moments(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The mean and std. A particle with no weight may hold NaN."""
    mean = variance = 0.0
    for i in range(len(weights)):
        mean += weights[i] * values[i] if weights[i] > 0 else 0.0
    for i in range(len(weights)):
        variance += weights[i] * (values[i] - mean) ** 2 if weights[i] > 0 else 0.0
    return mean, np.sqrt(variance)


@kernel
def _band(
    values: np.ndarray, weights: np.ndarray, mean: float, std: float, tail: float
) -> tuple[float, float]:
    """Exact weighted quantiles: a histogram finds each one's bin, and selection searches that.

    By Cantelli's inequality both lie within std / sqrt(tail) of the mean.
    """
    scale = _BINS / 2 * np.sqrt(tail) / std
    bins = np.empty(len(weights), np.uint8)
    for i in range(len(weights)):
        position = (values[i] - mean) * scale + _BINS / 2
        bins[i] = np.int32(min(position, _BINS - 1.0) if position > 0 else 0.0)
    mass = np.zeros(_BINS)
    for i in range(len(weights)):
        mass[bins[i]] += weights[i]
    members = np.empty((2, len(weights)))
    lower = _quantile(values, weights, bins, mass, tail, members)
    return lower, _quantile(values, weights, bins, mass, 1 - tail, members)


@kernel
def _quantile(
    values: np.ndarray,
    weights: np.ndarray,
    bins: np.ndarray,
    mass: np.ndarray,
    level: float,
    members: np.ndarray,
) -> float:
    chosen, below = 0, 0.0
    total = 0.0
    for b in range(_BINS):
        if mass[b] > 0 and total < level:
            chosen, below = b, total
        total += mass[b]
    places, count = np.empty(len(bins), np.uint32), 0
    for k in range(find_all(bins, chosen, places)):
        members[0, count], members[1, count] = values[places[k]], weights[places[k]]
        count += members[1, count] > 0
    return _select(members[0, :count], members[1, :count], level - below)


@kernel
def _select(values: np.ndarray, weights: np.ndarray, level: float) -> float:
    """The least value whose cumulative weight reaches `level`, by quickselect, in place."""
    count = len(values)
    while True:
        pivot = values[count // 2]
        less = equal = more = 0.0
        for i in range(count):
            less += weights[i] if values[i] < pivot else 0.0
            equal += weights[i] if values[i] == pivot else 0.0
            more += weights[i] if values[i] > pivot else 0.0
        downward = less >= level and less > 0
        if not downward and (less + equal >= level or more == 0):
            return pivot
        level -= 0.0 if downward else less + equal
        kept = 0
        for i in range(count):
            if values[i] < pivot if downward else values[i] > pivot:
                values[kept], weights[kept] = values[i], weights[i]
                kept += 1
        count = kept


def summarize_gaussians(means: np.ndarray, stds: np.ndarray, tail: float) -> np.ndarray:
    """Summaries from Gaussian marginals given as arrays [step, component]."""
    reach = -NormalDist().inv_cdf(tail) * stds if tail else 0.0
    return np.stack([means, stds, means - reach, means + reach, np.zeros_like(means)], axis=1)
