"""The table of a multirate model with a fast state; see `smc.table`.

A particle holds u(t), x_t, and the `span` control points of its segment, oldest first. A future is
two rings: of 2 span control points, by their numbers, and of x at the next span * every steps.

Splicing a particle onto a future changes u until the particle's last control point is out of reach,
so all those steps' densities of x and y enter the weight. That is costly, and Metropolis steps pay
it only at the end of a segment. Within one they change x alone, among the particles that share the
trajectory's control points. The table's constants are the weights of `multirate.grid`.
"""

import numpy as np

from streamsmc.core.engine import ALARMS
from streamsmc.core.ring import Ring
from streamsmc.core.summaries import summarize
from streamsmc.engines.multirate.kernels import control_step
from streamsmc.engines.particle.kernels import rule_out_undefined
from streamsmc.math.arrays import assign
from streamsmc.math.compiling import allocating_callee, callee, inline, kernel
from streamsmc.math.random import derive
from streamsmc.modeling.compiled import INDEX
from streamsmc.modeling.kernels import run
from streamsmc.smc.table import Table, count_missing, reading_in

# The model's loops, in the order of `Table.own`. Then come the sizes of u and x.
FORWARD = (
    *[("draw", role) for role in ("initial", "transition", "fast_initial", "fast_transition")],
    ("draw", "observation"),
    ("density_at", "observation"),
)
BACKWARD = (("density", "transition"), ("density", "fast_transition"))
INITIAL, TRANSITION, FAST_INITIAL, FAST_TRANSITION, OBSERVATION, LIKELIHOOD = range(6)
TRANSITION_DENSITY, FAST_DENSITY, SLOW, FAST = range(6, 10)
_STRIDE = 7919  # a prime, to pair particles that are not neighbours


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
    move(table, step, fresh, key, parents, states)
    rule_out_undefined(states[: _head(table)], gains)
    _add_likelihoods(table, step, states, spare, gains)


@kernel
def move(
    table: Table, step: np.ndarray, fresh: bool, key: int, parents: np.ndarray, states: np.ndarray
) -> None:
    """All of a segment's control points afresh, or one more as it opens, or none; and then x."""
    (every, span), loops, parameters = table.constants.shape, table.own, table.parameters
    slow, head, (segment, phase) = loops[SLOW], _head(table), divmod(int(step[INDEX]), every)
    controls, given, unused = states[head:], np.empty((head, states.shape[1])), states[0]
    if fresh:
        to_control = control_step(step, segment, every)
        run(loops[INITIAL], parameters, to_control, given, controls, unused, key)
    else:
        assign(controls, parents[head if phase else head + slow :])
    for k in range(1 if fresh else span if phase else span - 1, span):
        before = controls[(k - 1) * slow :] if fresh else parents[-slow:]
        to_control, draws = control_step(step, segment + k, every), derive(key, k, 0)
        run(loops[TRANSITION], parameters, to_control, before, controls[k * slow :], unused, draws)
    _interpolate(table, int(step[INDEX]), controls, given)
    assign(given[slow:], parents[slow:head])
    law = loops[FAST_INITIAL if fresh else FAST_TRANSITION]
    run(law, parameters, step, given, states[slow:], unused, derive(key, 0, 1))
    assign(states, given[:slow])


@allocating_callee
def replicate(
    table: Table, step: np.ndarray, fresh: bool, key: int, parents: np.ndarray, readings: np.ndarray
) -> None:
    states, draws = np.empty(parents.shape), derive(key, 0, 2)
    move(table, step, fresh, key, parents, states)
    run(table.own[OBSERVATION], table.parameters, step, states, readings, readings[0], draws)


