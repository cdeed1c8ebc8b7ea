"""Resampling in linear time (compared by Douc, Cappe and Moulines, 2005). Output is sorted."""

from functools import cache

import numpy as np

from streamsmc.core.engine import RESAMPLING
from streamsmc.math import log
from streamsmc.math.arrays import running_maximum
from streamsmc.math.compiling import inline, kernel
from streamsmc.math.partials import Partial, invoke, partial
from streamsmc.math.random import generator

_UNIT = 2**32  # one offspring, in fixed point


@kernel
def resample(
    scheme: int, weights: np.ndarray, total: float, key: int, ancestors: np.ndarray
) -> None:
    """Fill `ancestors` (uint32) so that i's share of them is weights[i] / total on average.

    `scheme` is what `address_of` gives. Only the schemes in use are ever compiled.
    """
    invoke(Partial(scheme, (weights, total)), (key, ancestors))


@cache
def address_of(scheme: str) -> int:
    kernels = dict(
        zip(RESAMPLING, (_systematic, _stratified, _multinomial, _residual), strict=True)
    )
    return partial(kernels[scheme], then=(np.empty(0), 1.0, 0, np.empty(0, np.uint32))).address


@kernel
def systematic(weights: np.ndarray, key: int, ancestors: np.ndarray) -> None:
    """For weights that sum to one."""
    _systematic(weights, 1.0, key, ancestors)


@kernel
def _systematic(weights: np.ndarray, total: float, key: int, ancestors: np.ndarray) -> None:
    """Each particle writes its number at its first offspring; a running maximum fills the rest.

    Positions are in fixed point, so the running sum is exact and waits on no float addition.
    """
    ancestors[:] = 0
    position, end = np.uint64(generator(key, 0).uniform() * _UNIT), len(ancestors) * _UNIT
    last = len(weights) - 1
    while last > 0 and not weights[last] > 0:
        last -= 1
    scale, done = end / total, 0
    while done + 4 <= last:  # four at a time share one check, which saves a quarter of the time
        second = position + _span(weights, done, scale)
        third = second + _span(weights, done + 1, scale)
        fourth = third + _span(weights, done + 2, scale)
        if fourth >= np.uint64(end):
            break
        for k, place in enumerate((position, second, third, fourth)):
            ancestors[place // np.uint64(_UNIT)] = done + k
        position, done = fourth + _span(weights, done + 3, scale), done + 4
    for i in range(done, last + 1):
        if position >= np.uint64(end):
            break
        ancestors[position // np.uint64(_UNIT)] = i  # with no offspring, the next overwrites it
        position += _span(weights, i, scale)
    running_maximum(ancestors)


@inline
def _span(weights: np.ndarray, i: int, scale: float) -> np.uint64:
    return np.uint64(np.int64(weights[np.uint64(i)] * scale))


@kernel
def _stratified(weights: np.ndarray, total: float, key: int, ancestors: np.ndarray) -> None:
    points = np.empty(len(ancestors))
    for j in range(len(points)):
        points[j] = (j + generator(key, j).uniform()) / len(points)
    _locate(weights, points, ancestors)


@kernel
def _multinomial(weights: np.ndarray, total: float, key: int, ancestors: np.ndarray) -> None:
    """Sorted uniforms are the scaled partial sums of exponentials."""
    points = np.empty(len(ancestors) + 1)
    for j in range(len(points)):
        points[j] = -log(generator(key, j).uniform())
    for j in range(1, len(points)):
        points[j] += points[j - 1]
    for j in range(len(ancestors)):
        points[j] /= points[-1]
    _locate(weights, points, ancestors)


@kernel
def _residual(weights: np.ndarray, total: float, key: int, ancestors: np.ndarray) -> None:
    copies, remainders = np.empty(len(weights), np.int64), np.empty(len(weights))
    left = len(ancestors)
    for i in range(len(weights)):
        copies[i] = int(weights[i] / total * len(ancestors))
        remainders[i] = weights[i] / total * len(ancestors) - copies[i]
        left -= copies[i]
    _multinomial(remainders, float(left), key, ancestors[:left])
    for j in range(left):
        copies[ancestors[j]] += 1
    j = 0
    for i in range(len(weights)):
        for _ in range(copies[i]):
            ancestors[j] = i
            j += 1


@kernel
def _locate(weights: np.ndarray, points: np.ndarray, ancestors: np.ndarray) -> None:
    """Invert the cumulative weights, which need not sum to one, at sorted points in (0, 1)."""
    total, last = 0.0, 0
    for i in range(len(weights)):
        total += weights[i]
        last = i if weights[i] > 0 else last
    i, reached = 0, weights[0]
    for j in range(len(ancestors)):
        while reached < points[j] * total and i < last:
            i += 1
            reached += weights[i]
        ancestors[j] = i


@kernel
def gather(states: np.ndarray, indices: np.ndarray, out: np.ndarray) -> None:
    """out[:, j] = states[:, indices[j]]."""
    for component in range(len(states)):
        source, target = states[component], out[component]
        for j in range(len(indices)):
            target[j] = source[indices[j]]


@kernel
def effective_size(weights: np.ndarray) -> float:
    total = 0.0
    for i in range(len(weights)):
        total += weights[i] * weights[i]
    return 1 / total
