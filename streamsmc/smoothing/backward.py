"""Backward simulation (Godsill, Doucet and West, 2004): trajectories through the stored clouds.

Given its state x at step t + 1, a trajectory picks particle i at step t with probability
proportional to w_i f(x | x_i). The methods differ only in how they make that draw.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.filtering.resampling import gather, systematic
from streamsmc.filtering.ring import Ring
from streamsmc.filtering.summaries import summarize
from streamsmc.math import log
from streamsmc.math.arrays import borrow, prefetch, rotate
from streamsmc.math.compiling import kernel
from streamsmc.math.pipeline import widen
from streamsmc.math.random import derive, generator
from streamsmc.math.reductions import exponentiate, largest
from streamsmc.modeling.kernels import run

_ENOUGH_MOVED, _MOST_STEPS = 0.15, 24
_CHUNK = 64
_ATTEMPTS = 256


class Transition(NamedTuple):
    """The addresses of the transition's loops, or 0 for one that the method does not use."""

    parameters: np.ndarray
    density: int
    density_at: int
    peak: int
    by_weight: bool = False  # whether the filter resamples parents by their weights alone


@kernel
def genealogy(f: Transition, ring: Ring, first: int, key: int, chosen: np.ndarray) -> None:
    """Follow the ancestors. Like the others, fills `chosen[step - first]` from its last row up."""
    for row in range(len(chosen) - 2, -1, -1):
        _start(ring, first + row, derive(key, row, 0), chosen[row + 1], chosen[row])


@kernel
def metropolis(f: Transition, ring: Ring, first: int, key: int, chosen: np.ndarray) -> None:
    """Metropolis steps from the true ancestor (Bunch and Godsill, 2013; Dau and Chopin, 2023).

    The ancestor is already a draw from the right law, so there is no burn-in. One step is enough
    unless the transition is narrow beside the cloud: few offers are then taken, and trajectories
    would merge as in the genealogy. So it goes on until a share of them has moved.

    Random numbers are drawn once a sweep, and each use reads them from a new random offset. That
    ties the steps together only by O(1 / N), as sharing the particles already does.
    """
    ring = borrow(ring)
    count, size = chosen.shape[1], ring.states.shape[1]
    later, earlier = np.empty((size, count)), np.empty((size, count))
    held, offered = np.empty(count), np.empty(count)
    spare, offers = np.empty(ring.weights.shape[1], np.uint32), np.empty(count, np.uint32)
    places, coins = np.empty(2 * count, np.uint32), np.empty(2 * count, np.float32)
    _toss(derive(key, -1, 1), len(spare), places, coins)
    for row in range(len(chosen) - 2, -1, -1):
        t, current, offsets = first + row, chosen[row], generator(derive(key, row, 2), 0)
        if not _start(ring, t, derive(key, row, 0), chosen[row + 1], current):
            continue
        slot, after = t % len(ring.steps), (t + 1) % len(ring.steps)
        prefetch(ring.states[slot])
        pool = ring.ancestors[after]  # the filter's own resampling will do, if there was one
        if not (f.by_weight and _resampled(pool)):
            pool = spare
            systematic(ring.weights[slot], derive(key, row, 1), pool)
        prefetch(ring.ancestors[slot])
        somewhere = places[np.int64(offsets.below(count)) :]
        for j in range(count):
            offers[j] = pool[somewhere[j]]
        gather(ring.states[after], chosen[row + 1], later)
        gather(ring.states[slot], current, earlier)
        run(f.density, f.parameters, ring.steps[after], earlier, later, held, 0)
        gather(ring.states[slot], offers, earlier)
        moved = 0
        for _ in range(_MOST_STEPS):
            run(f.density, f.parameters, ring.steps[after], earlier, later, offered, 0)
            moved += _accept(
                coins[np.int64(offsets.below(count)) :], offers, offered, current, held
            )
            if moved >= _ENOUGH_MOVED * count:
                break
            # The offers are independent, so each trajectory can try its neighbour's.
            rotate(offers)
            for values in earlier:
                rotate(values)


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
def exact(f: Transition, ring: Ring, first: int, key: int, chosen: np.ndarray) -> None:
    """Weigh every particle for every trajectory, at quadratic cost."""
    everyone = np.arange(chosen.shape[1]).astype(np.uint32)
    for row in range(len(chosen) - 2, -1, -1):
        t, later, current = first + row, chosen[row + 1], chosen[row]
        if _start(ring, t, derive(key, row, 0), later, current):
            _draw_exactly(f, ring, t, derive(key, row, 1), later, everyone, current)


@kernel
def rejection(f: Transition, ring: Ring, first: int, key: int, chosen: np.ndarray) -> None:
    """Propose by weight and accept by f / max f (Douc et al., 2011).

    A trajectory in the tails may wait without bound. So once a round of proposals settles fewer
    trajectories than the same work would settle exactly, the rest are drawn exactly.
    """
    size, particles = ring.states.shape[1:]
    count = chosen.shape[1]
    peaks = np.empty(particles)
    modes = np.empty((size, particles))
    for row in range(len(chosen) - 2, -1, -1):
        t, later, current = first + row, chosen[row + 1], chosen[row]
        if not _start(ring, t, derive(key, row, 0), later, current):
            continue
        slot, after = t % len(ring.steps), (t + 1) % len(ring.steps)
        run(f.peak, f.parameters, ring.steps[after], ring.states[slot], modes, peaks, key)
        bound, waiting = largest(peaks), np.arange(count).astype(np.uint32)
        pool = np.empty(4 * particles, np.uint32)
        systematic(ring.weights[slot], derive(key, row, 1), pool)
        for attempt in range(_ATTEMPTS if np.isfinite(bound) else 0):
            coins, before = derive(key, row, 3 + attempt), len(waiting)
            waiting = _try_offers(f, ring, t, coins, bound, pool, later, waiting, current)
            if len(waiting) == 0 or (before - len(waiting)) * particles < 8 * max(before, 256):
                break
        _draw_exactly(f, ring, t, derive(key, row, 2), later, waiting, current)


