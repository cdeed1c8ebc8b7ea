"""Cutting the candidates down to a cloud, where each parent has a child on every branch."""

import numpy as np

from streamsmc.core.ring import Ring, slot_of
from streamsmc.math import log, sqrt
from streamsmc.math.compiling import allocating_callee, callee
from streamsmc.math.random import derive, generator
from streamsmc.smc.resampling import gather
from streamsmc.smc.state import SELECT, Candidates, Filter


@callee
def thin(f: Filter, ring: Ring, t: int, fresh: bool, c: Candidates) -> None:
    slot = slot_of(ring, t)
    kept, weights = ring.ancestors[slot], ring.weights[slot]
    _choose(c.weights, derive(f.seed[0], t, SELECT), kept, weights)
    gather(c.states, kept, ring.states[slot])
    for i in range(len(kept)):
        kept[i] = c.lineage[kept[i]]
    for i in range(len(kept)):
        f.log_weights[i] = log(weights[i])


@allocating_callee
def _choose(weights: np.ndarray, key: int, kept: np.ndarray, kept_weights: np.ndarray) -> None:
    """Keep distinct candidates, each with chance min(1, c sqrt(weight)), and divide that out.

    After Fearnhead and Clifford (2003). The square root lets an unlikely explanation live until
    later readings have judged it.
    """
    count, chances = len(kept), np.empty(len(weights))
    for i in range(len(weights)):
        chances[i] = sqrt(weights[i])
    threshold, certain = np.inf, -1
    while True:
        above, rest = 0, 0.0
        for i in range(len(chances)):
            above += chances[i] > threshold
            rest += 0.0 if chances[i] > threshold else chances[i]
        if not certain < above < count or rest == 0:
            break
        threshold, certain = rest / (count - above), above

    position, filled, mass = generator(key, 0).uniform(), 0, 0.0
    for i in range(len(chances)):
        chance = min(chances[i] / threshold, 1.0)
        position += chance
        if position >= filled + 1 and chance > 0 and filled < count:
            kept[filled], kept_weights[filled] = i, weights[i] / chance
            mass += kept_weights[filled]
            filled += 1
    for j in range(count):
        kept[j] = kept[j] if j < filled else kept[0]
        kept_weights[j] = kept_weights[j] / mass if j < filled else 0.0
