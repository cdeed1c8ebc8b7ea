"""Sums and maxima over all pairs for any transition, through the model's own density.

Children are taken a block at a time, so that each parent's law, with its normalising constant, is
worked out once for the whole block.
"""

from collections.abc import Iterator

import numpy as np

from streamsmc.math import exp, log
from streamsmc.math.compiling import kernel
from streamsmc.modeling.compiled import CompiledModel
from streamsmc.modeling.kernels import run

_BLOCK = 128


def tiles(
    model: CompiledModel, step: np.ndarray, parents: np.ndarray, children: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Each block of children, with log f as an array [parent, child] that the next overwrites."""
    address, count = model.address("all_pairs", "transition"), parents.shape[1]
    scratch = np.empty(count * _BLOCK)
    for first in range(0, children.shape[1], _BLOCK):
        block = slice(first, first + _BLOCK)
        some = children[:, block].copy()
        tile = scratch[: count * some.shape[1]]
        run(address, model.parameters, step, parents, some, tile, count)
        yield block, tile.reshape(count, -1)


@kernel
def best_parents(
    tile: np.ndarray, scores: np.ndarray, best: np.ndarray, chosen: np.ndarray
) -> None:
    for i in range(len(scores)):
        score = scores[i]
        for j in range(len(best)):
            value, held, holder = tile[i, j] + score, best[j], chosen[j]
            chosen[j] = i if value > held else holder
            best[j] = value if value > held else held


@kernel
def sums(
    tile: np.ndarray, log_weights: np.ndarray, shares: np.ndarray, received: np.ndarray
) -> np.ndarray:
    """Each child's log sum. Its share is apportioned into `received` on the way."""
    width = len(shares)
    peaks, totals, rates = np.full(width, -np.inf), np.full(width, 0.0), np.empty(width)
    best_parents(tile, log_weights, peaks, np.empty(width, np.int64))
    for i in range(len(log_weights)):
        log_weight = log_weights[i]
        for j in range(width):
            gap = tile[i, j] + log_weight - peaks[j]
            tile[i, j] = exp(min(gap, 0.0) if gap > -300.0 else -np.inf)
            totals[j] += tile[i, j]
    for j in range(width):
        rates[j] = shares[j] / totals[j] if totals[j] > 0 else 0.0
        peaks[j] += log(totals[j])
    for i in range(len(received)):
        total = 0.0
        for j in range(width):
            total += tile[i, j] * rates[j]
        received[i] += total
    return peaks


@kernel
def best_children(
    tile: np.ndarray, scores: np.ndarray, first: int, best: np.ndarray, chosen: np.ndarray
) -> None:
    """Let a block of children, numbered from `first`, challenge each parent's best so far."""
    for i in range(len(best)):
        held, winners = best[i], 0
        for j in range(len(scores)):
            winners += tile[i, j] + scores[j] > held
        # Most blocks have no winner, and counting vectorises where a search does not.
        for j in range(len(scores) if winners else 0):
            if tile[i, j] + scores[j] > best[i]:
                best[i], chosen[i] = tile[i, j] + scores[j], first + j
