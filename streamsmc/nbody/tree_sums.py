"""Sums to a relative tolerance by a dual-tree recursion (Gray and Moore, 2003).

A node of sources is dropped, or replaced by its proxies, when the error in doing so fits one of
two allowances. Half the tolerance of the least sum that the targets have so far is shared among
the nodes by their size. The other half is of the least that the node itself gives. Everything is
kept in logs, so a target in the far tails is as accurate as any other.
"""

import numpy as np

from streamsmc.math import exp, log
from streamsmc.math.compiling import kernel
from streamsmc.nbody import proxies, trees
from streamsmc.nbody.kernels import log_kernel, tile
from streamsmc.nbody.proxies import Terms, log_error, make
from streamsmc.nbody.trees import LEAF, STACK, Tree, descend, gaps, highest, is_leaf, raise_least

_LOWEST = -1e308  # a finite stand-in for the log of zero, which can be subtracted


def sums(
    tails: np.ndarray,
    sources: np.ndarray,
    log_weights: np.ndarray,
    targets: np.ndarray,
    tolerance: float,
    floors: np.ndarray,
) -> np.ndarray:
    source_tree, target_tree = trees.build(sources), trees.build(targets)
    log_weights = trees.arrange(source_tree, log_weights, -np.inf)
    by_block = log_weights.reshape(-1, LEAF)
    peaks = by_block.max(axis=1, initial=_LOWEST)
    with np.errstate(divide="ignore", under="ignore"):
        block_totals = peaks + np.log(np.exp(by_block - peaks[:, None]).sum(axis=1))
        totals = trees.fold(source_tree, np.logaddexp, block_totals)
    terms = proxies.reserve(source_tree, log_weights, tolerance)
    floors = trees.arrange(target_tree, floors, floors[-1]).reshape(-1, LEAF)
    least = trees.fold(target_tree, np.minimum, floors.min(axis=1))
    out = np.full(floors.shape, -np.inf)
    _walk(tails, source_tree, terms, totals, target_tree, tolerance, floors, least, out)
    return trees.restore(target_tree, out, targets.shape[1])


@kernel
def _walk(
    tails: np.ndarray,
    sources: Tree,
    terms: Terms,
    totals: np.ndarray,
    targets: Tree,
    tolerance: float,
    floors: np.ndarray,
    least: np.ndarray,
    out: np.ndarray,
) -> None:
    stack, picks = np.empty((STACK, 2), np.int64), np.empty(LEAF, np.int64)
    values, scratch = np.empty((LEAF, LEAF)), np.empty((2, LEAF))
    allowed = log(tolerance / 2)
    stack[0, 0] = stack[0, 1] = depth = 1
    while depth:
        depth -= 1
        s, t = stack[depth, 0], stack[depth, 1]
        most = totals[s] + highest(tails, sources, s, targets, t)
        shared = least[t] + log(sources.size[s] / sources.size[1])
        if most <= allowed + shared:
            continue
        replaceable = False
        if terms.first[s]:
            own = totals[s]
            for axis in range(len(tails)):
                own += log_kernel(tails[axis], gaps(sources, s, targets, t, axis)[1])
            error = log_error(tails, len(terms.roots), sources, s, targets, t)
            replaceable = error <= allowed + (max(shared, own) - most)
        ready = replaceable or is_leaf(sources, s)
        if not (ready and is_leaf(targets, t)):
            depth = descend(tails, sources, s, targets, t, ready, totals, stack, depth)
            continue

        first, count = (terms.first[s], terms.each) if replaceable else (sources.start[s], LEAF)
        if terms.signs[first] == 0:
            make(terms, sources, s, totals[s])
        block = targets.start[t] // LEAF
        _add(tails, terms, first, count, targets.blocks[block], out[block], picks, values, scratch)
        for j in range(LEAF):
            scratch[0, j] = max(out[block, j], floors[block, j])
        raise_least(least, t, scratch[0])


@kernel
def _add(
    tails: np.ndarray,
    terms: Terms,
    first: int,
    count: int,
    targets: np.ndarray,
    log_sums: np.ndarray,
    picks: np.ndarray,
    values: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Add `count` terms to the sums of one leaf of targets, each held as exp(peak) * total."""
    peaks, totals, width = scratch[0], scratch[1], len(log_sums)
    for j in range(width):
        peaks[j], totals[j] = max(log_sums[j], _LOWEST), 1.0 if log_sums[j] > _LOWEST else 0.0
    for start in range(first, first + count, len(picks)):
        rows = min(len(picks), first + count - start)
        for r in range(rows):
            picks[r] = start + r
        tile(tails, terms.points, picks[:rows], targets, values)
        for j in range(width):
            log_sums[j] = peaks[j]
        for r in range(rows):
            log_weight = terms.log_weights[start + r]
            for j in range(width):
                peaks[j] = max(peaks[j], values[r, j] + log_weight)
        for j in range(width):
            totals[j] *= exp(log_sums[j] - peaks[j])
        for r in range(rows):
            log_weight, sign = terms.log_weights[start + r], terms.signs[start + r]
            for j in range(width):
                # Rounding can put a huge term above its own peak, and underflow is slow.
                gap = min(max(values[r, j] + log_weight - peaks[j], -300.0), 0.0)
                totals[j] += sign * exp(gap) if gap > -300.0 else 0.0
    for j in range(width):
        log_sums[j] = peaks[j] + log(totals[j])
