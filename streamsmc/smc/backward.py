"""Backward simulation (Godsill, Doucet and West, 2004): trajectories through the stored clouds.

Given its state x at step t + 1, a trajectory picks particle i at step t with probability
proportional to w_i f(x | x_i). The methods differ only in how they make that draw.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.core.ring import Ring
from streamsmc.core.summaries import summarize
from streamsmc.math import log
from streamsmc.math.arrays import borrow, prefetch, rotate
from streamsmc.math.compiling import inline, kernel
from streamsmc.math.llvm_passes import widen
from streamsmc.math.partials import Partial, invoke
from streamsmc.math.random import derive, generator
from streamsmc.modeling.kernels import run
from streamsmc.smc.resampling import gather, systematic

_ENOUGH_MOVED, _MOST_STEPS = 0.15, 24
SWEEP = 110


class Transition(NamedTuple):
    """The addresses of the transition's loops, or 0 for one that the method does not use.

    `draw` is that of a kernel in `exact_draws`. Without it, trajectories move by Metropolis steps
    if there is a `density`, and otherwise follow the genealogy.
    """

    parameters: np.ndarray
    density: int = 0
    density_at: int = 0
    peak: int = 0
    draw: int = 0
    by_weight: bool = False  # whether the filter resamples parents by their weights alone


class _Scratch(NamedTuple):
    """For Metropolis steps.

    Random numbers are drawn once a sweep, and each use reads them from a new random offset. That
    ties the steps together only by O(1 / N), as sharing the particles already does.
    """

    places: np.ndarray  # in the pool
    coins: np.ndarray  # logs of uniforms
    pool: np.ndarray  # particles drawn by weight
    offers: np.ndarray
    states: np.ndarray  # of the offers, flat
    densities: np.ndarray  # [held or offered, trajectory]


@kernel
def smooth(
    f: Transition,
    ring: Ring,
    seed: np.ndarray,
    tail: float,
    first: int,
    count: int,
    out: np.ndarray,
) -> None:
    """Summarise steps from `first`, given `count` steps. The newest needs no sampling."""
    newest, key = (count - 1) % len(ring.steps), derive(seed[0], count, SWEEP)
    weights = ring.weights[newest]
    if first + len(out) == count:
        summarize(ring.states[newest], weights, tail, out[-1])
    chosen = np.empty((2, len(weights)), np.uint32)
    ends = chosen[(count - 1 - first) % 2]
    if f.density or f.draw:
        systematic(weights, derive(key, -1, 0), ends)
        weights = np.full(len(ends), 1 / len(ends))
    else:  # the genealogy's trajectories can keep their weights
        for j in range(len(ends)):
            ends[j] = j
    _sweep(f, ring, first, count, key, chosen, weights, tail, out)


@inline
def sample(f: Transition, ring: Ring, first: int, key: int, chosen: np.ndarray) -> None:
    """Fill in particle numbers `chosen[step - first, trajectory]`, from the last row up."""
    _sweep(f, ring, first, first + len(chosen), key, chosen, np.empty(0), 0.0, np.empty((0, 0, 0)))


@kernel
def _sweep(
    f: Transition,
    ring: Ring,
    first: int,
    count: int,
    key: int,
    chosen: np.ndarray,
    weights: np.ndarray,
    tail: float,
    out: np.ndarray,
) -> None:
    """`chosen` is a ring of rows. Each step is summarised while it is still in the cache."""
    ring, n, size = borrow(ring), chosen.shape[1], ring.states.shape[1]
    scratch = _Scratch(
        np.empty(2 * n, np.uint32),
        np.empty(2 * n, np.float32),
        np.empty(ring.weights.shape[1], np.uint32),
        np.empty(n + _MOST_STEPS, np.uint32),
        np.empty(size * n + _MOST_STEPS),
        np.empty((2, n)),
    )
    if f.density:
        _toss(derive(key, -1, 1), len(scratch.pool), scratch.places, scratch.coins)
    states, later = np.empty((size, n)), chosen[(count - 1 - first) % len(chosen)]
    gather(ring.states[(count - 1) % len(ring.steps)], later, states)
    for row in range(count - first - 2, -1, -1):
        t, current = first + row, chosen[row % len(chosen)]
        if _start(ring, t, derive(key, row, 0), later, current):
            if f.draw:
                invoke(Partial(f.draw, (f, ring)), (t, derive(key, row, 1), later, current))
            elif f.density:
                _metropolis(f, ring, t, derive(key, row, 1), scratch, states, current)
        if f.density or row < len(out):
            gather(ring.states[t % len(ring.steps)], current, states)
        if row < len(out):
            summarize(states, weights, tail, out[row])
        later = current


@kernel
def _metropolis(
    f: Transition,
    ring: Ring,
    t: int,
    key: int,
    scratch: _Scratch,
    later: np.ndarray,
    current: np.ndarray,
) -> None:
    """Metropolis steps from the true ancestor (Bunch and Godsill, 2013; Dau and Chopin, 2023).

    The ancestor is already a draw from the right law, so there is no burn-in. One step is enough
    unless the transition is narrow beside the cloud: few offers are then taken, and trajectories
    would merge as in the genealogy. So it goes on until a share of them has moved.
    """
    places, coins, pool, offers, states, densities = borrow(scratch)
    slot, after, n = t % len(ring.steps), (t + 1) % len(ring.steps), len(current)
    step, held, offered, offsets = ring.steps[after], densities[0], densities[1], generator(key, 1)
    prefetch(ring.states[slot])
    if f.by_weight and _resampled(ring.ancestors[after]):
        pool = ring.ancestors[after]  # the filter's own resampling will do
    else:
        systematic(ring.weights[slot], key, pool)
    prefetch(ring.ancestors[slot])
    somewhere = places[np.int64(offsets.below(n)) :]
    for j in range(n):
        offers[j] = pool[somewhere[j]]
    earlier = states[: later.size].reshape(later.shape)
    gather(ring.states[slot], current, earlier)
    run(f.density, f.parameters, step, earlier, later, held, 0)
    gather(ring.states[slot], offers[:n], earlier)
    moved = 0
    for _ in range(_MOST_STEPS):
        run(f.density, f.parameters, step, states, later, offered, 0)
        moved += _accept(coins[np.int64(offsets.below(n)) :], offers, offered, current, held)
        if moved >= _ENOUGH_MOVED * n:
            break
        # The offers are independent, so each trajectory can try its neighbour's.
        offers, states = rotate(offers, 1, n), rotate(states, len(later), n)


@kernel
def _resampled(ancestors: np.ndarray) -> bool:
    strays = 0
    for j in range(len(ancestors)):
        strays += ancestors[j] != j
    return strays > 0


@kernel
def _toss(key: int, size: int, places: np.ndarray, coins: np.ndarray) -> None:
    """Random places in the pool, which is sorted, and the logs of uniforms."""
    widen()
    for j in range(len(places)):
        rng = generator(key, j)
        places[j], coins[j] = rng.below(size), log(np.float32(rng.uniform()))


@kernel
def _accept(
    coins: np.ndarray,
    offers: np.ndarray,
    offered: np.ndarray,
    current: np.ndarray,
    held: np.ndarray,
) -> int:
    moved = 0
    for j in range(len(current)):
        offer, kept, new, old = offers[j], current[j], offered[j], held[j]
        taken = coins[j] < new - old
        current[j], held[j] = offer if taken else kept, new if taken else old
        moved += taken
    return moved


@kernel
def _start(ring: Ring, t: int, key: int, later: np.ndarray, current: np.ndarray) -> bool:
    """Put each trajectory at its parent. Across a restart there is none: draw, and say False."""
    after = (t + 1) % len(ring.steps)
    if ring.restarted[after]:
        systematic(ring.weights[t % len(ring.steps)], key, current)
        _shuffle(current, key)
        return False
    ancestors = ring.ancestors[after]
    for j in range(len(current)):
        current[j] = ancestors[later[j]]
    return True


@kernel
def _shuffle(indices: np.ndarray, key: int) -> None:
    for j in range(1, len(indices)):
        other = generator(key, j).below(j + 1)
        indices[j], indices[other] = indices[other], indices[j]
