"""Resample-move (Gilks and Berzuini, 2001): resample at once, then pull the copies apart."""

import numpy as np

from streamsmc.core.health import EFFECTIVE_SIZE
from streamsmc.core.ring import RESAMPLED, Ring
from streamsmc.math import exp, log
from streamsmc.math.arrays import assign
from streamsmc.math.bits import where
from streamsmc.math.compiling import allocating_callee, callee
from streamsmc.math.llvm_passes import widen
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
    held, offered, odds = c.priors, c.gains, c.log_weights
    for i in range(count):
        held[i], chosen[i] = c.gains[chosen[i]], c.lineage[chosen[i]]
    assign(c.lineage, chosen)
    c.weights[: count // 2], c.weights[count // 2 :] = exp(f.log_weights[0]), exp(f.log_weights[-1])

    for turn in range(settings.moves):
        draws, coins = derive(key, turn, 1), derive(key, turn, 2)
        proposal = ring.steps[row], fresh, draws, c.parents, offers, offered, c.spare
        call(settings.propose, f.table, proposal)
        toss(coins, odds)
        for i in range(count):
            odds[i] += offered[i] - held[i]
        take_offers(odds, offered, held)
        for field in range(len(offers)):
            take_offers(odds, offers[field], c.states[field])


@callee
def toss(key: int, coins: np.ndarray) -> None:
    """Minus the logs of uniforms: an offer is taken if its log odds and its coin sum to over 0."""
    widen()
    for i in range(len(coins)):
        coins[i] = -log(np.float32(generator(key, i).uniform()))


@callee
def take_offers(odds: np.ndarray, offers: np.ndarray, kept: np.ndarray) -> None:
    for i in range(len(odds)):
        kept[i] = where(odds[i] > 0, offers[i], kept[i])