@kernel
def _try_offers(
    f: Transition,
    ring: Ring,
    t: int,
    key: int,
    bound: float,
    pool: np.ndarray,
    later: np.ndarray,
    waiting: np.ndarray,
    current: np.ndarray,
) -> np.ndarray:
    """One round of rejection, with several offers each when few wait. Returns who still does."""
    each = max(1, 256 // len(waiting))
    count, size = each * len(waiting), ring.states.shape[1]
    offers, targets = np.empty(count, np.uint32), np.empty(count, np.uint32)
    for j in range(len(waiting)):
        targets[j * each : (j + 1) * each] = later[waiting[j]]
    for k in range(count):
        offers[k] = pool[generator(key, k).below(len(pool))]
    given, values, densities = np.empty((size, count)), np.empty((size, count)), np.empty(count)
    gather(ring.states[t % len(ring.steps)], offers, given)
    gather(ring.states[(t + 1) % len(ring.steps)], targets, values)
    run(f.density, f.parameters, ring.steps[(t + 1) % len(ring.steps)], given, values, densities, 0)
    for k in range(count):
        densities[k] -= bound + log(generator(key, count + k).uniform())
    left = 0
    for j in range(len(waiting)):
        for k in range(j * each, (j + 1) * each):
            if densities[k] > 0:
                current[waiting[j]] = offers[k]
                break
        else:
            waiting[left] = waiting[j]
            left += 1
    return waiting[:left]


@kernel
def _draw_exactly(
    f: Transition,
    ring: Ring,
    t: int,
    key: int,
    later: np.ndarray,
    trajectories: np.ndarray,
    current: np.ndarray,
) -> None:
    """Trajectories at one particle share a row of weights. A row of zeros keeps the parent."""
    slot, after = t % len(ring.steps), (t + 1) % len(ring.steps)
    size, particles = ring.states.shape[1:]
    log_weights, densities, row = np.empty(particles), np.empty(particles), np.empty(particles)
    value = np.empty(size)
    sums = np.empty((particles + _CHUNK - 1) // _CHUNK)
    for i in range(particles):
        log_weights[i] = log(ring.weights[slot, i])
    heads, links = np.full(particles, -1), np.empty(len(current), np.int64)
    for j in trajectories:
        links[j], heads[later[j]] = heads[later[j]], j
    for target in range(particles):
        j = heads[target]
        if j < 0:
            continue
        for component in range(size):
            value[component] = ring.states[after, component, target]
        run(f.density_at, f.parameters, ring.steps[after], ring.states[slot], value, densities, 0)
        total = _weigh(densities, log_weights, row, sums)
        while j >= 0 and total > 0:
            chunk, level = _find(sums, generator(key, j).uniform() * total)
            current[j] = chunk * _CHUNK + _find(row[chunk * _CHUNK :][:_CHUNK], level)[0]
            j = links[j]


@kernel
def _weigh(
    densities: np.ndarray, log_weights: np.ndarray, row: np.ndarray, sums: np.ndarray
) -> float:
    """Fill `row` with the backward weights, and sum them by chunks for a short search."""
    for i in range(len(row)):
        densities[i] += log_weights[i]
    exponentiate(densities, largest(densities), row)
    total = 0.0
    for chunk in range(len(sums)):
        part = 0.0
        for i in range(chunk * _CHUNK, min((chunk + 1) * _CHUNK, len(row))):
            part += row[np.uint64(i)]
        sums[chunk] = part
        total += part
    return total


@kernel
def _find(weights: np.ndarray, level: float) -> tuple[int, float]:
    """The entry in which the running sum passes `level`, and how far into it that is."""
    found, into = 0, level
    for i in range(len(weights)):
        if weights[i] > 0:
            found, into = i, level
            level -= weights[i]
            if level <= 0:
                break
    return found, into


@kernel
def _start(ring: Ring, t: int, key: int, later: np.ndarray, current: np.ndarray) -> bool:
    """Put each trajectory at its parent. Across a restart there is none: draw, and say False."""
    after = (t + 1) % len(ring.steps)
    if ring.restarted[after]:
        systematic(ring.weights[t % len(ring.steps)], key, current)
        shuffle(current, key)
        return False
    ancestors = ring.ancestors[after]
    for j in range(len(current)):
        current[j] = ancestors[later[j]]
    return True


@kernel
def shuffle(indices: np.ndarray, key: int) -> None:
    for j in range(1, len(indices)):
        other = generator(key, j).below(j + 1)
        indices[j], indices[other] = indices[other], indices[j]


@kernel
def summarize_trajectories(
    ring: Ring, first: int, chosen: np.ndarray, weights: np.ndarray, tail: float, out: np.ndarray
) -> None:
    states = np.empty((ring.states.shape[1], chosen.shape[1]))
    for row in range(len(out)):
        prefetch(ring.states[(first + row + 1) % len(ring.steps)])
        gather(ring.states[(first + row) % len(ring.steps)], chosen[row], states)
        summarize(states, weights, tail, out[row])
