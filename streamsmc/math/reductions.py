"""Sums and maxima over log weights."""

import numpy as np

from streamsmc.math.bits import from_bits, to_bits, where
from streamsmc.math.compiling import inline, kernel
from streamsmc.math.elementary import exp, log, unchecked_exp
from streamsmc.math.llvm_passes import widen

# A weight this far below the largest counts as zero, so that squares of weights never underflow.
_NEGLIGIBLE = -300.0


@inline
def _ordered(bits: int) -> int:
    """Maps a float's bits to an integer that sorts as the float does, and back again."""
    return bits ^ ((bits >> 63) & 0x7FFFFFFFFFFFFFFF)


@kernel
def largest(values: np.ndarray) -> float:
    """The maximum, ignoring NaN. It compares integers, which LLVM will vectorise."""
    best = _ordered(to_bits(-np.inf))
    for i in range(len(values)):
        best = max(best, _ordered(to_bits(values[i] if values[i] == values[i] else -np.inf)))
    return from_bits(_ordered(best), 0.0)


@kernel
def exponentiate(log_weights: np.ndarray, peak: float, weights: np.ndarray) -> float:
    """Write exp(log_weights - peak) into `weights`, and return their sum.

    The exponential is taken in float32, which is precise enough for weights that are only sampled.
    """
    total = 0.0
    widen()
    for i in range(len(weights)):
        gap = np.float32(log_weights[i] - peak)
        counts = gap > np.float32(-87)
        weights[i] = where(counts, unchecked_exp(where(counts, gap, np.float32(0))), np.float32(0))
        total += weights[i]
    return total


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
