"""Balanced k-d trees, and the steps that every walk over a pair of them takes.

Node 1 is the root, node n has the children 2n and 2n + 1, and the second half of the nodes are
leaves. Every leaf is full, so that loops over one vectorise: the last point is repeated to fill up.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.math.compiling import inline, kernel
from streamsmc.nbody.kernels import log_kernel

LEAF = 64
STACK = 128  # more than the depths of any two trees together


class Tree(NamedTuple):
    """A k-d tree. A position is a place in the order that makes each node's points contiguous."""

    order: np.ndarray  # [position]: which of the given points is there; past their end for a filler
    points: np.ndarray  # [axis, position]
    blocks: np.ndarray  # [position // LEAF, axis, position % LEAF]: the same points
    start: np.ndarray  # [node]: its first position
    size: np.ndarray  # [node]: how many positions it has
    lower: np.ndarray  # [node, axis]: the corners of its box
    upper: np.ndarray


def build(points: np.ndarray) -> Tree:
    """The tree of `points[axis, point]`."""
    axes, count = points.shape
    leaves = -(-count // LEAF)
    order = np.arange(leaves * LEAF)
    filled = points.take(order, axis=1, mode="clip")
    start, size = np.zeros(2 * leaves, np.int64), np.full(2 * leaves, LEAF)
    lower, upper = np.zeros((2, 2 * leaves, axes))
    _divide(filled, order, start, size, lower, upper, np.empty(len(order)))
    placed = filled.take(order, axis=1)
    blocks = placed.reshape(axes, leaves, LEAF).transpose(1, 0, 2).copy()
    return Tree(order, placed, blocks, start, size, lower, upper)


def arrange(tree: Tree, values: np.ndarray, filler: float) -> np.ndarray:
    """One value for each point, in the order of the tree's positions."""
    return np.append(values, np.full(len(tree.order) - len(values), filler))[tree.order]


def restore(tree: Tree, values: np.ndarray, count: int) -> np.ndarray:
    """The inverse of `arrange`."""
    out = np.empty(values.size, values.dtype)
    out[tree.order] = values.ravel()
    return out[:count]


@kernel
def _divide(
    points: np.ndarray,
    order: np.ndarray,
    start: np.ndarray,
    size: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    keys: np.ndarray,
) -> None:
    """Find each node's box, and cut it across its longest side."""
    leaves = len(start) // 2
    for node in range(leaves - 1, 0, -1):
        size[node] = size[2 * node] + size[2 * node + 1]
    for node in range(1, 2 * leaves):
        members, longest = order[start[node] : start[node] + size[node]], 0
        for axis in range(len(points)):
            least, most = np.inf, -np.inf
            for i in range(len(members)):
                value = points[axis, np.uint64(members[i])]
                least, most = min(least, value), max(most, value)
            lower[node, axis], upper[node, axis] = least, most
            if most - least > upper[node, longest] - lower[node, longest]:
                longest = axis
        if node < leaves:
            for i in range(len(members)):
                keys[i] = points[longest, np.uint64(members[i])]
            _partition(keys, members, size[2 * node])
            start[2 * node], start[2 * node + 1] = start[node], start[node] + size[2 * node]


@kernel
def _partition(keys: np.ndarray, members: np.ndarray, count: int) -> None:
    """Bring the `count` members with the least keys to the front, by branch-free quickselect."""
    first, stop = 0, len(members)
    while first < count < stop:
        quarter = (stop - first) // 4
        a, b, c = keys[first + quarter], keys[first + 2 * quarter], keys[first + 3 * quarter]
        pivot = max(min(a, b), min(max(a, b), c))
        cut = first
        for ties in range(2):  # if nothing is below the pivot, its equals go to the front
            for i in range(first, stop):
                here, there = np.uint64(i), np.uint64(cut)
                key, member = keys[here], members[here]
                keys[here], members[here] = keys[there], members[there]
                keys[there], members[there] = key, member
                cut += key <= pivot if ties else key < pivot
            if cut > first:
                break
            if ties:
                return  # the keys are not numbers
        if cut <= count:
            first = cut
        elif ties:
            return
        else:
            stop = cut


@inline
def is_leaf(tree: Tree, node: int) -> bool:
    return 2 * node >= len(tree.start)


@inline
def distance_bounds(sources: Tree, s: int, targets: Tree, t: int, axis: int) -> tuple[float, float]:
    """The least and the greatest distance along an axis between the boxes of two nodes."""
    ahead = sources.lower[s, axis] - targets.upper[t, axis]
    behind = targets.lower[t, axis] - sources.upper[s, axis]
    return max(ahead, behind, 0.0), -min(ahead, behind)


@inline
def log_kernel_bound(tails: np.ndarray, sources: Tree, s: int, targets: Tree, t: int) -> float:
    """The greatest log kernel between the boxes of two nodes."""
    total = 0.0
    for axis in range(len(tails)):
        total += log_kernel(tails[axis], distance_bounds(sources, s, targets, t, axis)[0])
    return total


@inline
def split_pair(
    tails: np.ndarray,
    sources: Tree,
    s: int,
    targets: Tree,
    t: int,
    keep_source: bool,
    totals: np.ndarray,
    stack: np.ndarray,
    depth: int,
) -> int:
    """Split one node of the pair (s, t), push both new pairs, and return the stack's new depth.

    The source that may contribute more is searched first, since that may let the other be pruned.
    """
    source_side = target_side = 0.0
    for axis in range(len(tails)):
        source_side = max(source_side, sources.upper[s, axis] - sources.lower[s, axis])
        target_side = max(target_side, targets.upper[t, axis] - targets.lower[t, axis])
    if not is_leaf(targets, t) and (keep_source or 4 * target_side >= source_side):
        stack[depth, 0], stack[depth, 1] = s, 2 * t
        stack[depth + 1, 0], stack[depth + 1, 1] = s, 2 * t + 1
    else:
        left = totals[2 * s] + log_kernel_bound(tails, sources, 2 * s, targets, t)
        right = totals[2 * s + 1] + log_kernel_bound(tails, sources, 2 * s + 1, targets, t)
        stack[depth, 0], stack[depth, 1] = 2 * s + (left > right), t
        stack[depth + 1, 0], stack[depth + 1, 1] = 2 * s + (left <= right), t
    return depth + 2


@kernel
def raise_lower_bounds(least: np.ndarray, leaf: int, values: np.ndarray) -> None:
    """Given one leaf's new values, keep `least[node]` the least value under each node."""
    lowest = np.inf
    for j in range(len(values)):
        lowest = min(lowest, values[j])
    node = leaf
    while node >= 1 and lowest > least[node]:
        least[node] = lowest
        lowest = min(lowest, least[node ^ 1])
        node //= 2


def fold(tree: Tree, combine: np.ufunc, by_block: np.ndarray) -> np.ndarray:
    """A value for each node, by combining upwards those of the leaves' blocks of positions."""
    stop = len(by_block)
    out = np.append(np.zeros(stop), by_block[tree.start[stop:] // LEAF])
    while stop > 1:
        first = (stop + 1) // 2
        out[first:stop] = combine(out[2 * first : 2 * stop : 2], out[2 * first + 1 : 2 * stop : 2])
        stop = first
    return out
