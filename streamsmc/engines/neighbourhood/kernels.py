"""The filter's table for a variable-rate model with `neighbours`; see `smc.table`.

A particle holds the state, `knot` and `age`, and then its latest knots, each a time and a value.
The last of those are the window around the step. If there are too few, copies of the first knot of
all stand before them; or, once that is no longer held, knots at the time -inf.
"""

import numpy as np

from streamsmc.core.summaries import summarize
from streamsmc.engines.particle.kernels import rule_out_undefined
from streamsmc.math.arrays import assign
from streamsmc.math.compiling import allocating_callee, callee, inline, kernel
from streamsmc.math.random import derive
from streamsmc.modeling.compiled import DT, TIME
from streamsmc.modeling.kernels import run
from streamsmc.smc.table import Table, count_missing, reading_in

# The model's loops, in the order of `Table.own`.
LOOPS = (
    *[("draw", role) for role in ("initial", "gap", "transition", "observation")],
    ("density_at", "observation"),
    ("fields", "between"),
)
INITIAL, GAP, VALUE, OBSERVATION, LIKELIHOOD, STATE = range(6)
INITIAL_GAP, GUESS = 6, 7  # the latter may be 0
# Then these sizes: a particle's rows before its knots, a knot's, and a window's knots on each side.
HEAD, WIDTH, BEHIND, AHEAD = range(8, 12)
_ATTEMPTS, _MOST_KNOTS = 16, 10_000  # at a gap above zero, and between two readings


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
    loops, head, y = table.own, table.own[HEAD], step[reading_in(table)]
    guided = fresh and loops[GUESS] != 0 and not count_missing(table, step)
    _extend(table, step, fresh, guided, key, parents, states[head:], spare)
    evaluate(table, step, states[head:], states[:head])
    rule_out_undefined(states[:head], gains)
    for i in range(len(gains) if guided else 0):
        gains[i] += spare[i]
    if count_missing(table, step) < len(y):
        run(loops[LIKELIHOOD], table.parameters, step, states[-_size(table) :], y, spare, key)
        for i in range(len(gains)):
            gains[i] += spare[i]


@kernel
def evaluate(table: Table, step: np.ndarray, knots: np.ndarray, states: np.ndarray) -> None:
    """Each particle's state, `knot` and `age`, from knots that end with the step's window."""
    knot, age, latest = states[-2], states[-1], knots[-(table.own[AHEAD] + 1) * table.own[WIDTH]]
    run(table.own[STATE], table.parameters, step, knots[-_size(table) :], states, age, len(age))
    for i in range(len(age)):
        age[i] = step[TIME] - latest[i]
        knot[i] = age[i] < step[DT]


@allocating_callee
def _extend(
    table: Table,
    step: np.ndarray,
    fresh: bool,
    guided: bool,
    key: int,
    parents: np.ndarray,
    knots: np.ndarray,
    ratios: np.ndarray,
) -> None:
    """Draw knots until each window is around the step. If that takes too many, all become NaN."""
    loops, width, size = table.own, table.own[WIDTH], len(knots)
    segment, next_time = np.empty(2 * width), size - loops[AHEAD] * width
    if fresh:
        law = loops[GUESS if guided else INITIAL]
        run(law, table.parameters, step, parents[-2 * width :], knots[1:], ratios, key)
        knots[0] = step[TIME]
        for first in range(width, size, width):
            assign(knots[first:], knots[:width])
    else:
        assign(knots, parents[loops[HEAD] :])
    for i in range(len(ratios)):
        count = 0
        while knots[next_time, i] <= step[TIME]:
            if count == _MOST_KNOTS:
                knots[:] = np.nan
                return
            for field in range(width):
                segment[field] = knots[size - width + field, i]
            gap = loops[INITIAL_GAP if fresh and not count else GAP]
            _draw_next(table, step, gap, derive(key, i + 1, count), segment)
            for field in range(size - width):
                knots[field, i] = knots[field + width, i]
            for field in range(width):
                knots[size - width + field, i] = segment[width + field]
            count += 1


@allocating_callee
def _draw_next(table: Table, step: np.ndarray, law: int, key: int, segment: np.ndarray) -> None:
    """Draw the second of two knots. It is put at infinity if the law gives no gap above zero."""
    width, gap = table.own[WIDTH], np.empty(1)
    for attempt in range(_ATTEMPTS):
        run(law, table.parameters, step, segment, gap, gap, derive(key, attempt, 1))
        segment[width] = segment[0] + gap[0]
        if segment[width] > segment[0]:
            run(table.own[VALUE], table.parameters, step, segment, segment[width + 1 :], gap, key)
            return
    assign(segment[width:], segment[:width])
    segment[width] = np.inf


@allocating_callee
def replicate(
    table: Table, step: np.ndarray, fresh: bool, key: int, parents: np.ndarray, readings: np.ndarray
) -> None:
    knots, unused = np.empty(parents[table.own[HEAD] :].shape), readings[0]
    guided = len(unused) < 0  # a literal False would make Numba compile `_extend` a second time
    _extend(table, step, fresh, guided, key, parents, knots, unused)
    window, draws = knots[-_size(table) :], derive(key, 0, 2)
    run(table.own[OBSERVATION], table.parameters, step, window, readings, unused, draws)


@callee
def describe(
    table: Table, step: np.ndarray, states: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    summarize(states[: table.own[HEAD]], weights, table.settings[0].tail, out)


@inline
def _size(table: Table) -> int:
    """The rows of a window."""
    return (table.own[BEHIND] + table.own[AHEAD]) * table.own[WIDTH]
