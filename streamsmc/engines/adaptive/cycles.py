"""Finding that a stream has a cycle, and how much noise there is beside it.

To a filter of a level and a slope, a weak or quick cycle is noise, and the noise on a strong one
is movement. The variogram tells them apart. That of a wandering level only grows with the lag, but
a cycle's dips at its period, whatever its shape (de Cheveigné and Kawahara, 2002). What is left at
the lowest point is the most that can be noise.
"""

from typing import Any

import numpy as np

from streamsmc.engines.adaptive import small
from streamsmc.engines.adaptive.layout import RANGE
from streamsmc.math.compiling import callee, inline

_LAGS = 64
_FOUND, _KEPT = 3.9, 2.7  # standard errors of a dip that shows a cycle, and that it goes on


@callee
def noise_beside(values: Any, weights: Any, reach: float, known: bool) -> float:
    """The std of the noise if the `values` have a cycle, and otherwise 0.

    Each weight is 1, or 0 to leave a value out. A change counts as at most `reach`, so that a jump
    hides little. A cycle that is `known` needs less evidence.
    """
    variogram, sums = small.zeros(_LAGS), small.zeros(_LAGS)
    lags, count, least = min(len(values) // 2, _LAGS), 0.0, _roughness(values, weights, reach)
    for lag in range(1, lags):
        pairs = squares = fourths = 1e-150
        for i in range(len(values) - lag):
            later = np.uint64(i + lag)
            weight, change = weights[i] * weights[later], (values[later] - values[i]) / reach
            size = weight * (change * change if change * change < 1 else 1.0)
            pairs, squares, fourths = pairs + weight, squares + size, fourths + size * size
        if lag == 1:  # a few large changes are only a few observations
            count = min(3 * squares * squares / fourths, pairs)
        variogram[lag] = squares / pairs / 2
        sums[lag], least = sums[lag - 1] + variogram[lag], min(least, variogram[lag])
    for lag in range(2, 2 * lags // 3):
        half = lag // 2
        around = (sums[lag + half] - sums[lag - half - 1] - variogram[lag]) / (2 * half)
        if (around - variogram[lag]) * np.sqrt(count) > (_KEPT if known else _FOUND) * around:
            return max(reach * np.sqrt(least), 1 / RANGE)
    return 0.0


@inline
def _roughness(values: Any, weights: Any, reach: float) -> float:
    """The variance of noise that would explain the second differences, in units of `reach`.

    It is the closer bound where a cycle is smooth and never repeats exactly.
    """
    triples = squares = 1e-150
    for i in range(len(values) - 2):
        weight = weights[i] * weights[i + 1] * weights[i + 2]
        bend = (values[i] - 2 * values[i + 1] + values[i + 2]) / reach
        triples, squares = triples + weight, squares + weight * min(bend * bend, 3.0)
    return squares / triples / 6
