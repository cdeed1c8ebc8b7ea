"""The draw of backward simulation by rejection (Douc, Garivier, Moulines and Olsson, 2011)."""

import numpy as np

from streamsmc.core.ring import Ring
from streamsmc.engines.particle.kernels import PEAK, TRANSITION_DENSITY
from streamsmc.math import log
from streamsmc.math.compiling import allocating_callee
from streamsmc.math.random import derive, generator
from streamsmc.math.reductions import largest
from streamsmc.modeling.kernels import run
from streamsmc.smc.exact_draws import draw_exactly
from streamsmc.smc.resampling import gather, systematic
from streamsmc.smc.table import Table

_ATTEMPTS = 256


@allocating_callee
def reject(
    table: Table,
    ring: Ring,
    t: int,
    horizon: int,
    key: int,
    later: np.ndarray,
    futures: np.ndarray,
    current: np.ndarray,
) -> None:
    """Propose by weight and accept by f / max f.

    A trajectory in the tails may wait without bound. So once a round of proposals settles fewer
    trajectories than the same work would settle exactly, the rest are drawn exactly.
    """
    size, particles = ring.states.shape[1:]
    slot, after = t % len(ring.steps), (t + 1) % len(ring.steps)
    modes, peaks = np.empty((size, particles)), np.empty(particles)
    run(table.own[PEAK], table.parameters, ring.steps[after], ring.states[slot], modes, peaks, key)
    bound, waiting = largest(peaks), np.arange(len(later)).astype(np.uint32)
    pool = np.empty(4 * particles, np.uint32)
    systematic(ring.weights[slot], derive(key, -1, 0), pool)
    for attempt in range(_ATTEMPTS if np.isfinite(bound) else 0):
        coins, before = derive(key, attempt, 0), len(waiting)
        waiting = _try_offers(table, ring, t, coins, bound, pool, later, waiting, current)
        if len(waiting) == 0 or (before - len(waiting)) * particles < 8 * max(before, 256):
            break
    draw_exactly(table, ring, t, horizon, derive(key, -1, 1), later, futures, waiting, current)


@allocating_callee
def _try_offers(
    table: Table,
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
    step = ring.steps[(t + 1) % len(ring.steps)]
    run(table.own[TRANSITION_DENSITY], table.parameters, step, given, values, densities, 0)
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
