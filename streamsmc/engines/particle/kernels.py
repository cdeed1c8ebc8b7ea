"""The table of a plain model, whose particle is a value of the state; see `smc.table`.

The bootstrap filter draws from the transition, and the guided filter from the model's proposal.
"""

import numpy as np

from streamsmc.core.circular import summarize_angles
from streamsmc.core.ring import Ring
from streamsmc.core.summaries import summarize
from streamsmc.math.compiling import allocating_callee, callee
from streamsmc.math.random import derive
from streamsmc.modeling.kernels import run
from streamsmc.smc.table import Table, count_missing, reading_in

# The model's loops, as (the kind of loop, the method that it runs), in the order of `Table.own`.
LOOPS = (
    ("draw", "initial"),
    ("draw", "transition"),
    ("draw", "observation"),
    ("density_at", "observation"),
    ("propose", "initial_proposal"),
    ("propose", "proposal"),
    ("density_at", "predictive"),
    ("peak", "transition"),
    ("density", "initial"),
    ("density", "transition"),
    ("density_at", "transition"),
)
INITIAL, TRANSITION, OBSERVATION, LIKELIHOOD, INITIAL_PROPOSAL, PROPOSAL, PREDICTIVE = range(7)
PEAK, INITIAL_DENSITY, TRANSITION_DENSITY, TRANSITION_DENSITY_AT = range(7, len(LOOPS))
# The rows of the table's constants: whether each component can be moved; in the first column,
# whether the clouds before this step may be replaced; and the two rows of `Outline.circles`.
MOVABLE, MAY_REWRITE, CIRCLES = range(3)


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
    loops, y, missing = table.own, step[reading_in(table)], count_missing(table, step)
    guide = 0 if missing else loops[INITIAL_PROPOSAL if fresh else PROPOSAL]
    law = guide if guide else loops[INITIAL if fresh else TRANSITION]
    run(law, table.parameters, step, parents, states, spare, key)
    if missing == len(y):
        rule_out_undefined(states, gains)
        return
    run(loops[LIKELIHOOD], table.parameters, step, states, y, gains, key)
    for i in range(len(gains) if guide else 0):
        gains[i] += spare[i]


@callee
def rule_out_undefined(states: np.ndarray, gains: np.ndarray) -> None:
    """The gains of a step with no reading."""
    gains[:] = 0.0
    for values in states:
        for i in range(len(gains)):
            gains[i] = gains[i] if np.isfinite(values[i]) else -np.inf


@callee
def look(
    table: Table,
    step: np.ndarray,
    key: int,
    parents: np.ndarray,
    spare: np.ndarray,
    looks: np.ndarray,
) -> None:
    """By the model's `predictive`, or else the likelihood at the transition's mode."""
    loops, y = table.own, step[reading_in(table)]
    if loops[PREDICTIVE]:
        run(loops[PREDICTIVE], table.parameters, step, parents, y, looks, key)
    else:
        run(loops[PEAK], table.parameters, step, parents, spare, looks, key)
        run(loops[LIKELIHOOD], table.parameters, step, spare, y, looks, key)


@allocating_callee
def replicate(
    table: Table, step: np.ndarray, fresh: bool, key: int, parents: np.ndarray, readings: np.ndarray
) -> None:
    states, loops, unused = np.empty(parents.shape), table.own, readings[0]
    run(
        loops[INITIAL if fresh else TRANSITION],
        table.parameters,
        step,
        parents,
        states,
        unused,
        key,
    )
    run(loops[OBSERVATION], table.parameters, step, states, readings, unused, derive(key, 0, 0))


@allocating_callee
def replicate_count(
    table: Table, step: np.ndarray, fresh: bool, key: int, parents: np.ndarray, readings: np.ndarray
) -> None:
    """A scan's detections come in any order, so only their number can be compared."""
    replicate(table, step, fresh, key, parents, readings)
    readings[1:] = np.nan


@callee
def describe(
    table: Table, step: np.ndarray, states: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    summarize(states, weights, table.settings[0].tail, out)


@callee
def describe_angles(
    table: Table, step: np.ndarray, states: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    summarize_angles(states, weights, table.settings[0].tail, table.constants[CIRCLES:], out)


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
    """It serves as `join_one` too, where `futures` is one state."""
    loop = table.own[TRANSITION_DENSITY if futures.ndim == 2 else TRANSITION_DENSITY_AT]
    run(loop, table.parameters, ring.steps[(t + 1) % len(ring.steps)], particles, futures, out, t)
