"""The backward pass over a block: it draws paths of knots, and smooths the signal along each.

Each path takes in the readings from newest to oldest, which leaves the signal's posterior as an
autoregression with a constant term. Running that forward gives exact means and variances.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.engines.tvar.forward import KNOTS, Ring, Setup, state_row
from streamsmc.engines.tvar.kalman import advance, condition, retreat, set_parameters
from streamsmc.engines.tvar.splicing import choose_best, gather, metropolis
from streamsmc.math.compiling import kernel
from streamsmc.math.lanes import WIDTH, column
from streamsmc.math.random import derive, generator
from streamsmc.smc.resampling import systematic

MOST_PROBABLE = -1  # in place of a number of Metropolis moves
_BACKWARD = 2


class Paths(NamedTuple):
    """Sixteen paths of each series, as arrays [series, ..., path], from the first step's segment.

    `knots` has the components of one knot after those of another. `posterior` has, a step after
    another, the autoregression that the signal follows from the state `start`, given the path and
    the readings. `signal` has each step's mean and variance.
    """

    knots: np.ndarray
    posterior: np.ndarray
    start: np.ndarray
    signal: np.ndarray


@kernel
def sample_paths(
    setup: Setup, ring: Ring, first: int, count: int, moves: int | None, batch: int, paths: Paths
) -> None:
    """Draw paths back to step `first`, given `count` steps. Each `batch` has other draws.

    With `moves` None, each path keeps to its genealogy.
    """
    order, (every, span), slots = setup.order, setup.grid.shape, ring.clouds.shape[1]
    size, first_state = order + 2, state_row(setup)
    oldest, newest = first // every, (count - 1) // every
    chosen = np.empty(WIDTH, np.uint32)
    future = np.empty((order * (order + 1), WIDTH), np.float32)
    scratch = np.empty((ring.clouds.shape[2] + (span + 2) * size, WIDTH), np.float32)
    knots = np.empty(((newest - oldest + span + 1) * size, WIDTH), np.float32)
    for series in range(len(ring.seeds)):
        readings, posterior = ring.readings[series], paths.posterior[series]
        for row in range(len(future)):
            column(future, 0)[row] = 0
        for segment in range(newest, oldest - 2, -1):
            slot, row = (segment + 1) % slots, (segment + 1 - oldest) * size
            cloud, weights = ring.clouds[series, slot], ring.weights[series, slot]
            key = derive(derive(ring.seeds[series], count, _BACKWARD), segment, batch)
            if segment == newest:
                _draw(weights, key, chosen)
            if moves is not None:  # Numba then compiles no splicing for the genealogy
                splice = (cloud, knots[row + span * size :], future, readings, segment, count)
                if moves == MOST_PROBABLE:
                    choose_best(setup, splice, scratch, chosen)
                elif segment < newest:
                    metropolis(setup, splice, scratch, moves, key, chosen)
            gather(cloud, KNOTS, first_state, chosen, knots, row)
            if segment >= oldest:
                for i in range(WIDTH):
                    chosen[i] = ring.ancestors[series, slot, chosen[i]]
            else:
                gather(cloud, first_state, len(cloud), chosen, paths.start[series], 0)
            # No later splice can change this segment's parameters; after the last, nor any other's.
            for settled in range(segment + span - 1, oldest - 1, -1):
                window = knots[(settled + 1 - oldest) * size :]
                _take_in(
                    setup, window, readings, settled, oldest, count, future, scratch, posterior
                )
                if segment >= oldest:
                    break
        start = column(paths.start[series], 0)
        condition(order, column(future, 0), start, column(scratch, 0))
        _replay(order, paths.start[series], posterior, scratch, paths.signal[series])
        kept, drawn = column(paths.knots[series], 0), column(knots, 0) + size
        for row in range(paths.knots.shape[1]):
            kept[row] = drawn[row]


@kernel
def _draw(weights: np.ndarray, key: int, out: np.ndarray) -> None:
    """Systematic draws, shuffled so that each has the law of the weights wherever it stands."""
    systematic(weights, derive(key, 0, 2), out)
    rng = generator(key, 0)
    for i in range(1, len(out)):
        j = rng.below(i + 1)
        out[i], out[j] = out[j], out[i]


@kernel
def _take_in(
    setup: Setup,
    knots: np.ndarray,
    readings: np.ndarray,
    segment: int,
    oldest: int,
    count: int,
    future: np.ndarray,
    scratch: np.ndarray,
    posterior: np.ndarray,
) -> None:
    """Add a segment's readings to the future, and write the posterior of those that are wanted."""
    order, (every, span) = setup.order, setup.grid.shape
    parameters, length = column(scratch, 0), min(every, count - segment * every)
    extra, start = parameters + order + 2, (segment + 1) * every % len(readings)
    for phase in range(length - 1, -1, -1):
        if span > 1 or phase == length - 1:
            set_parameters(order, setup.form, setup.grid, phase, column(knots, 0), parameters)
        row = ((segment - oldest) * every + phase) * (order + 2)
        out = column(posterior, 0) + row if row < len(posterior) else extra + order + 2
        y, boost = readings[start + phase, 0], readings[start + phase, 1]
        retreat(order, parameters, y, boost, column(future, 0), extra, out)


@kernel
def _replay(
    order: int, start: np.ndarray, posterior: np.ndarray, scratch: np.ndarray, signal: np.ndarray
) -> None:
    """Run the posterior autoregression forward, for the mean and variance of each sample."""
    state, out = column(scratch, 0), column(signal, 0)
    for row in range(len(start)):
        state[row] = column(start, 0)[row]
    for t in range(len(signal) // 2):
        parameters = column(posterior, 0) + t * (order + 2)
        advance(order, parameters, np.float32(np.nan), np.float32(1), state, state + len(start))
        state[0] += parameters[order + 1]
        out[2 * t], out[2 * t + 1] = state[0], state[order]
