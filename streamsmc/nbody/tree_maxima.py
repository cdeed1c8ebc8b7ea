"""Exact maxima by a dual-tree recursion (Klaas, Lang and de Freitas, 2005).

A node of sources is pruned for a node of targets when its top score, at the least distance
between their boxes, could not beat what each of those targets already has.
"""

import numpy as np

from streamsmc.math.compiling import kernel
from streamsmc.nbody import trees
from streamsmc.nbody.direct import update_maxima
from streamsmc.nbody.kernels import LAPLACE, tile
from streamsmc.nbody.trees import (
    LEAF,
    STACK,
    Tree,
    is_leaf,
    log_kernel_bound,
    raise_lower_bounds,
    split_pair,
)


def maxima(
    tails: np.ndarray, sources: np.ndarray, scores: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `direct.maxima`."""
    source_tree, target_tree, count = trees.build(sources), trees.build(targets), targets.shape[1]
    scores = trees.arrange(source_tree, scores, -np.inf)
    top_scores = trees.fold(source_tree, np.maximum, scores.reshape(-1, LEAF).max(axis=1))
    best = np.full((len(target_tree.blocks), LEAF), -np.inf)
    chosen = np.full(best.shape, source_tree.order.argmin())
    centres = ((target_tree.lower + target_tree.upper) / 2).T.copy()
    _traverse(tails, source_tree, scores, top_scores, target_tree, centres, best, chosen)
    winners = source_tree.order[trees.restore(target_tree, chosen, count)]
    return trees.restore(target_tree, best, count), winners


@kernel
def _traverse(
    tails: np.ndarray,
    sources: Tree,
    scores: np.ndarray,
    top_scores: np.ndarray,
    targets: Tree,
    centres: np.ndarray,
    best: np.ndarray,
    chosen: np.ndarray,
) -> None:
    """Fill `best` and `chosen`, by a depth-first search over pairs of a source and a target node.

    `top_scores[s]` is the greatest score under source node s, and `lower_bounds[t]` the least
    maximum so far under target node t. Within a pair of leaves, sources are first scored at the
    targets' centre, and only those that could overtake the best one there are tried on every
    target.
    """
    nodes = len(targets.start)
    lower_bounds, centre_best = np.full(nodes, -np.inf), np.full(nodes, -np.inf)
    incumbents, picks = np.empty(nodes, np.int64), np.empty(LEAF, np.int64)
    stack, values = np.empty((STACK, 2), np.int64), np.empty((16, LEAF))
    stack[0, 0] = stack[0, 1] = depth = 1
    while depth:
        depth -= 1
        s, t = stack[depth, 0], stack[depth, 1]
        if top_scores[s] + log_kernel_bound(tails, sources, s, targets, t) <= lower_bounds[t]:
            continue
        if not (is_leaf(sources, s) and is_leaf(targets, t)):
            depth = split_pair(
                tails, sources, s, targets, t, is_leaf(sources, s), top_scores, stack, depth
            )
            continue

        first, picks[0] = sources.start[s], t
        tile(tails, centres, picks[:1], sources.blocks[first // LEAF], values)
        for i in range(LEAF):
            values[0, i] += scores[first + i]
            if values[0, i] >= centre_best[t]:
                centre_best[t], incumbents[t] = values[0, i], first + i
        _add_slack(tails, sources, s, targets, t, incumbents[t], values[0])
        count = 0
        for i in range(LEAF):
            picks[count] = first + i
            count += not values[0, i] < centre_best[t]
        if count:
            block, candidates = targets.start[t] // LEAF, picks[:count]
            points, held = targets.blocks[block], best[block]
            update_maxima(
                tails, sources.points, scores, candidates, points, held, chosen[block], values
            )
            raise_lower_bounds(lower_bounds, t, held)


@kernel
def _add_slack(
    tails: np.ndarray, sources: Tree, s: int, targets: Tree, t: int, incumbent: int, out: np.ndarray
) -> None:
    """Add the most that each source can gain on the incumbent, away from the targets' centre.

    The incumbent is the best source so far at that centre. Boxes prune poorly near a maximum, where
    the slopes of score and kernel cancel. But the difference between two sources changes no faster
    than the kernel's curvature times their distance apart, so few can catch up.
    """
    block = sources.start[s] // LEAF
    for axis in range(len(tails)):
        tail, at = tails[axis], sources.points[axis, incumbent]
        half = (targets.upper[t, axis] - targets.lower[t, axis]) / 2
        for i in range(len(out)):
            apart = abs(sources.blocks[block, axis, i] - at)
            out[i] += 2 * min(half, apart) if tail == LAPLACE else half * apart * (1 + 1 / tail)
