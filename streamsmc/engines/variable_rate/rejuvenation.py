"""Moves on each particle's recent knots, after resampling (Gilks and Berzuini, 2001)."""

import numpy as np

from streamsmc.engines.variable_rate.compiled import Laws
from streamsmc.engines.variable_rate.moves import log_uniform, move
from streamsmc.engines.variable_rate.proposals import Workspace
from streamsmc.engines.variable_rate.segments import (
    copy_knot,
    covers,
    draw_next,
    draw_value,
    log_likelihood,
    read_segment,
    write_segment,
)
from streamsmc.engines.variable_rate.tree import Tree, grow, room
from streamsmc.math import log
from streamsmc.math.arrays import borrow
from streamsmc.math.compiling import kernel
from streamsmc.math.random import derive, generator
from streamsmc.modeling.compiled import INDEX, TIME

_LONGEST = 64  # the most knots of a particle that are open to moves


@kernel
def rejuvenate(
    laws: Laws,
    steps: np.ndarray,
    work: Workspace,
    tree: Tree,
    cloud: np.ndarray,
    moves: int,
    key: int,
) -> None:
    """Make `moves` moves on each particle's chain, and write the knots that changed to the tree.

    Each move's span ends at the last of `steps`, and is more often short than long.
    """
    laws, steps, work, tree = borrow((laws, steps, work, tree))
    now, t = steps[-1, TIME], int(steps[-1, INDEX])
    chain, nodes = np.empty((2 * _LONGEST, cloud.shape[1])), np.empty(_LONGEST, np.int64)
    for i in range(cloud.shape[2]):
        rng = generator(key, i)
        known = _recent(tree, tree.leaves[i], steps[0, TIME], nodes)
        for k in range(known):
            copy_knot(chain, k, tree.knots, nodes[known - 1 - k])
        for field in range(cloud.shape[1]):
            chain[known, field] = cloud[1, field, i]
        count = known + 1
        for attempt in range(moves):
            back = min(int(log_uniform(rng, 1.0, 2.0 * len(steps))), len(steps) - 1)
            start = steps[-1 - back, TIME]
            count = move(laws, steps, work, chain, count, start, now, derive(key, i, attempt))

        same = 0
        while same < min(known, count - 1) and _equal(chain, same, tree, nodes[known - 1 - same]):
            same += 1
        if count - 1 - same <= room(tree):
            leaf = nodes[known - same] if same else tree.parents[nodes[known - 1]]
            for k in range(same, count - 1):
                leaf = grow(tree, leaf, chain, k, t, 0.0)
            tree.leaves[i] = leaf
            write_segment(cloud, i, chain[count - 2 : count])


@kernel
def _recent(tree: Tree, node: int, since: float, nodes: np.ndarray) -> int:
    """List a past, newest first, back to the second knot at or before `since`."""
    count = old = 0
    while node >= 0 and count < len(nodes) and old < 2:
        nodes[count] = node
        old += tree.knots[node, 0] <= since
        count, node = count + 1, tree.parents[node]
    return count


@kernel
def _equal(chain: np.ndarray, k: int, tree: Tree, node: int) -> bool:
    same = True
    for field in range(chain.shape[1]):
        same &= chain[k, field] == tree.knots[node, field]
    return same


@kernel
def redraw_next_knot(laws: Laws, steps: np.ndarray, cloud: np.ndarray, key: int) -> None:
    """A Metropolis move on each particle's knot after the latest reading.

    Without it, the copies that resampling makes would all share that knot.
    """
    laws, steps, cloud = borrow((laws, steps, cloud))
    segment, proposal = np.empty(cloud.shape[:2]), np.empty(cloud.shape[:2])
    for i in range(cloud.shape[2]):
        read_segment(cloud, i, segment)
        copy_knot(proposal, 0, segment, 0)
        draw_next(laws, proposal, derive(key, i, 0))
        accept = proposal[1, 0] > steps[-1, TIME]
        if laws.loops[0].looks_ahead:
            if accept and covers(laws, steps, segment[0, 0]):
                ratio = log_likelihood(laws, steps, proposal, -np.inf)
                ratio -= log_likelihood(laws, steps, segment, -np.inf)
                if ratio > log(generator(key, i).uniform()):
                    write_segment(cloud, i, proposal)
            continue
        if not accept:
            draw_value(laws, segment, derive(key, i, 1))  # no reading depends on it yet
        write_segment(cloud, i, proposal if accept else segment)
