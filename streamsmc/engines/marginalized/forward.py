"""The Rao-Blackwellised filter: each particle holds a sampled state and a Kalman filter.

A sampled state is drawn from its transition, as in the bootstrap filter. A regime is not drawn:
each particle has one child in every regime, and the children are thinned so that none is kept
twice (Fearnhead and Clifford, 2003). A rare regime is then tried at every step.

A collapse is handled as in `filtering.repairs`. A step whose dt is infinite starts afresh.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.core.health import COLLAPSES_IN_A_ROW, EFFECTIVE_SIZE, PATIENCE, tally
from streamsmc.core.ring import Ring
from streamsmc.engines.marginalized.mixtures import LAYOUT, summarize_cloud
from streamsmc.math import log, sqrt
from streamsmc.math.compiling import kernel
from streamsmc.math.random import derive, generator
from streamsmc.math.reductions import normalize
from streamsmc.modeling.compiled import DT, INDEX
from streamsmc.modeling.kernels import run
from streamsmc.smc.resampling import effective_size, gather, resample

_SELECT, _DRAW = range(2)

# The engine's scalars. `draw` and `advance` are loops' addresses, for later steps and the first.
SETTINGS = np.dtype(
    [
        *[(name, "i8", 2) for name in ("draw", "advance")],
        *[(name, "i8") for name in ("join", "retreat", "offers", "scheme", "observation_size")],
        ("resample_below", "f8"),
        ("layout", LAYOUT),
    ]
)


class Filter(NamedTuple):
    settings: np.ndarray  # one record of SETTINGS
    parameters: np.ndarray
    seed: np.ndarray  # one int64
    totals: np.ndarray


class _Brood(NamedTuple):
    """The candidates for the next cloud."""

    lineage: np.ndarray  # each one's parent in the cloud before
    parents: np.ndarray  # [field, candidate]
    children: np.ndarray
    priors: np.ndarray  # log weights before the step
    weights: np.ndarray


@kernel
def advance(
    f: Filter, sampled: bool | None, ring: Ring, steps: np.ndarray, summaries: np.ndarray
) -> None:
    """Take in steps. `sampled` is None for a switching model."""
    settings, (capacity, fields, count) = f.settings[0], ring.states.shape
    size = count * max(settings.layout.regimes, 1)
    brood = _Brood(
        np.empty(size, np.uint32),
        np.empty((fields, size)),
        np.empty((fields, size)),
        np.empty(size),
        np.empty(size),
    )
    kept = np.empty(count, np.uint32)
    for row in range(len(steps)):
        t = int(steps[row, INDEX])
        slot, before, key = t % capacity, (t - 1) % capacity, derive(f.seed[0], t, _SELECT)
        step, weights, cloud = ring.steps[slot], ring.weights[slot], ring.states[slot]
        for k in range(len(step)):
            step[k] = steps[row, k]
        _select(f, sampled, ring.weights[before], key, brood)
        gather(ring.states[before], brood.lineage, brood.parents)
        ring.restarted[slot] = _settle(f, step, brood)
        if sampled is None:
            _thin(brood.weights, key, kept, weights)
        else:
            for i in range(count):
                kept[i], weights[i] = i, brood.weights[i]
        gather(brood.children, kept, cloud)
        for i in range(count):
            ring.ancestors[slot, i] = brood.lineage[kept[i]]
        f.totals[EFFECTIVE_SIZE] = effective_size(weights)
        if len(summaries):
            summarize_cloud(settings.layout, sampled, cloud, weights, summaries[row])


@kernel
def _select(f: Filter, sampled: bool | None, weights: np.ndarray, key: int, brood: _Brood) -> None:
    """Give each candidate its parent and prior weight, and its regime if it has one."""
    settings, count = f.settings[0], len(weights)
    lineage, priors, children = brood.lineage, brood.priors, brood.children
    for i in range(count):
        lineage[i], priors[i] = i, log(weights[i])
    for regime in range(settings.layout.regimes):
        for i in range(count):
            j = regime * count + i
            lineage[j], priors[j], children[0, j] = i, priors[i], regime
    if sampled is not None:
        share = settings.resample_below
        if share == 1 or effective_size(weights) < share * count:
            resample(settings.scheme, weights, key, lineage)
            priors[:] = -log(count)


@kernel
def _settle(f: Filter, step: np.ndarray, brood: _Brood) -> bool:
    """Weigh the candidates, recovering from a collapse. Returns whether they started afresh."""
    fresh = step[INDEX] == 0 or step[DT] == np.inf
    evidence = _weigh(f, step, fresh, brood)
    collapsed = tally(f.totals, evidence)
    if not collapsed:
        return fresh
    if f.totals[COLLAPSES_IN_A_ROW] > PATIENCE:
        afresh = _weigh(f, step, collapsed, brood)
        if np.isfinite(afresh) and not afresh <= evidence < np.inf:
            return True
        if np.isfinite(_weigh(f, step, fresh, brood)):
            return fresh
    step[len(step) - f.settings[0].observation_size :] = np.nan
    if np.isfinite(_weigh(f, step, fresh, brood)):
        return fresh
    _weigh(f, step, collapsed, brood)  # the dynamics themselves have left the range of floats
    return True


@kernel
def _weigh(f: Filter, step: np.ndarray, fresh: bool, brood: _Brood) -> float:
    """Fill in the candidates and their weights; return the log density of the observation."""
    settings, (_, parents, children, priors, weights) = f.settings[0], brood
    key, which = derive(f.seed[0], int(step[INDEX]), _DRAW), int(fresh)
    if not settings.layout.regimes:
        run(settings.draw[which], f.parameters, step, parents, children, weights, key)
    run(settings.advance[which], f.parameters, step, parents, children, weights, key)
    even, regimes = -log(len(weights)), settings.layout.regimes
    for i in range(len(weights)):
        if not fresh:
            weights[i] += priors[i]
        elif not regimes:
            weights[i] += even
        elif brood.lineage[i]:  # afresh, every particle would have the same children
            weights[i] = -np.inf
    return normalize(weights, weights)


@kernel
def _thin(weights: np.ndarray, key: int, kept: np.ndarray, kept_weights: np.ndarray) -> None:
    """Keep distinct candidates, each with chance min(1, c sqrt(weight)), and divide that out.

    The square root lets an unlikely explanation live until later readings have judged it.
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

    position, filled, total = generator(key, 0).uniform(), 0, 0.0
    for i in range(len(chances)):
        chance = min(chances[i] / threshold, 1.0)
        position += chance
        if position >= filled + 1 and chance > 0 and filled < count:
            kept[filled], kept_weights[filled] = i, weights[i] / chance
            total += kept_weights[filled]
            filled += 1
    for j in range(count):
        kept[j] = kept[j] if j < filled else kept[0]
        kept_weights[j] = kept_weights[j] / total if j < filled else 0.0
