"""Sums to a relative tolerance by a dual-tree recursion (Gray and Moore, 2003).

For a node of targets, a node of sources is dropped, or replaced by its `proxies`, when a bound on
the error of doing so is small enough. The tolerance is spent in two halves. One is relative to a
lower bound on the targets' whole sums, and is shared among the source nodes by their size. The
other is relative to a lower bound on what that node alone contributes. Everything is kept in logs,
so a target in the far tails is as accurate as any other.
"""

import numpy as np

from streamsmc.math import exp, log
from streamsmc.math.compiling import kernel
from streamsmc.nbody import proxies, trees
from streamsmc.nbody.kernels import log_kernel, tile
from streamsmc.nbody.proxies import Terms, fill_proxies, log_error
from streamsmc.nbody.trees import (
    LEAF,
    STACK,
    Tree,
    distance_bounds,
    is_leaf,
    log_kernel_bound,
    raise_lower_bounds,
    split_pair,
)

_LOWEST = -1e308  # a finite stand-in for the log of zero, which can be subtracted


def sums(
    tails: np.ndarray,
    sources: np.ndarray,
    log_weights: np.ndarray,
    targets: np.ndarray,
    tolerance: float,
    floors: np.ndarray,
) -> np.ndarray:
    """Return the log sum at each target, to the accuracy that `solve.sums` promises."""
    source_tree, target_tree = trees.build(sources), trees.build(targets)
    log_weights = trees.arrange(source_tree, log_weights, -np.inf)
    by_block = log_weights.reshape(-1, LEAF)
    peaks = by_block.max(axis=1, initial=_LOWEST)
    with np.errstate(divide="ignore", under="ignore"):
        block_totals = peaks + np.log(np.exp(by_block - peaks[:, None]).sum(axis=1))
        totals = trees.fold(source_tree, np.logaddexp, block_totals)
    terms = proxies.reserve(source_tree, log_weights, tolerance)
    floors = trees.arrange(target_tree, floors, floors[-1]).reshape(-1, LEAF)
    lower_bounds = trees.fold(target_tree, np.minimum, floors.min(axis=1))
    out = np.full(floors.shape, -np.inf)
    _traverse(tails, source_tree, terms, totals, target_tree, tolerance, floors, lower_bounds, out)
    return trees.restore(target_tree, out, targets.shape[1])


@kernel
def _traverse(
    tails: np.ndarray,
    sources: Tree,
    terms: Terms,
    totals: np.ndarray,
    targets: Tree,
    tolerance: float,
    floors: np.ndarray,
    lower_bounds: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to the log sums in `out`, by a depth-first search over pairs of nodes.

    `totals[s]` is the log weight under source node s, and `lower_bounds[t]` the least log sum so
    far, or floor, under target node t.
    """
    stack, picks = np.empty((STACK, 2), np.int64), np.empty(LEAF, np.int64)
    values, scratch = np.empty((LEAF, LEAF)), np.empty((2, LEAF))
    allowed = log(tolerance / 2)
    stack[0, 0] = stack[0, 1] = depth = 1
    while depth:
        depth -= 1
        s, t = stack[depth, 0], stack[depth, 1]
        upper_bound = totals[s] + log_kernel_bound(tails, sources, s, targets, t)
        shared = lower_bounds[t] + log(sources.size[s] / sources.size[1])
        if upper_bound <= allowed + shared:
            continue
        replaceable = False
        if terms.first[s]:
            own = totals[s]
            for axis in range(len(tails)):
                own += log_kernel(tails[axis], distance_bounds(sources, s, targets, t, axis)[1])
            error = log_error(tails, len(terms.roots), sources, s, targets, t)
            replaceable = error <= allowed + (max(shared, own) - upper_bound)
        ready = replaceable or is_leaf(sources, s)
        if not (ready and is_leaf(targets, t)):
            depth = split_pair(tails, sources, s, targets, t, ready, totals, stack, depth)
            continue

        first, count = (terms.first[s], terms.each) if replaceable else (sources.start[s], LEAF)
        if terms.signs[first] == 0:
            fill_proxies(terms, sources, s, totals[s])
        block = targets.start[t] // LEAF
        _add_terms(
            tails, terms, first, count, targets.blocks[block], out[block], picks, values, scratch
        )
        for j in range(LEAF):
            scratch[0, j] = max(out[block, j], floors[block, j])
        raise_lower_bounds(lower_bounds, t, scratch[0])


@kernel
def _add_terms(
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