@callee
def describe(
    table: Table, step: np.ndarray, states: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """The alarms' second component gets the chance that two particles have one value of u."""
    summarize(states[: _head(table)], weights, table.settings[0].tail, out)
    same = total = 0.0
    for i in range(len(weights)):
        j, is_same = (i * _STRIDE + len(weights) // 3) % len(weights), True
        for component in range(table.own[SLOW]):
            is_same &= states[component, i] == states[component, j]
        same, total = same + is_same * weights[i] * weights[j], total + weights[i] * weights[j]
    out[ALARMS, 1] = same / total


@callee
def join(
    table: Table,
    ring: Ring,
    t: int,
    horizon: int,
    particles: np.ndarray,
    futures: np.ndarray,
    out: np.ndarray,
) -> None:
    (every, span), slow, head = table.constants.shape, table.own[SLOW], _head(table)
    within = (t + 1) % every > 0
    _splice(table, ring, t, t + 2 if within else horizon, particles, futures, out)
    for field in range(span * slow if within else 0):
        own = particles[head + field]
        held = futures[_control_row(table, t // every + field // slow) + field % slow]
        for i in range(len(out)):
            out[i] = out[i] if own[i] == held[i] else -np.inf


@allocating_callee
def join_one(
    table: Table,
    ring: Ring,
    t: int,
    horizon: int,
    particles: np.ndarray,
    future: np.ndarray,
    out: np.ndarray,
) -> None:
    futures = np.empty((len(future), len(out)))
    for field in range(len(future)):
        futures[field] = future[field]
    _splice(table, ring, t, horizon, particles, futures, out)


@callee
def retreat(table: Table, ring: Ring, t: int, particles: np.ndarray, futures: np.ndarray) -> None:
    (every, span), slow, head = table.constants.shape, table.own[SLOW], _head(table)
    assign(futures[_fast_row(table, t) :], particles[slow:head])
    for k in range(span):
        assign(futures[_control_row(table, t // every + k) :], particles[head + k * slow :][:slow])


@allocating_callee
def _splice(
    table: Table,
    ring: Ring,
    t: int,
    horizon: int,
    particles: np.ndarray,
    futures: np.ndarray,
    out: np.ndarray,
) -> None:
    """The factors, up to `horizon`, of the futures' densities that depend on the particles."""
    (every, span), loops, parameters = table.constants.shape, table.own, table.parameters
    slow, head, segment, rows = loops[SLOW], _head(table), t // every, len(ring.steps)
    controls, given = np.empty((2 * span * slow, len(out))), np.empty((head, len(out)))
    spare, opening = np.empty(len(out)), (segment + 1) * every
    assign(controls, particles[head:])
    out[:] = 0.0
    if opening < horizon:
        for k in range(span, 2 * span):
            assign(controls[k * slow :], futures[_control_row(table, segment + k) :][:slow])
        step = control_step(ring.steps[opening % rows], segment + span, every)
        later = controls[span * slow :]
        run(loops[TRANSITION_DENSITY], parameters, step, particles[-slow:], later, out, t)
    assign(given[slow:], particles[slow:head])
    for k in range(t + 1, min(max((segment + span) * every, t + 2), horizon)):
        step, x = ring.steps[k % rows], futures[_fast_row(table, k) :][: head - slow]
        _interpolate(table, k, controls[(k // every - segment) * slow :], given)
        run(loops[FAST_DENSITY], parameters, step, given, x, spare, t)
        for i in range(len(out)):
            out[i] += spare[i]
        assign(given[slow:], x)
        _add_likelihoods(table, step, given, spare, out)


@callee
def _interpolate(table: Table, t: int, controls: np.ndarray, states: np.ndarray) -> None:
    """Put u(t) in the first rows of `states`."""
    shares, slow = table.constants[t % len(table.constants)], table.own[SLOW]
    for component in range(slow):
        target = states[component]
        target[:] = 0.0
        for k in range(len(shares)):
            source = controls[k * slow + component]
            for i in range(len(target)):
                target[i] += shares[k] * source[i]


@callee
def _add_likelihoods(
    table: Table, step: np.ndarray, states: np.ndarray, spare: np.ndarray, out: np.ndarray
) -> None:
    y = step[reading_in(table)]
    if count_missing(table, step) < len(y):
        run(table.own[LIKELIHOOD], table.parameters, step, states, y, spare, len(y))
        for i in range(len(out)):
            out[i] += spare[i]


@inline
def _head(table: Table) -> int:
    """How many of a particle's rows hold u and x."""
    return table.own[SLOW] + table.own[FAST]


@inline
def _control_row(table: Table, control: int) -> int:
    return control % (2 * table.constants.shape[1]) * table.own[SLOW]


@inline
def _fast_row(table: Table, t: int) -> int:
    first = 2 * table.constants.shape[1] * table.own[SLOW]
    return first + t % table.constants.size * table.own[FAST]
