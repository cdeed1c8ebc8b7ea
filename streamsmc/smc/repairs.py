"""What the particle filter does about a cloud that has collapsed, or is full of copies.

A collapse is an observation that no particle explains. It is counted and treated as missing. From
the third in a row, the filter also tries starting again from the initial law, and goes on with
whichever explains the observation better.
"""

import numpy as np

from streamsmc.core.health import (
    COLLAPSES_IN_A_ROW,
    EFFECTIVE_SIZE,
    PATIENCE,
)
from streamsmc.core.ring import Ring
from streamsmc.math import exp, log
from streamsmc.math.arrays import assign
from streamsmc.math.compiling import kernel
from streamsmc.math.random import derive, generator
from streamsmc.math.reductions import normalize
from streamsmc.smc.resampling import gather, resample
from streamsmc.smc.stages import MOVE, RESTART, Filter, observation_of, propose, reweigh


@kernel
def recover(f: Filter, ring: Ring, t: int, evidence: float) -> float:
    """Settle a collapsed step. Leaves log weights in `scratch[1]`, and returns their log sum."""
    slot, key = t % len(ring.steps), derive(f.seed[0], t, RESTART)
    step, states, weights = ring.steps[slot], ring.states[slot], ring.weights[slot]
    gains, updated = f.scratch[0], f.scratch[1]
    # `t >= 0` stands for True below: a literal would make Numba compile `propose` a second time.
    if f.totals[COLLAPSES_IN_A_ROW] > PATIENCE:
        afresh, trial = np.empty(states.shape), np.empty((2, len(weights)))
        propose(f, step, t >= 0, key, afresh, trial[0], trial[1])
        total = normalize(trial[0], trial[1])
        if np.isfinite(total) and not total - log(len(weights)) <= evidence < np.inf:
            ring.restarted[slot] = True
            assign(states, afresh)
            assign(updated, trial[0])
            return normalize(updated, weights)
        if np.isfinite(evidence):
            return evidence
    observation_of(f, step)[:] = np.nan
    propose(f, step, t == 0, key, states, gains, updated)
    evidence = reweigh(f.log_weights, gains, updated, weights)
    if not np.isfinite(evidence):  # the dynamics themselves have left the range of floats
        fresh = ring.restarted[slot] = t >= 0
        propose(f, step, fresh, key, states, gains, updated)
        updated[:] = 0.0
        evidence = normalize(updated, weights)
    return evidence


@kernel
def move(f: Filter, ring: Ring, t: int) -> None:
    """Resample-move (Gilks and Berzuini, 2001): resample now, then pull the copies apart.

    Each move is a Metropolis step that proposes a new state from the same parent.
    """
    settings, slot = f.settings[0], t % len(ring.steps)
    states, weights, ancestors = ring.states[slot], ring.weights[slot], ring.ancestors[slot]
    count = len(weights)
    if f.totals[EFFECTIVE_SIZE] >= settings.resample_below * count:
        return
    key = derive(f.seed[0], t, MOVE)
    chosen, gains = np.empty(count, np.uint32), np.empty(count)
    resample(settings.scheme, weights, key, chosen)
    gather(states.copy(), chosen, states)
    gather(f.parents.copy(), chosen, f.parents)
    lineage = ancestors.copy()
    for i in range(count):
        ancestors[i], gains[i] = lineage[chosen[i]], f.scratch[0, chosen[i]]
    weights[:], f.log_weights[:] = 1 / count, -log(count)

    offers, offered = np.empty(states.shape), f.scratch[0]
    for turn in range(settings.moves):
        propose(f, ring.steps[slot], t == 0, derive(key, turn, 0), offers, offered, f.scratch[1])
        coins = derive(key, turn, 1)
        for i in range(count):
            if generator(coins, i).uniform() < exp(offered[i] - gains[i]):
                gains[i] = offered[i]
                for component in range(len(states)):
                    states[component, i] = offers[component, i]
