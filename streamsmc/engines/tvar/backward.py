"""The backward pass: draw paths of control points, and smooth the signal along each.

Each path takes in the readings from newest to oldest, which leaves the signal's posterior as an
autoregression with a constant term. Running that forward gives exact means and variances.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.engines.tvar.forward import CONTROLS, Ring, Setup, state_row
from streamsmc.engines.tvar.kalman import condition, information_step, kalman_step, set_parameters
from streamsmc.engines.tvar.splicing import choose_best, gather, metropolis
from streamsmc.math.compiling import kernel
from streamsmc.math.lanes import WIDTH, column
from streamsmc.math.random import derive, generator
from streamsmc.smc.resampling import systematic

MOST_PROBABLE = -1  # in place of a number of Metropolis moves
_BACKWARD = 2


class Paths(NamedTuple):
    """Sixteen paths of each series, as arrays [series, row, path], from the first step's segment.

    `controls` has the components of one control point after those of another. `posterior` has, step
    by step, the autoregression that the signal follows from the Kalman state `start`, given the
    path and the readings. `signal` has each step's mean and variance.
    """

    controls: np.ndarray
    posterior: np.ndarray
    start: np.ndarray
    signal: np.ndarray


@kernel
def sample_paths(
    setup: Setup, ring: Ring, first: int, count: int, moves: int | None, batch: int, paths: Paths
) -> None:
    """Fill `paths` with draws back to step `first`, given `count` steps.

    `moves` is the number of Metropolis moves at each segment, MOST_PROBABLE for the MAP path, or
    None to follow the genealogy. Each value of `batch` gives independent draws.
    """
    order, (every, span), slots = setup.order, setup.grid.shape, ring.clouds.shape[1]
    size, first_state = order + 2, state_row(setup)
    oldest, newest = first // every, (count - 1) // every
    chosen = np.empty(WIDTH, np.uint32)
    future = np.empty((order * (order + 1), WIDTH), np.float32)
    scratch = np.empty((ring.clouds.shape[2] + (span + 2) * size, WIDTH), np.float32)
    controls = np.empty(((newest - oldest + span + 1) * size, WIDTH), np.float32)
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
                splice = (cloud, controls[row + span * size :], future, readings, segment, count)
                if moves == MOST_PROBABLE:
                    choose_best(setup, splice, scratch, chosen)
                elif segment < newest:
                    metropolis(setup, splice, scratch, moves, key, chosen)
            gather(cloud, CONTROLS, first_state, chosen, controls, row)
            if segment >= oldest:
                for i in range(WIDTH):
                    chosen[i] = ring.ancestors[series, slot, chosen[i]]
            else:
                gather(cloud, first_state, len(cloud), chosen, paths.start[series], 0)
            # No later splice can change this segment's parameters; after the last, nor any other's.
            for settled in range(segment + span - 1, oldest - 1, -1):
                window = controls[(settled + 1 - oldest) * size :]
                _absorb_segment(
                    setup, window, readings, settled, oldest, count, future, scratch, posterior
                )
                if segment >= oldest:
                    break
        start = column(paths.start[series], 0)
        condition(order, column(future, 0), start, column(scratch, 0))
        _signal_moments(order, paths.start[series], posterior, scratch, paths.signal[series])
        kept, drawn = column(paths.controls[series], 0), column(controls, 0) + size
        for row in range(paths.controls.shape[1]):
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
def _absorb_segment(
    setup: Setup,
    controls: np.ndarray,
    readings: np.ndarray,
    segment: int,
    oldest: int,
    count: int,
    future: np.ndarray,
    scratch: np.ndarray,
    posterior: np.ndarray,
) -> None:
    """Add a segment's readings to `future`, newest first.

    The signal's posterior at each step goes into `posterior`, as far as that array reaches.
    """
    order, (every, span) = setup.order, setup.grid.shape
    parameters, length = column(scratch, 0), min(every, count - segment * every)
    extra, start = parameters + order + 2, (segment + 1) * every % len(readings)
    for phase in range(length - 1, -1, -1):
        if span > 1 or phase == length - 1:
            set_parameters(order, setup.form, setup.grid, phase, column(controls, 0), parameters)
        row = ((segment - oldest) * every + phase) * (order + 2)
        out = column(posterior, 0) + row if row < len(posterior) else extra + order + 2
        y, boost = readings[start + phase, 0], readings[start + phase, 1]
        information_step(order, parameters, y, boost, column(future, 0), extra, out)


@kernel
def _signal_moments(
    order: int, start: np.ndarray, posterior: np.ndarray, scratch: np.ndarray, signal: np.ndarray
) -> None:
    """Run the posterior autoregression forward, for the mean and variance of each sample."""
    state, out = column(scratch, 0), column(signal, 0)
    for row in range(len(start)):
        state[row] = column(start, 0)[row]
    for t in range(len(signal) // 2):
        parameters = column(posterior, 0) + t * (order + 2)
        kalman_step(order, parameters, np.float32(np.nan), np.float32(1), state, state + len(start))
        state[0] += parameters[order + 1]
        out[2 * t], out[2 * t + 1] = state[0], state[order]
