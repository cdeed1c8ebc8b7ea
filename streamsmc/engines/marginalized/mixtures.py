"""Summaries of a weighted cloud in which each particle holds a Gaussian."""

from typing import NamedTuple

import numpy as np

from streamsmc.core.engine import LOWER, MEAN, STD, UPPER
from streamsmc.core.summaries import summarize
from streamsmc.math import exp, sqrt
from streamsmc.math.compiling import inline, kernel


class Layout(NamedTuple):
    """How a cloud is laid out and summarised."""

    sampled_size: int
    regimes: int
    size: int
    tail: float
    score: float  # the standard normal quantile of 1 - tail


@kernel
def summarize_cloud(
    layout: Layout, cloud: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out[statistic, component]`."""
    first, size, tail = layout.sampled_size, layout.size, layout.tail
    if not layout.regimes:
        summarize(cloud[:first], weights, tail, out)
    for regime in range(layout.regimes):
        chance = 0.0
        for i in range(len(weights)):
            chance += weights[i] if cloud[0, i] == regime else 0.0
        chance = min(chance, 1.0)
        out[MEAN, regime], out[STD, regime] = chance, sqrt(chance * (1 - chance))
        out[LOWER, regime], out[UPPER, regime] = chance > 1 - tail, chance > tail
    for k in range(size):
        means, variances = cloud[first + k], cloud[first + size + k]
        column = out.shape[1] - size + k
        mean, between, within = mixture_moments(means, variances, weights)
        std = sqrt(between + within)
        out[MEAN, column], out[STD, column] = mean, std
        for end, side in ((LOWER, -1.0), (UPPER, 1.0)):
            reach = _reach(layout, means, variances, weights, mean, side * std) if tail else 0.0
            out[end, column] = mean + side * std * reach


@inline
def mixture_moments(
    means: np.ndarray, variances: np.ndarray, weights: np.ndarray
) -> tuple[float, float, float]:
    """The mean, and the variance between and within particles. One with no weight may hold NaN."""
    origin = shift = between = within = 0.0
    for i in range(len(weights)):
        origin += weights[i] * means[i] if weights[i] > 0 else 0.0
    for i in range(len(weights)):
        if weights[i] > 0:
            shift += weights[i] * (means[i] - origin)
            between += weights[i] * (means[i] - origin) ** 2
            within += weights[i] * max(variances[i], 0.0)
    return origin + shift, max(between - shift * shift, 0.0), within


@kernel
def _reach(
    layout: Layout,
    means: np.ndarray,
    variances: np.ndarray,
    weights: np.ndarray,
    mean: float,
    unit: float,
) -> float:
    """The z for which mean + z * unit has `tail` of the mixture beyond it; |unit| is the std.

    Newton's method starts from the Gaussian answer, within the bounds of Cantelli's inequality.
    """
    tail, z = layout.tail, layout.score
    low, high = -sqrt(tail / (1 - tail)), sqrt((1 - tail) / tail)
    for _ in range(40 if unit != 0 else 0):
        beyond = density = 0.0
        for i in range(len(weights)):
            sharpness = abs(unit) / sqrt(max(variances[i], 1e-24 * unit * unit))
            share, height = _normal_tail((z - (means[i] - mean) / unit) * sharpness)
            beyond += weights[i] * share if weights[i] > 0 else 0.0
            density += weights[i] * height * sharpness if weights[i] > 0 else 0.0
        low, high = (z, high) if beyond > tail else (low, z)
        guess = z + (beyond - tail) / density
        inside = low <= guess <= high
        if inside and abs(beyond - tail) < 0.05 * tail:
            return guess
        z = guess if inside else (low + high) / 2
    return z


@inline
def _normal_tail(z: float) -> tuple[float, float]:
    """P(Z > z) to within 1e-7 (Zelen and Severo's approximation), and the density at z."""
    height, t = exp(-0.5 * z * z) * 0.3989422804014327, 1 / (1 + 0.2316419 * abs(z))
    series = 0.31938153 + t * (
        -0.356563782 + t * (1.781477937 + t * (1.330274429 * t - 1.821255978))
    )
    return (height * t * series if z > 0 else 1 - height * t * series), height
