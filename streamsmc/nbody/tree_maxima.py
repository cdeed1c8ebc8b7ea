"""Exact maxima by a dual-tree recursion (Klaas, Lang and de Freitas, 2005).

A node of sources is pruned for a node of targets when its top score, at the least distance
between their boxes, could not beat what each of those targets already has.
"""

import numpy as np

from streamsmc.math.compiling import kernel
from streamsmc.nbody import trees
from streamsmc.nbody.direct import improve
from streamsmc.nbody.kernels import LAPLACE, tile
from streamsmc.nbody.trees import LEAF, STACK, Tree, descend, highest, is_leaf, raise_least


def maxima(
    tails: np.ndarray, sources: np.ndarray, scores: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    source_tree, target_tree, count = trees.build(sources), trees.build(targets), targets.shape[1]
    scores = trees.arrange(source_tree, scores, -np.inf)
    tops = trees.fold(source_tree, np.maximum, scores.reshape(-1, LEAF).max(axis=1))
    best = np.full((len(target_tree.blocks), LEAF), -np.inf)
    chosen = np.full(best.shape, source_tree.order.argmin())
    centres = ((target_tree.lower + target_tree.upper) / 2).T.copy()
    _walk(tails, source_tree, scores, tops, target_tree, centres, best, chosen)
    winners = source_tree.order[trees.restore(target_tree, chosen, count)]
    return trees.restore(target_tree, best, count), winners


@kernel
def _walk(
    tails: np.ndarray,
    sources: Tree,
    scores: np.ndarray,
    tops: np.ndarray,
    targets: Tree,
    centres: np.ndarray,
    best: np.ndarray,
    chosen: np.ndarray,
) -> None:
    nodes = len(targets.start)
    least, records = np.full(nodes, -np.inf), np.full(nodes, -np.inf)
    champions, picks = np.empty(nodes, np.int64), np.empty(LEAF, np.int64)
    stack, values = np.empty((STACK, 2), np.int64), np.empty((16, LEAF))
    stack[0, 0] = stack[0, 1] = depth = 1
    while depth:
        depth -= 1
        s, t = stack[depth, 0], stack[depth, 1]
        if tops[s] + highest(tails, sources, s, targets, t) <= least[t]:
            continue
        if not (is_leaf(sources, s) and is_leaf(targets, t)):
            depth = descend(tails, sources, s, targets, t, is_leaf(sources, s), tops, stack, depth)
            continue

        first, picks[0] = sources.start[s], t
        tile(tails, centres, picks[:1], sources.blocks[first // LEAF], values)
        for i in range(LEAF):
            values[0, i] += scores[first + i]
            if values[0, i] >= records[t]:
                records[t], champions[t] = values[0, i], first + i
        _add_slack(tails, sources, s, targets, t, champions[t], values[0])
        count = 0
        for i in range(LEAF):
            picks[count] = first + i
            count += not values[0, i] < records[t]
        if count:
            block, rivals = targets.start[t] // LEAF, picks[:count]
            points, held = targets.blocks[block], best[block]
            improve(tails, sources.points, scores, rivals, points, held, chosen[block], values)
            raise_least(least, t, held)


@kernel
def _add_slack(
    tails: np.ndarray, sources: Tree, s: int, targets: Tree, t: int, champion: int, out: np.ndarray
) -> None:
    """Add the most that each source can gain on the champion, away from the targets' centre.

    Boxes prune poorly near a maximum, where the slopes of score and kernel cancel. But the gap
    between two sources changes no faster than the kernel's curvature times their distance apart,
    so few can catch up with the champion, the best so far at the centre.
    """
    block = sources.start[s] // LEAF
    for axis in range(len(tails)):
        tail, at = tails[axis], sources.points[axis, champion]
        half = (targets.upper[t, axis] - targets.lower[t, axis]) / 2
        for i in range(len(out)):
            apart = abs(sources.blocks[block, axis, i] - at)
            out[i] += 2 * min(half, apart) if tail == LAPLACE else half * apart * (1 + 1 / tail)
