"""Resample-move (Gilks and Berzuini, 2001): resample at once, then pull the copies apart."""

import numpy as np

from streamsmc.core.health import EFFECTIVE_SIZE
from streamsmc.core.ring import RESAMPLED, Ring
from streamsmc.math import exp
from streamsmc.math.arrays import assign
from streamsmc.math.compiling import allocating_callee
from streamsmc.math.random import derive, generator
from streamsmc.smc.resampling import gather
from streamsmc.smc.selection import resample_halves
from streamsmc.smc.state import MOVE, Candidates, Filter
from streamsmc.smc.table import call


@allocating_callee
def move(f: Filter, ring: Ring, t: int, fresh: bool, c: Candidates) -> None:
    """Each move is a Metropolis step that proposes a new state from the same parent."""
    settings, row, count = f.table.settings[0], t % len(ring.steps), len(c.weights)
    if f.totals[EFFECTIVE_SIZE] >= settings.resample_below * count:
        return
    ring.flags[row] &= ~RESAMPLED
    key, chosen, offers = (
        derive(f.seed[0], t, MOVE),
        np.empty(count, np.uint32),
        np.empty(c.states.shape),
    )
    resample_halves(f.table, c.weights, key, chosen, f.log_weights)
    for cloud in (c.states, c.parents):
        assign(offers, cloud)
        gather(offers, chosen, cloud)
    held, offered = c.priors, c.gains
    for i in range(count):
        held[i], c.weights[i] = c.gains[chosen[i]], exp(f.log_weights[i])
        chosen[i] = c.lineage[chosen[i]]
    assign(c.lineage, chosen)

    for turn in range(settings.moves):
        draws, coins = derive(key, turn, 1), derive(key, turn, 2)
        proposal = ring.steps[row], fresh, draws, c.parents, offers, offered, c.spare
        call(settings.propose, f.table, proposal)
        for i in range(count):
            if generator(coins, i).uniform() < exp(offered[i] - held[i]):
                held[i] = offered[i]
                for field in range(len(offers)):
                    c.states[field, i] = offers[field, i]
