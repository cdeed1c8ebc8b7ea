"""Backward simulation of chains of knots (after Bunch and Godsill, 2013).

A trajectory starts as a particle's own chain and is rebuilt from its end. At each knot k, whose
predecessor is a, it is offered the past of a filter particle that passed a knot k' in the same
step, coming from a'. Exchanging the two pasts leaves both chains' laws as they were if accepted by

    link(a', k) link(a, k') / (link(a, k) link(a', k')),

which holds the densities of the gap and the value across the splice, and the likelihood of the
readings whose neighbours change. It needs no survival function, and no burn-in.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.core.summaries import summarize
from streamsmc.engines.variable_rate.compiled import Laws
from streamsmc.engines.variable_rate.moves import log_uniform, move
from streamsmc.engines.variable_rate.proposals import Workspace
from streamsmc.engines.variable_rate.segments import (
    copy_knot,
    count_before,
    covers,
    describe,
    knot_at,
    link,
    log_gap,
    log_value,
    write_segment,
)
from streamsmc.engines.variable_rate.tree import Tree
from streamsmc.math import log
from streamsmc.math.arrays import borrow
from streamsmc.math.compiling import kernel
from streamsmc.math.random import derive, generator
from streamsmc.modeling.compiled import INDEX, TIME

_WIDEST = 128.0  # readings in a move's span


class Chains(NamedTuple):
    """Chain j is `knots[starts[j]:stops[j]]`. The rows up to the next start are room to grow."""

    knots: np.ndarray
    starts: np.ndarray
    stops: np.ndarray


class Candidates(NamedTuple):
    """The nodes that a splice may choose among.

    Those that step `first + s` wrote run from `bounds[s]` up to `bounds[s + 1]`.
    """

    first: int
    bounds: np.ndarray
    cumulative: np.ndarray  # the sum of the weights of the nodes before each


@kernel
def ancestry(
    tree: Tree, cloud: np.ndarray, ends: np.ndarray, now: float, nodes: np.ndarray, last: np.ndarray
) -> None:
    """The segment of each particle in `ends` at the time `now`: a node, and the knot after it."""
    for j in range(len(ends)):
        node = tree.leaves[ends[j]]
        for field in range(cloud.shape[1]):
            last[j, field] = cloud[1, field, ends[j]]
        while tree.knots[node, 0] > now:  # a step that is under way has gone further
            copy_knot(last, j, tree.knots, node)
            node = tree.parents[node]
        nodes[j] = node


@kernel
def trace(
    laws: Laws,
    steps: np.ndarray,
    tree: Tree,
    candidates: Candidates,
    nodes: np.ndarray,
    last: np.ndarray,
    since: float,
    attempts: int,
    key: int,
    chains: Chains,
) -> bool:
    """Fill `chains` by following each node back to the second knot at or before the time `since`.

    Each knot gets `attempts` tries at a splice, so 0 gives the genealogy. Returns False if `chains`
    is too small.
    """
    laws, steps, tree, candidates = borrow((laws, steps, tree, candidates))
    knots, pair = chains.knots, np.empty((2, last.shape[1]))
    top = 0
    for j in range(len(nodes)):
        node, bottom, old = nodes[j], top, 0
        while node >= 0 and old < 2:
            if top + 2 > len(knots):
                return False
            copy_knot(knots, top, tree.knots, node)
            top += 1
            old += tree.knots[node, 0] <= since
            if attempts and not old:
                node = _splice(
                    laws, steps, tree, candidates, node, attempts, derive(key, j, top), pair
                )
            else:
                node = tree.parents[node]
        for k in range((top - bottom) // 2):
            copy_knot(pair, 0, knots, bottom + k)
            copy_knot(knots, bottom + k, knots, top - 1 - k)
            copy_knot(knots, top - 1 - k, pair, 0)
        copy_knot(knots, top, last, j)
        chains.starts[j], chains.stops[j] = bottom, top + 1
        top += 9 + (top - bottom) // 2
    chains.starts[len(nodes)] = top
    return top <= len(knots)


@kernel
def _splice(
    laws: Laws,
    steps: np.ndarray,
    tree: Tree,
    candidates: Candidates,
    node: int,
    attempts: int,
    key: int,
    pair: np.ndarray,
) -> int:
    """Return the node to put before `node`, after `attempts` Metropolis steps from its parent."""
    parent, rng = tree.parents[node], generator(key, 0)
    s = int(steps[count_before(steps, tree.knots[node, 0]), INDEX]) - candidates.first
    low, high = candidates.bounds[s], candidates.bounds[s + 1]
    below, mass = (
        candidates.cumulative[low, 0],
        candidates.cumulative[high, 0] - candidates.cumulative[low, 0],
    )
    if parent < 0 or not mass > 0:
        return parent
    current = _join(laws, steps, tree, parent, node, True, pair)
    for _ in range(attempts):
        other = low + knot_at(candidates.cumulative[low:high], below + mass * rng.uniform())
        other_parent = tree.parents[other]
        if other_parent < 0 or other_parent == parent:
            continue
        offered = _join(laws, steps, tree, other_parent, node, True, pair)
        ratio = offered - current + _join(laws, steps, tree, parent, other, False, pair)
        if ratio - _join(laws, steps, tree, other_parent, other, False, pair) > log(rng.uniform()):
            parent, current = other_parent, offered
    return parent


@kernel
def _join(
    laws: Laws, steps: np.ndarray, tree: Tree, before: int, after: int, kept: bool, pair: np.ndarray
) -> float:
    """The factors of a link that do not cancel in a splice. `kept` marks the trajectory's knot."""
    copy_knot(pair, 0, tree.knots, before)
    copy_knot(pair, 1, tree.knots, after)
    if laws.loops[0].looks_ahead:
        return link(laws, steps, pair, -np.inf) if covers(laws, steps, pair[0, 0]) else np.nan
    return log_gap(laws, pair) + (log_value(laws, pair) if kept else 0.0)


