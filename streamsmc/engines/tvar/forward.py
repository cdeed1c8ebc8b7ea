"""The filter: resample and draw a control point at each segment's start, then run Kalman on.

A cloud is a table [row, particle]. Its rows are the log weight, the score (which with the log
weight gives the log density of the particle's whole history, for the MAP path), the control points
that the segment depends on, and the Kalman state.
"""

import math
from typing import NamedTuple

import numpy as np

from streamsmc.engines.tvar.kalman import kalman_step, packed, set_parameters, state_size
from streamsmc.engines.tvar.walk import add_log_density, move
from streamsmc.math.compiling import inline, kernel
from streamsmc.math.lanes import WIDTH, column
from streamsmc.math.random import derive
from streamsmc.math.reductions import largest, normalize
from streamsmc.math.special import LOG_SQRT_2PI
from streamsmc.smc.resampling import effective_size, systematic

WEIGHT, SCORE, CONTROLS = range(3)
EARLIER, LATEST, COLLAPSES = range(3)
_RESAMPLE, _MOVE = range(2)
LARGEST_READING, _LARGEST_VARIANCE = 1e12, 1e28


class Setup(NamedTuple):
    """The model and options as the kernels see them.

    `law` is that of `walk`, `grid[phase, k]` the weight of the k-th control point at each step of a
    segment, and `variance` that of the samples before the first. `scoring` keeps the MAP scores.
    """

    order: int
    form: int
    law: np.ndarray
    grid: np.ndarray
    variance: float
    resample_below: float
    scoring: bool


class Ring(NamedTuple):
    """The recent past of each series, along the first axis. Segment s is in slot s + 1, wrapped.

    `readings` is [series, step, (reading, boost of the excitation variance)].
    `weights` are those of a segment's end, or of the latest reading. `totals` holds the
    log-likelihood of the earlier segments and of the latest, and the count of collapses.
    """

    seeds: np.ndarray
    readings: np.ndarray
    clouds: np.ndarray
    weights: np.ndarray
    ancestors: np.ndarray
    totals: np.ndarray


@inline
def state_row(setup: Setup) -> int:
    """The row of a cloud at which the Kalman state begins."""
    return CONTROLS + setup.grid.shape[1] * (setup.order + 2)


@kernel
def run_filter(setup: Setup, ring: Ring, count: int, ys: np.ndarray, boosts: np.ndarray) -> None:
    """Take in ys[series, step], which follow `count` steps."""
    order, grid, first_state = setup.order, setup.grid, state_row(setup)
    every, (_, slots, _, particles) = len(grid), ring.clouds.shape
    scratch = np.empty((2 * order + 2, WIDTH), np.float32)
    spare = np.empty(particles)
    for series in range(len(ys)):
        readings, clouds, weights = ring.readings[series], ring.clouds[series], ring.weights[series]
        done = 0
        while done < ys.shape[1]:
            segment, phase = divmod(count + done, every)
            slot, length = (segment + 1) % slots, min(every - phase, ys.shape[1] - done)
            if phase == 0:
                _start_segment(setup, ring, series, segment, spare)
            cloud, start = clouds[slot], slot * every + phase
            for t in range(length):
                y = ys[series, done + t]
                ring.totals[series, COLLAPSES] += abs(y) > LARGEST_READING
                readings[start + t, 0] = y if abs(y) <= LARGEST_READING else np.nan
                readings[start + t, 1] = boosts[series, done + t]
            for first in range(0, particles, WIDTH):
                rows, parameters = column(cloud, first), column(scratch, 0)
                cross = parameters + order + 2
                for t in range(length):
                    if t == 0 or grid.shape[1] > 1:
                        set_parameters(
                            order, setup.form, grid, phase + t, rows + CONTROLS, parameters
                        )
                    y, boost = readings[start + t, 0], readings[start + t, 1]
                    fit = kalman_step(order, parameters, y, boost, rows + first_state, cross)
                    rows[WEIGHT] += fit - (LOG_SQRT_2PI if y == y else 0.0)
            done += length
            if phase + length == every or done == ys.shape[1]:
                ring.totals[series, LATEST] = _normalize_weights(cloud, spare, weights[slot])


@kernel
def _normalize_weights(cloud: np.ndarray, spare: np.ndarray, weights: np.ndarray) -> float:
    """Write the weights, and return the log of their sum before scaling."""
    for i in range(len(weights)):
        spare[i] = cloud[WEIGHT, i]
    total = normalize(spare, weights)
    if not np.isfinite(total):
        for i in range(len(weights)):
            weights[i] = 1 / len(weights)
    return total


@kernel
def _start_segment(setup: Setup, ring: Ring, series: int, segment: int, spare: np.ndarray) -> None:
    """Make a segment's cloud from the one before: resample if need be, and draw a control point."""
    _, slots, rows, particles = ring.clouds.shape
    size, first_state = setup.order + 2, state_row(setup)
    before, slot, seed = segment % slots, (segment + 1) % slots, ring.seeds[series]
    old, new = ring.clouds[series, before], ring.clouds[series, slot]
    weights = ring.weights[series, before]
    ancestors, total = ring.ancestors[series, slot], ring.totals[series, LATEST]
    collapsed = not np.isfinite(total)
    ring.totals[series, COLLAPSES if collapsed else EARLIER] += 1 if collapsed else total
    if collapsed or effective_size(weights) < setup.resample_below * particles:
        systematic(weights, derive(seed, segment, _RESAMPLE), ancestors)
        even = -math.log(particles)
        for i in range(particles):
            new[WEIGHT, i] = even
    else:
        for i in range(particles):
            ancestors[i], new[WEIGHT, i] = i, old[WEIGHT, i] - total

    # The oldest control point drops out, and a copy of the newest is moved on.
    newest = first_state - size
    for row in range(CONTROLS, rows):
        source = row + size if row < newest else row
        for i in range(particles):
            new[row, i] = old[source, ancestors[i]]
    control = new[newest:first_state]
    parent = np.empty(control.shape, np.float32)
    for c in range(size):
        for i in range(particles):
            parent[c, i] = control[c, i]
    move(setup.law, setup.form, parent, control, derive(seed, segment, _MOVE))
    if setup.scoring:
        for i in range(particles):
            spare[i] = old[SCORE, ancestors[i]] + old[WEIGHT, ancestors[i]] - new[WEIGHT, i]
            spare[i] = 0.0 if collapsed else spare[i]
        add_log_density(setup.law, setup.form, parent, control, spare)
        best = largest(spare)
        for i in range(particles):
            new[SCORE, i] = spare[i] - best

    # Unstable coefficients blow the state up during a long gap in the readings.
    for i in range(particles):
        variance, mean = new[first_state + setup.order, i], new[first_state, i]
        if collapsed or not variance + mean * mean < _LARGEST_VARIANCE:
            _reset_kalman(setup, new, i)


@kernel
def _reset_kalman(setup: Setup, cloud: np.ndarray, particle: int) -> None:
    """Give a particle the Kalman state of one that has seen nothing."""
    order, first_state = setup.order, state_row(setup)
    for row in range(state_size(order)):
        cloud[first_state + row, particle] = 0
    for j in range(order):
        cloud[first_state + order + packed(j, j), particle] = setup.variance
