"""Two ways to make the draw of backward simulation exactly, where Metropolis only nears it.

Each takes the trajectories' particles at step t + 1 in `later`, and their parents in `current`.
"""

import numpy as np

from streamsmc.core.ring import Ring
from streamsmc.math import log
from streamsmc.math.compiling import kernel
from streamsmc.math.random import derive, generator
from streamsmc.math.reductions import exponentiate, largest
from streamsmc.modeling.kernels import run
from streamsmc.smc.backward import Transition
from streamsmc.smc.resampling import gather, systematic

_CHUNK = 64
_ATTEMPTS = 256


@kernel
def weigh_all(
    f: Transition, ring: Ring, t: int, key: int, later: np.ndarray, current: np.ndarray
) -> None:
    """Weigh every particle for every trajectory, at quadratic cost."""
    _draw_exactly(f, ring, t, key, later, np.arange(len(later)).astype(np.uint32), current)


@kernel
def reject(
    f: Transition, ring: Ring, t: int, key: int, later: np.ndarray, current: np.ndarray
) -> None:
    """Propose by weight and accept by f / max f (Douc et al., 2011).

    A trajectory in the tails may wait without bound. So once a round of proposals settles fewer
    trajectories than the same work would settle exactly, the rest are drawn exactly.
    """
    size, particles = ring.states.shape[1:]
    slot, after = t % len(ring.steps), (t + 1) % len(ring.steps)
    modes, peaks = np.empty((size, particles)), np.empty(particles)
    run(f.peak, f.parameters, ring.steps[after], ring.states[slot], modes, peaks, key)
    bound, waiting = largest(peaks), np.arange(len(later)).astype(np.uint32)
    pool = np.empty(4 * particles, np.uint32)
    systematic(ring.weights[slot], derive(key, -1, 0), pool)
    for attempt in range(_ATTEMPTS if np.isfinite(bound) else 0):
        coins, before = derive(key, attempt, 0), len(waiting)
        waiting = _try_offers(f, ring, t, coins, bound, pool, later, waiting, current)
        if len(waiting) == 0 or (before - len(waiting)) * particles < 8 * max(before, 256):
            break
    _draw_exactly(f, ring, t, derive(key, -1, 1), later, waiting, current)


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
