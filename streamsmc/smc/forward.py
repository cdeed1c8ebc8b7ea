"""The particle filter, as a loop over steps.

A wide initial law needs the first observation to guide it. If that comes only after some missing
ones and finds the cloud too thin, the steps so far are drawn again with its help.
"""

import numpy as np

from streamsmc.core.health import (
    COLLAPSES,
    COLLAPSES_IN_A_ROW,
    EFFECTIVE_SIZE,
    LOG_LIKELIHOOD,
    tally,
)
from streamsmc.core.ring import Ring
from streamsmc.core.summaries import summarize
from streamsmc.math import log
from streamsmc.math.arrays import assign, borrow
from streamsmc.math.compiling import kernel
from streamsmc.math.random import derive
from streamsmc.math.reductions import normalize
from streamsmc.modeling.compiled import INDEX
from streamsmc.modeling.kernels import run
from streamsmc.smc.repairs import move, recover
from streamsmc.smc.resampling import effective_size
from streamsmc.smc.stages import (
    DRAW,
    REDRAW,
    Filter,
    count_missing,
    propose,
    reset,
    reweigh,
    select,
)

OBSERVED = 4  # in `totals`, after those of `health`: whether any reading has come


@kernel
def advance(f: Filter, ring: Ring, steps: np.ndarray, summaries: np.ndarray) -> None:
    f, ring = borrow(f), borrow(ring)
    settings = f.settings[0]
    for row in range(len(steps)):
        t = int(steps[row, INDEX])
        slot = t % len(ring.steps)
        assign(ring.steps[slot], steps[row])
        _step(f, ring, t)
        if not f.totals[OBSERVED] and count_missing(f, steps[row]) < settings.observation_size:
            f.totals[OBSERVED] = True
            thin = f.totals[COLLAPSES] or f.totals[EFFECTIVE_SIZE] < 5 + len(f.log_weights) / 100
            if t and thin and settings.initial_proposal and not count_missing(f, steps[row]):
                _redraw(f, ring, steps[row])
        if len(summaries):
            summarize(ring.states[slot], ring.weights[slot], settings.tail, summaries[row])


@kernel
def _step(f: Filter, ring: Ring, t: int) -> None:
    settings, slot, seed = f.settings[0], t % len(ring.steps), f.seed[0]
    step, states, weights = ring.steps[slot], ring.states[slot], ring.weights[slot]
    gains, updated = f.scratch[0], f.scratch[1]
    fresh = ring.restarted[slot] = t == 0
    if fresh:
        reset(f.log_weights, ring.ancestors[slot])
    else:
        select(f, ring, t)
    propose(f, step, fresh, derive(seed, t, DRAW), states, gains, updated)
    evidence = reweigh(f.log_weights, gains, updated, weights)

    collapsed = tally(f.totals, evidence)
    if collapsed:
        evidence = recover(f, ring, t, evidence)
    for i in range(len(updated)):
        f.log_weights[i] = updated[i] - evidence
    f.totals[EFFECTIVE_SIZE] = effective_size(weights)
    if settings.moves and not collapsed:
        move(f, ring, t)


@kernel
def _redraw(f: Filter, ring: Ring, step: np.ndarray) -> None:
    """Start at the oldest step held, from the proposal for this step's observation."""
    settings, t = f.settings[0], int(step[INDEX])
    first = max(t - len(ring.steps) + 1, 0)
    slot, key = first % len(ring.steps), derive(f.seed[0], t, REDRAW)
    states, ratios = ring.states[slot], f.scratch[0]
    run(settings.initial_proposal, f.parameters, step, f.parents, states, ratios, key)
    total = normalize(ratios, ring.weights[slot])
    for i in range(len(ratios)):
        f.log_weights[i] = ratios[i] - total
    f.totals[LOG_LIKELIHOOD] = total - log(len(ratios))
    f.totals[COLLAPSES] = f.totals[COLLAPSES_IN_A_ROW] = 0
    assign(ring.steps[t % len(ring.steps)], step)
    # The weights favour the proposal's tails until the observation cancels that.
    threshold, settings.resample_below = settings.resample_below, 0.0
    for later in range(first + 1, t + 1):
        _step(f, ring, later)
    settings.resample_below = threshold
