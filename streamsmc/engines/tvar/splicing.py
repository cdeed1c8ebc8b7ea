"""Backward simulation of control points, with the signal integrated out.

Going back a segment at a time, each path may exchange its past for another particle's (Lindsten and
others, 2016). The odds of that splice are the walk's density across it, times the density of all
later readings: Kalman runs through the segments that the particle's control points reach, and the
path's `future` (see `kalman`) stands for the rest.

A `splice` is the tuple (the segment's cloud, the paths' later control points, their future, the
readings, the segment's number, the count of steps).
"""

import math

import numpy as np

from streamsmc.engines.tvar.forward import CONTROLS, SCORE, WEIGHT, Setup, state_row
from streamsmc.engines.tvar.kalman import condition, kalman_step, set_parameters, state_size
from streamsmc.engines.tvar.walk import (
    JUMP_SIZE,
    JUMPS,
    OFFSET,
    SLOPE,
    STABLE,
    STEP,
    add_log_density,
    add_stable_odds,
)
from streamsmc.math.compiling import kernel
from streamsmc.math.lanes import WIDTH, column, lanes
from streamsmc.math.random import derive, generator

_SURROGATE_STEPS = 24


@kernel
def metropolis(
    setup: Setup, splice: tuple, scratch: np.ndarray, moves: int, key: int, chosen: np.ndarray
) -> None:
    """Make `moves` Metropolis moves on each path's particle, which is held in `chosen`.

    Few particles are near enough to a path's next control point. So a proposal is the end of a
    short chain on a cheap surrogate for the odds, which then cancels (Liu's surrogate transitions,
    2001).
    """
    cloud, stop, size = splice[0], state_row(setup), setup.order + 2
    odds, proposed = np.empty((3, WIDTH)), np.empty(WIDTH, np.uint32)
    held, other, correction = odds[0], odds[1], odds[2]
    _weigh_splices(setup, splice, scratch, chosen, held)
    for attempt in range(moves):
        accept_key = derive(key, attempt, 1)
        _propose(setup, cloud, splice[1], derive(key, attempt, 0), chosen, proposed, correction)
        _weigh_splices(setup, splice, scratch, proposed, other)
        if setup.form == STABLE:
            gather(cloud, stop - size, stop, chosen, scratch, 0)
            gather(cloud, stop - size, stop, proposed, scratch, size)
            add_stable_odds(
                setup.law, scratch[:size], scratch[size:], derive(accept_key, 0, 0), correction
            )
        for i in range(WIDTH):
            if math.log(generator(accept_key, i).uniform()) < other[i] - held[i] + correction[i]:
                chosen[i], held[i] = proposed[i], other[i]


@kernel
def _propose(
    setup: Setup,
    cloud: np.ndarray,
    later: np.ndarray,
    key: int,
    chosen: np.ndarray,
    proposed: np.ndarray,
    correction: np.ndarray,
) -> None:
    """Run the surrogate chain, and write its end and the log correction for having used it.

    The surrogate is the particle's weight times the Gaussian part of the walk's density.
    """
    law, size = setup.law, setup.order + 2
    newest, targets, scales = state_row(setup) - size, np.empty(size), np.zeros(size)
    for c in range(size):
        if law[STEP, c] > 0:
            scales[c] = 0.5 / law[STEP, c] ** 2 / (law[JUMP_SIZE, c] if law[JUMPS, c] else 1)
    for i in range(WIDTH):
        for c in range(size):
            targets[c] = later[c, i] - law[OFFSET, c]
        rng, start, current = generator(key, i), 0.0, 0.0
        for attempt in range(_SURROGATE_STEPS + 1):
            pick = rng.below(cloud.shape[1]) if attempt else np.uint64(chosen[i])
            surrogate = np.float64(cloud[WEIGHT, pick])
            for c in range(size):
                surrogate -= scales[c] * (targets[c] - law[SLOPE, c] * cloud[newest + c, pick]) ** 2
            if attempt == 0:
                proposed[i], start, current = pick, surrogate, surrogate
            elif surrogate - current > -20 and rng.uniform() < math.exp(surrogate - current):
                proposed[i], current = pick, surrogate
        correction[i] = start - current


@kernel
def choose_best(setup: Setup, splice: tuple, scratch: np.ndarray, chosen: np.ndarray) -> None:
    """Set `chosen` to the particle with the most probable history, given the MAP path's future."""
    cloud, odds = splice[0], np.empty(WIDTH)
    best, peak = 0, -np.inf
    for first in range(0, cloud.shape[1], WIDTH):
        for i in range(WIDTH):
            chosen[i] = first + i
        _weigh_splices(setup, splice, scratch, chosen, odds)
        for i in range(WIDTH):
            if odds[i] + cloud[SCORE, first + i] > peak:
                best, peak = first + i, odds[i] + cloud[SCORE, first + i]
    for i in range(WIDTH):
        chosen[i] = best


@kernel
def gather(
    cloud: np.ndarray, first: int, stop: int, picks: np.ndarray, out: np.ndarray, to: int
) -> None:
    """Copy rows `first` to `stop - 1` of the picked particles into `out`, from row `to` on."""
    for row in range(stop - first):
        for i in range(WIDTH):
            out[to + row, i] = cloud[first + row, picks[i]]


@kernel
def _weigh_splices(
    setup: Setup, splice: tuple, scratch: np.ndarray, picks: np.ndarray, odds: np.ndarray
) -> None:
    """Each picked particle's log weight, plus the log density of its path's future given it."""
    cloud, later, future, readings, segment, count = splice
    order, (every, span) = setup.order, setup.grid.shape
    size, first_state = order + 2, state_row(setup)
    gather(cloud, CONTROLS, first_state, picks, scratch, 0)
    gather(cloud, first_state, len(cloud), picks, scratch, 2 * span * size)
    controls, drawn = column(scratch, 0), column(later, 0)
    state = controls + 2 * span * size
    parameters = state + state_size(order)
    for row in range(min((span - 1) * size, len(later))):
        controls[span * size + row] = drawn[row]
    fit = lanes(0)
    for step in range((segment + 1) * every, min((segment + span) * every, count)):
        window = controls + (step // every - segment) * size
        set_parameters(order, setup.form, setup.grid, step % every, window, parameters)
        place = (step + every) % len(readings)
        y, boost = readings[place, 0], readings[place, 1]
        fit += kalman_step(order, parameters, y, boost, state, parameters + size)
    controls[span * size] = fit + condition(order, column(future, 0), state, parameters)
    for i in range(WIDTH):
        odds[i] = np.float64(cloud[WEIGHT, picks[i]]) + scratch[span * size, i]
    if len(later):
        add_log_density(setup.law, setup.form, scratch[(span - 1) * size :], later[:size], odds)
