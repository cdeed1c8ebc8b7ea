"""Backward simulation (Godsill, Doucet and West, 2004): trajectories through the stored clouds.

Given its future, a trajectory picks particle i of a cloud with probability proportional to
w_i p(future | particle i). For a plain model the future is the next state x, and that is
w_i f(x | x_i). The methods differ only in how they make the draw: by the table's `draw`, by
Metropolis steps, or by following the genealogy.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.core.engine import ALARMS
from streamsmc.core.reliability import FEW_PARTICLES
from streamsmc.core.ring import RESAMPLED, TIED, Ring, steps_per_cloud
from streamsmc.math import log
from streamsmc.math.arrays import assign, borrow, prefetch, rotate
from streamsmc.math.compiling import callee, kernel
from streamsmc.math.llvm_passes import widen
from streamsmc.math.random import derive, generator
from streamsmc.smc.monitor import mark
from streamsmc.smc.resampling import gather, systematic
from streamsmc.smc.table import Table, call

SWEEP = 110
MOST_STEPS = 24  # that `metropolis` may be
_ENOUGH_MOVED = 0.15
# Trajectories have merged when, over the last few clouds, this share of their pairs met. One cloud
# counts for no more than a half: they may all pass one particle, and spread out again.
_MERGED, _MEMORY, _WATCHED = 0.2, 10, 32


class Trajectories(NamedTuple):
    """What a sweep works on, with a column for each trajectory."""

    chosen: np.ndarray  # a ring of rows of particle numbers; the newest cloud's row is given
    weights: np.ndarray
    futures: np.ndarray  # [field, trajectory]; afterwards, from the oldest cloud on
    kept: np.ndarray  # [cloud, field, trajectory]: gets the particles of that many oldest clouds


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
    table: Table, ring: Ring, seed: np.ndarray, first: int, count: int, out: np.ndarray
) -> None:
    """Summarise steps from `first`, given `count` steps."""
    settings, every, n = table.settings[0], steps_per_cloud(ring), ring.weights.shape[1]
    key, newest = derive(seed[0], count, SWEEP), (count - 1) // every
    chosen, weights = np.empty((2, n), np.uint32), ring.weights[newest % len(ring.states)]
    ends = chosen[(newest - first // every) % 2]
    if settings.metropolis or settings.draw:
        systematic(weights, derive(key, -1, 0), ends)
        weights = np.empty(n)
        weights[:] = 1 / n
    else:  # the genealogy's trajectories can keep their weights
        for j in range(n):
            ends[j] = j
    futures, nothing = np.empty((settings.future_size, n)), np.empty((0, 0, 0))
    sweep(table, ring, first, count, key, Trajectories(chosen, weights, futures, nothing), out)
    mark(ring.flags, first, count, out)


@kernel
def sweep(
    table: Table,
    ring: Ring,
    first: int,
    count: int,
    key: int,
    trajectories: Trajectories,
    out: np.ndarray,
) -> None:
    """Go back from step `count - 1` to step `first`, and summarise the first `len(out)` steps."""
    table, ring, (chosen, weights, futures, kept) = borrow((table, ring, trajectories))
    settings, every, (slots, fields, _) = (
        table.settings[0],
        steps_per_cloud(ring),
        ring.states.shape,
    )
    oldest, newest, n = first // every, (count - 1) // every, chosen.shape[1]
    scratch = _Scratch(
        np.empty(2 * n, np.uint32),
        np.empty(2 * n, np.float32),
        np.empty(ring.weights.shape[1], np.uint32),
        np.empty(n + MOST_STEPS, np.uint32),
        np.empty(fields * n + MOST_STEPS),
        np.empty((2, n)),
    )
    if settings.metropolis and newest > oldest:
        _toss(derive(key, -1, 1), len(scratch.pool), scratch.places, scratch.coins)
    particles = np.empty((fields, n)) if settings.retreat else futures
    later, horizon, merged = chosen[0], count, 0.0
    for cloud in range(newest, oldest - 1, -1):
        row, slot, after = cloud - oldest, cloud % slots, (cloud + 1) % slots
        current, last = chosen[row % len(chosen)], cloud == newest or ring.restarted[after]
        if last:  # nothing later bears on this cloud
            horizon = min((cloud + 1) * every, count)
            if settings.retreat:
                futures[:] = 0.0
            if cloud < newest:
                _draw_afresh(ring.weights[slot], derive(key, row, 0), current)
        else:
            _follow(ring.ancestors[after], later, current)
            draws = derive(key, row, 1)
            if ring.flags[after * every] & TIED:
                pass
            elif settings.draw:
                call(settings.draw, table, (ring, cloud, horizon, draws, later, futures, current))
            elif settings.metropolis:
                _metropolis(table, ring, cloud, horizon, draws, scratch, futures, current)
        if len(out) and not settings.branches:
            merged += (min(_meeting_rate(current), 0.5) - merged) / _MEMORY

        reported = range(max(cloud * every, first), min((cloud + 1) * every, first + len(out)))
        wanted = len(reported) > 0 or row < len(kept)
        if wanted or settings.join:
            gather(ring.states[slot], current, particles)
        if wanted and settings.fuse and not last:
            call(settings.fuse, table, (ring, cloud, particles, futures))
        for t in reported:
            states, shares = (
                (ring.states[slot], ring.weights[slot]) if last else (particles, weights)
            )
            step = ring.steps[t % len(ring.steps)]
            call(settings.describe, table, (step, states, shares, out[t - first]))
            out[t - first, ALARMS, 0] = FEW_PARTICLES * (merged > _MERGED)
        if row < len(kept):
            assign(kept[row], particles)
        if settings.retreat and (cloud > oldest or not len(out)):
            call(settings.retreat, table, (ring, cloud, particles, futures))
        later = current


@callee
def _metropolis(
    table: Table,
    ring: Ring,
    cloud: int,
    horizon: int,
    key: int,
    scratch: _Scratch,
    futures: np.ndarray,
    current: np.ndarray,
) -> None:
    """Metropolis steps from the true ancestor (Bunch and Godsill, 2013; Dau and Chopin, 2023).

    The ancestor is already a draw from the right law, so there is no burn-in. One step is enough
    unless the transition is narrow beside the cloud: few offers are then taken, and trajectories
    would merge as in the genealogy. So it goes on until a share of them has moved.
    """
    places, coins, pool, offers, flat, densities = borrow(scratch)  # `rotate` returns arrays
    settings, (slots, fields, _), n = table.settings[0], ring.states.shape, len(current)
    slot, after = cloud % slots, (cloud + 1) % slots
    held, offered, offsets = densities[0], densities[1], generator(key, 1)
    prefetch(ring.states[slot])
    if ring.flags[after * steps_per_cloud(ring)] & RESAMPLED:
        pool = ring.ancestors[after]  # the filter's own resampling will do
    else:
        systematic(ring.weights[slot], key, pool)
    prefetch(ring.ancestors[slot])
    somewhere = places[np.int64(offsets.below(n)) :]
    for j in range(n):
        offers[j] = pool[somewhere[j]]
    particles = flat[: fields * n].reshape((fields, n))
    gather(ring.states[slot], current, particles)
    call(settings.join, table, (ring, cloud, horizon, particles, futures, held))
    gather(ring.states[slot], offers[:n], particles)
    moved = 0
    for _ in range(settings.metropolis):
        particles = flat[: fields * n].reshape((fields, n))
        call(settings.join, table, (ring, cloud, horizon, particles, futures, offered))
        moved += _accept(coins[np.int64(offsets.below(n)) :], offers, offered, current, held)
        if moved >= _ENOUGH_MOVED * n:
            break
        # The offers are independent, so each trajectory can try its neighbour's.
        offers, flat = rotate(offers, 1, n), rotate(flat, fields, n)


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


@callee
def _follow(ancestors: np.ndarray, later: np.ndarray, current: np.ndarray) -> None:
    for j in range(len(current)):
        current[j] = ancestors[later[j]]


@callee
def _draw_afresh(weights: np.ndarray, key: int, current: np.ndarray) -> None:
    """By the weights alone, and shuffled, so that nothing ties them to the later particles."""
    systematic(weights, key, current)
    for j in range(1, len(current)):
        other = generator(key, j).below(j + 1)
        current[j], current[other] = current[other], current[j]


@callee
def _meeting_rate(current: np.ndarray) -> float:
    """The chance that two trajectories are at one particle, from some pairs of them."""
    stride, met = len(current) // _WATCHED, 0
    for j in range(_WATCHED if stride else 0):
        met += current[j * stride] == current[(j + 3) % _WATCHED * stride]
        met += current[j * stride] == current[(j + 11) % _WATCHED * stride]
    return met / (2 * _WATCHED)
