"""The knots that the particles have passed, as a tree in a fixed array.

Particles with a common past share its nodes. A node never changes: a move writes new ones. Nodes
are in the order of writing, so a parent comes before its children, and those of one step together.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.core.ring import require_memory
from streamsmc.engines.variable_rate.segments import copy_knot
from streamsmc.math.compiling import inline, kernel


class Tree(NamedTuple):
    knots: np.ndarray  # [node, (time, *value)]
    parents: np.ndarray  # -1 where the past is forgotten
    written: np.ndarray  # the step that wrote each node
    weights: np.ndarray  # of the particle that passed the knot, just before; 0 if a move wrote it
    used: np.ndarray  # one number
    leaves: np.ndarray  # each particle's latest knot


def allocate(nodes: int, width: int, particles: int) -> Tree:
    require_memory(nodes * (8 * width + 20))
    return Tree(
        np.zeros((nodes, width)),
        np.zeros(nodes, np.int64),
        np.zeros(nodes, np.int64),
        np.zeros(nodes, np.float32),
        np.zeros(1, np.int64),
        np.zeros(particles, np.int64),
    )


@inline
def room(tree: Tree) -> int:
    """How many nodes are free."""
    return len(tree.parents) - tree.used[0]


@inline
def grow(tree: Tree, parent: int, chain: np.ndarray, row: int, step: int, weight: float) -> int:
    """Add `chain[row]`, and return its node."""
    node = tree.used[0]
    copy_knot(tree.knots, node, chain, row)
    tree.parents[node], tree.written[node], tree.weights[node] = parent, step, weight
    tree.used[0] = node + 1
    return node


@kernel
def prune(tree: Tree, since: float, window: int) -> None:
    """Keep the past of each particle, and of each knot that was passed after step `window`.

    A past reaches back to the second knot at or before the time `since`.
    """
    used = tree.used[0]
    depths = np.zeros(used, np.int8)  # how many knots at or before `since` are still wanted
    for leaf in tree.leaves:
        depths[leaf] = 2
    for node in range(used - 1, -1, -1):
        if tree.weights[node] > 0 and tree.written[node] > window:
            depths[node] = 2
        parent = tree.parents[node]
        if depths[node] and parent >= 0:
            depths[parent] = max(depths[parent], depths[node] - (tree.knots[node, 0] <= since))

    places = np.empty(used, np.int64)
    tree.used[0] = 0
    for node in range(used):
        places[node] = -1
        if depths[node]:
            parent = places[tree.parents[node]] if tree.parents[node] >= 0 else -1
            step, weight = tree.written[node], tree.weights[node]
            places[node] = grow(tree, parent, tree.knots, node, step, weight)
    for i in range(len(tree.leaves)):
        tree.leaves[i] = places[tree.leaves[i]]