@kernel
def refine(
    laws: Laws,
    steps: np.ndarray,
    work: Workspace,
    chains: Chains,
    first: int,
    stop: int,
    moves: int,
    key: int,
) -> None:
    """Make reversible-jump moves on each chain, near rows `first` to `stop - 1` of `steps`."""
    laws, steps, work, chains = borrow((laws, steps, work, chains))
    for j in range(len(chains.stops)):
        rng, chain = generator(key, j), chains.knots[chains.starts[j] : chains.starts[j + 1]]
        count = chains.stops[j] - chains.starts[j]
        for attempt in range(moves):
            width = log_uniform(rng, 1.0, _WIDEST)
            left = first + (stop - first) * rng.uniform() - width * rng.uniform()
            start = steps[max(int(left), 0), TIME]
            end = steps[min(max(int(left + width), 0) + 1, len(steps) - 1), TIME]
            count = move(laws, steps, work, chain, count, start, end, derive(key, j, attempt))
        chains.stops[j] = chains.starts[j] + count


@kernel
def evaluate(
    laws: Laws,
    steps: np.ndarray,
    chains: Chains,
    tail: float,
    summaries: np.ndarray,
    paths: np.ndarray,
) -> None:
    """Evaluate the chains at each step.

    It fills `summaries` or `paths[step, component, chain]`, whichever is not empty.
    """
    knots, count = borrow(chains).knots, len(chains.stops)
    cloud, states = np.empty((2, knots.shape[1], count)), np.empty((summaries.shape[2], count))
    weights, places = np.empty(count), np.empty(count, np.int64)
    for j in range(count):
        weights[j], places[j], cloud[1, 0, j] = 1 / count, chains.starts[j], -np.inf
    for row in range(len(steps)):
        for j in range(count):
            if cloud[1, 0, j] <= steps[row, TIME]:
                while knots[places[j] + 1, 0] <= steps[row, TIME]:
                    places[j] += 1
                write_segment(cloud, j, knots[places[j] : places[j] + 2])
        describe(laws, steps[row], cloud, paths[row] if len(paths) else states)
        if len(summaries):
            summarize(states, weights, tail, summaries[row])
