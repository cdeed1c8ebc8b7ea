"""Choosing the parents of the next cloud.

A cloud is two halves that are resampled apart, so that they stay independent and `monitor` can
compare them. Each keeps its share of the weight, as in the island filter (Verge, Dubarry, Del Moral
and Moulines, 2015), but no less than `_FLOOR`, or its particles would be wasted. A half that a
reading has all but ruled out is dropped: the whole cloud is then resampled together.
"""

import numpy as np

from streamsmc.core.health import EFFECTIVE_SIZE
from streamsmc.core.ring import RESAMPLED, Ring, slot_of, steps_per_cloud
from streamsmc.math import log
from streamsmc.math.arrays import assign
from streamsmc.math.compiling import callee, inline
from streamsmc.math.random import derive
from streamsmc.math.reductions import normalize
from streamsmc.smc.resampling import effective_size, gather, resample
from streamsmc.smc.state import LOOK, SELECT, Candidates, Filter
from streamsmc.smc.table import Table, call

_FLOOR = 0.3


def least_share(particles: int) -> float:
    """Under this, a half is dropped. Raising a half to the floor would bias a small cloud."""
    return 0.02 if particles >= 100 else _FLOOR


@callee
def select(f: Filter, ring: Ring, t: int, c: Candidates) -> int:
    """Give each candidate a parent and a prior weight. Returns the step's flags so far."""
    settings, before, count = f.table.settings[0], slot_of(ring, t - 1), len(f.log_weights)
    weights, chances, looked = ring.weights[before], ring.weights[before], False
    opens = t % steps_per_cloud(ring) == 0
    if t and settings.look:
        key, step = derive(f.seed[0], t, LOOK), ring.steps[t % len(ring.steps)]
        call(settings.look, f.table, (step, key, ring.states[before], c.parents, c.gains))
        for i in range(count):
            c.gains[i] += f.log_weights[i]
        looked = np.isfinite(normalize(c.gains, c.log_weights))
        chances = c.log_weights if looked else weights
    size = effective_size(chances) if looked or settings.moves else f.totals[EFFECTIVE_SIZE]
    below = settings.resample_below if t and opens and not settings.branches else 0.0
    if below == 1 or (below > 0 and size < below * count):
        # Mixing in the plain weights bounds the correction, and keeps every parent possible.
        for i in range(count if looked else 0):
            chances[i] += settings.unguided * (weights[i] - chances[i])
        resample_halves(f.table, chances, derive(f.seed[0], t, SELECT), c.lineage, c.priors)
        for i in range(count if looked else 0):
            c.priors[i] += log(weights[c.lineage[i]] / chances[c.lineage[i]])
        gather(ring.states[before], c.lineage, c.parents)
        return 0 if looked else RESAMPLED

    for branch in range(max(settings.branches, 1)):
        assign(c.priors[branch * count :], f.log_weights)
        lineage = c.lineage[branch * count :]
        for i in range(count if opens else 0):
            lineage[i] = i
        for field in range(len(c.parents)):
            assign(c.parents[field, branch * count :], ring.states[before, field])
    return 0


@callee
def resample_halves(
    table: Table, weights: np.ndarray, key: int, ancestors: np.ndarray, log_weights: np.ndarray
) -> None:
    """Fill in `ancestors`, and the `log_weights` that they then have."""
    settings, count, half = table.settings[0], len(weights), len(weights) // 2
    share = _total(weights[:half])
    if is_lopsided(table, share):
        half, share = 0, 0.0
    kept = min(max(share, _FLOOR), 1 - _FLOOR) if half else 0.0
    if half:
        resample(settings.scheme, weights[:half], share, derive(key, half, 0), ancestors[:half])
    later = ancestors[half:]
    resample(settings.scheme, weights[half:], 1 - share, key, later)
    for i in range(len(later)):
        later[i] += np.uint32(half)
    log_weights[:half], log_weights[half:] = log(kept / half), log((1 - kept) / (count - half))


@inline
def is_lopsided(table: Table, share: float) -> bool:
    return not min(share, 1 - share) >= table.settings[0].least_share


@callee
def _total(values: np.ndarray) -> float:
    found = 0.0
    for i in range(len(values)):
        found += values[i]
    return found
