"""The table of a `Multirate` model; see `smc.table`.

A particle holds the `span` control points of its segment, oldest first, and a future the `span`
after them. Splicing a particle onto a future changes the state during the next few segments, so
their readings enter `join` with the transition density. The table's constants are the weights of
`grid`.
"""

import numpy as np

from streamsmc.core.ring import Ring
from streamsmc.core.summaries import summarize
from streamsmc.engines.particle.kernels import rule_out_undefined
from streamsmc.math import exp, log
from streamsmc.math.arrays import assign
from streamsmc.math.compiling import allocating_callee, callee, kernel
from streamsmc.math.random import derive
from streamsmc.modeling.compiled import DT, INDEX, TIME
from streamsmc.modeling.kernels import run
from streamsmc.smc.table import Table, count_missing, reading_in

# The model's loops, in the order of `Table.own`.
FORWARD = (
    ("draw", "initial"),
    ("draw", "transition"),
    ("draw", "observation"),
    ("density_at", "observation"),
)
GUIDED = (("draw", "initial_proposal"), ("density", "initial_proposal"), ("density", "initial"))
INITIAL, TRANSITION, OBSERVATION, LIKELIHOOD, GUESS, GUESS_DENSITY, INITIAL_DENSITY = range(7)
TRANSITION_DENSITY = 7


@kernel
def control_step(reading: np.ndarray, control: int, every: int) -> np.ndarray:
    """The step that leads to a control point, with the inputs of the reading that draws it."""
    step = reading.copy()
    step[INDEX], step[TIME], step[DT] = control, control * every, every if control else 0
    return step


@callee
def propose(
    table: Table,
    step: np.ndarray,
    fresh: bool,
    key: int,
    parents: np.ndarray,
    states: np.ndarray,
    gains: np.ndarray,
    spare: np.ndarray,
) -> None:
    guided = _draw_controls(table, step, fresh, key, parents, states, spare)
    rule_out_undefined(states, gains)
    for i in range(len(gains) if guided else 0):
        gains[i] += spare[i]
    _add_likelihoods(table, step, states, spare, gains)


@allocating_callee
def _draw_controls(
    table: Table,
    step: np.ndarray,
    fresh: bool,
    key: int,
    parents: np.ndarray,
    states: np.ndarray,
    gains: np.ndarray,
) -> bool:
    """All of a segment's control points afresh, or one more as it opens, or none.

    Returns whether a proposal guided them, and so has filled in the `gains`.
    """
    guided = fresh and table.own[GUESS] != 0 and len(gains) > 1 and not count_missing(table, step)
    (every, span), loops, parameters = table.constants.shape, table.own, table.parameters
    size, (segment, phase) = len(states) // span, divmod(int(step[INDEX]), every)
    if fresh:
        start = control_step(step, segment, every)
        run(loops[INITIAL], parameters, start, parents, states, gains, key)
        if guided:
            _guess(table, start, derive(key, 0, 1), states[:size], gains)
    else:
        assign(states, parents if phase else parents[size:])
    for k in range(1 if fresh else span if phase else span - 1, span):
        before = states[(k - 1) * size :] if fresh else parents[k * size :]
        to_control, draws = control_step(step, segment + k, every), derive(key, k, 0)
        run(loops[TRANSITION], parameters, to_control, before, states[k * size :], gains, draws)
    return guided


@allocating_callee
def _guess(
    table: Table, step: np.ndarray, key: int, control: np.ndarray, gains: np.ndarray
) -> None:
    """Draw half of the first points from the proposal, which makes a wide initial law usable.

    It takes the reading to be of that point alone, so may be narrow. The rest bound the weights.
    """
    guesses, priors, n = np.empty(control.shape), np.empty(len(gains)), len(gains)
    run(table.own[GUESS], table.parameters, step, control, guesses, gains, key)
    for component in range(len(control)):
        for i in range(0, n, 2):
            control[component, i] = guesses[component, i]
    run(table.own[INITIAL_DENSITY], table.parameters, step, control, control, priors, key)
    run(table.own[GUESS_DENSITY], table.parameters, step, control, control, gains, key)
    share = (n + 1) // 2 / n
    for i in range(n):
        odds = gains[i] - priors[i]
        top = max(odds, 0.0)
        gains[i] = -top - log((1 - share) * exp(-top) + share * exp(odds - top))


@allocating_callee
def _between(table: Table, step: np.ndarray, controls: np.ndarray, size: int) -> np.ndarray:
    """The state at this step, from its segment's control points."""
    shares, states = (
        table.constants[int(step[INDEX]) % len(table.constants)],
        np.zeros((size, controls.shape[1])),
    )
    for k in range(len(shares)):
        for component in range(size):
            target, source = states[component], controls[k * size + component]
            for i in range(len(target)):
                target[i] += shares[k] * source[i]
    return states


@allocating_callee
def _add_likelihoods(
    table: Table, step: np.ndarray, controls: np.ndarray, spare: np.ndarray, out: np.ndarray
) -> None:
    y = step[reading_in(table)]
    if count_missing(table, step) < len(y):
        states = _between(table, step, controls, len(controls) // table.constants.shape[1])
        run(table.own[LIKELIHOOD], table.parameters, step, states, y, spare, len(y))
        for i in range(len(out)):
            out[i] += spare[i]


@allocating_callee
def replicate(
    table: Table, step: np.ndarray, fresh: bool, key: int, parents: np.ndarray, readings: np.ndarray
) -> None:
    controls, unused = np.empty(parents.shape), readings[0]
    blank = step.copy()
    blank[reading_in(table)] = np.nan
    _draw_controls(table, blank, fresh, key, parents, controls, unused)
    states = _between(table, step, controls, len(controls) // table.constants.shape[1])
    run(table.own[OBSERVATION], table.parameters, step, states, readings, unused, derive(key, 0, 2))


@allocating_callee
def describe(
    table: Table, step: np.ndarray, states: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    summarize(_between(table, step, states, out.shape[1]), weights, table.settings[0].tail, out)


@allocating_callee
def join(
    table: Table,
    ring: Ring,
    segment: int,
    horizon: int,
    particles: np.ndarray,
    futures: np.ndarray,
    out: np.ndarray,
) -> None:
    (every, span), fields, rows = table.constants.shape, len(particles), len(ring.steps)
    size, opening = fields // span, (segment + 1) * every
    step, newest = (
        control_step(ring.steps[opening % rows], segment + span, every),
        particles[-size:],
    )
    run(table.own[TRANSITION_DENSITY], table.parameters, step, newest, futures, out, segment)
    controls, spare = np.empty((2 * fields, len(out))), np.empty(len(out))
    assign(controls, particles)
    assign(controls[fields:], futures)
    for t in range(opening, min((segment + span) * every, horizon)):
        around = controls[(t // every - segment) * size :][:fields]
        _add_likelihoods(table, ring.steps[t % rows], around, spare, out)


@callee
def retreat(
    table: Table, ring: Ring, segment: int, particles: np.ndarray, futures: np.ndarray
) -> None:
    size = len(particles) // table.constants.shape[1]
    for field in range(len(futures) - 1, -1, -1):
        assign(futures[field], futures[field - size] if field >= size else particles[field - size])
