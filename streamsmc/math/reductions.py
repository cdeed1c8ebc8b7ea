"""Sums and maxima over log weights."""

import numpy as np

from streamsmc.math.bits import from_bits, to_bits, where
from streamsmc.math.compiling import allocating_callee, inline, kernel
from streamsmc.math.elementary import exp, log, unchecked_exp

# A weight this far below the largest counts as zero, so that squares of weights never underflow.
_NEGLIGIBLE = -300.0


@inline
def _ordered(bits: int) -> int:
    """Maps a float's bits to an integer that sorts as the float does, and back again."""
    return bits ^ ((bits >> 63) & 0x7FFFFFFFFFFFFFFF)


@inline
def _rank(value: float) -> int:
    return _ordered(to_bits(value if value == value else -np.inf))


@kernel
def largest(values: np.ndarray) -> float:
    """The maximum, ignoring NaN. It compares integers, which LLVM will vectorise."""
    best = _rank(-np.inf)
    for i in range(len(values)):
        best = max(best, _rank(values[i]))
    return from_bits(_ordered(best), 0.0)


@kernel
def largest_sum(first: np.ndarray, second: np.ndarray, sums: np.ndarray) -> float:
    """Write `first + second` into `sums`, and return their `largest`, in one pass."""
    best = _rank(-np.inf)
    for i in range(len(sums)):
        value = sums[i] = first[i] + second[i]
        best = max(best, _rank(value))
    return from_bits(_ordered(best), 0.0)


@kernel
def exponentiate(log_weights: np.ndarray, peak: float, weights: np.ndarray) -> None:
    """Write exp(log_weights - peak) into `weights`, whose float32 is precise enough to sample by.

    Two loops are nearly twice as fast as one, in which each weight would wait on a longer chain.
    """
    for i in range(len(weights)):
        weights[i] = log_weights[i] - peak
    for i in range(len(weights)):
        gap = weights[i]
        counts = gap > np.float32(-87)
        weights[i] = where(counts, unchecked_exp(where(counts, gap, np.float32(0))), np.float32(0))


@allocating_callee
def reweigh(log_weights: np.ndarray, peak: float, weights: np.ndarray) -> tuple[float, float]:
    """A quicker `normalize`, for weights that are only sampled from, with their effective size."""
    rough, total, squares = np.empty(len(weights), np.float32), 0.0, 0.0
    exponentiate(log_weights, peak, rough)
    for i in range(len(weights)):
        total += rough[i]
    for i in range(len(weights)):
        weight = weights[i] = rough[i] * (1 / total)
        squares += weight * weight
    return (peak + log(total), 1 / squares) if np.isfinite(peak) else (peak, 0.0)


@kernel
def normalize(log_weights: np.ndarray, weights: np.ndarray) -> float:
    """Write the weights, scaled to sum to one, and return the log of their sum before scaling.

    NaN counts as no weight. If the sum is zero or infinite, `weights` is left as it was.
    """
    peak = largest(log_weights)
    if not np.isfinite(peak):
        return peak
    total = 0.0
    for i in range(len(weights)):
        gap = log_weights[i] - peak
        weight = exp(gap if gap > _NEGLIGIBLE else -np.inf)
        weights[i] = weight
        total += weight
    scale = 1 / total
    for i in range(len(weights)):
        weights[i] *= scale
    return peak + log(total)
