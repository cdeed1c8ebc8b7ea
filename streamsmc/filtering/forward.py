"""One step of the particle filter: select parents, propose, weigh.

With parent x', a particle x drawn from q has its weight multiplied by g(y | x) f(x | x') / q(x).
The bootstrap filter has q = f, and the guided filter takes q from the model. The auxiliary filter
(Pitt and Shephard, 1999) selects parents with a look at y, and divides that look out afterwards.

A collapse is an observation that no particle explains. It is counted and treated as missing. From
the third in a row, the filter also tries starting again from the initial law, and goes on with
whichever explains the observation better.

A wide initial law needs the first observation to guide it. If that comes only after some missing
ones and finds the cloud too thin, the steps so far are drawn again with its help.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.filtering.resampling import effective_size, gather, resample
from streamsmc.filtering.ring import Ring
from streamsmc.filtering.summaries import summarize
from streamsmc.math import exp, log
from streamsmc.math.arrays import assign, borrow
from streamsmc.math.compiling import inline, kernel
from streamsmc.math.random import derive, generator
from streamsmc.math.reductions import exponentiate, largest, normalize
from streamsmc.modeling.compiled import INDEX
from streamsmc.modeling.kernels import run

COLLAPSE = -700.0  # a predictive log density below this is a density that float64 calls zero
_PATIENCE = 2

# What each key is for. Other modules' purposes start at 100.
_SELECT, _DRAW, _LOOK, _RESTART, _MOVE, _REDRAW = range(6)

# The filter's scalars. Addresses are those of the model's loops, and 0 where one is not used.
SETTINGS = np.dtype(
    [
        *[(name, "i8") for name in ("initial", "transition", "initial_proposal", "proposal")],
        *[(name, "i8") for name in ("observation", "predictive", "peak")],
        *[(name, "i8") for name in ("scheme", "moves", "observation_size")],
        *[(name, "f8") for name in ("resample_below", "tail")],
    ]
)
LOG_LIKELIHOOD, EFFECTIVE_SIZE, COLLAPSES, COLLAPSES_IN_A_ROW, OBSERVED = range(5)


class Filter(NamedTuple):
    settings: np.ndarray  # one record of SETTINGS
    parameters: np.ndarray
    seed: np.ndarray  # one int64
    totals: np.ndarray
    log_weights: np.ndarray  # of the latest cloud, normalised
    parents: np.ndarray  # scratch, [component, particle]
    scratch: np.ndarray  # [2, particle]


@kernel
def advance(f: Filter, ring: Ring, steps: np.ndarray, summaries: np.ndarray) -> None:
    f, ring = borrow(f), borrow(ring)
    settings = f.settings[0]
    for row in range(len(steps)):
        t = int(steps[row, INDEX])
        slot = t % len(ring.steps)
        assign(ring.steps[slot], steps[row])
        _step(f, ring, t)
        if not f.totals[OBSERVED] and _missing(f, steps[row]) < settings.observation_size:
            f.totals[OBSERVED] = True
            thin = f.totals[COLLAPSES] or f.totals[EFFECTIVE_SIZE] < 5 + len(f.log_weights) / 100
            if t and thin and settings.initial_proposal and not _missing(f, steps[row]):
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
        _reset(f.log_weights, ring.ancestors[slot])
    else:
        _select(f, ring, t)
    _propose(f, step, fresh, derive(seed, t, _DRAW), states, gains, updated)
    evidence = _reweigh(f.log_weights, gains, updated, weights)

    collapsed = not COLLAPSE <= evidence < np.inf
    f.totals[COLLAPSES] += collapsed
    f.totals[COLLAPSES_IN_A_ROW] = f.totals[COLLAPSES_IN_A_ROW] + 1 if collapsed else 0
    f.totals[LOG_LIKELIHOOD] += COLLAPSE if collapsed else evidence
    if collapsed:
        evidence = _recover(f, ring, t, evidence)
    for i in range(len(updated)):
        f.log_weights[i] = updated[i] - evidence
    f.totals[EFFECTIVE_SIZE] = effective_size(weights)
    if settings.moves and not collapsed:
        _move(f, ring, t)


@kernel
def _redraw(f: Filter, ring: Ring, step: np.ndarray) -> None:
    """Start at the oldest step held, from the proposal for this step's observation."""
    settings, t = f.settings[0], int(step[INDEX])
    first = max(t - len(ring.steps) + 1, 0)
    slot, key = first % len(ring.steps), derive(f.seed[0], t, _REDRAW)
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


@kernel
def _select(f: Filter, ring: Ring, t: int) -> None:
    """Choose each particle's parent, resampling if too few of them carry the weight."""
    settings, before = f.settings[0], (t - 1) % len(ring.steps)
    ancestors, chances = ring.ancestors[t % len(ring.steps)], ring.weights[before]
    count = len(ancestors)
    looked = _look_ahead(f, ring, t) if settings.predictive or settings.peak else False
    if looked:
        chances = f.scratch[1]
    if effective_size(chances) < settings.resample_below * count or settings.resample_below == 1:
        # The likelihood at the transition's mode is too sharp a guess. Mixing in the plain weights
        # bounds the correction, and keeps every parent possible.
        plain = 0.02 if settings.predictive else 0.5
        for i in range(count if looked else 0):
            chances[i] += plain * (ring.weights[before, i] - chances[i])
        resample(settings.scheme, chances, derive(f.seed[0], t, _SELECT), ancestors)
        f.log_weights[:] = -log(count)
        if looked:
            for i in range(count):
                f.log_weights[i] += log(ring.weights[before, ancestors[i]] / chances[ancestors[i]])
        gather(ring.states[before], ancestors, f.parents)
    else:
        for i in range(count):
            ancestors[i] = i
        assign(f.parents, ring.states[before])


@kernel
def _look_ahead(f: Filter, ring: Ring, t: int) -> bool:
    """Put the auxiliary filter's chances of selection in `scratch[1]`, if there are any."""
    settings, before = f.settings[0], (t - 1) % len(ring.steps)
    step, states, looks = ring.steps[t % len(ring.steps)], ring.states[before], f.scratch[0]
    y, chances = _observation(f, step), f.scratch[1]
    if settings.predictive:
        run(settings.predictive, f.parameters, step, states, y, looks, 0)
    else:
        run(
            settings.peak, f.parameters, step, states, f.parents, looks, derive(f.seed[0], t, _LOOK)
        )
        run(settings.observation, f.parameters, step, f.parents, y, looks, 0)
    return np.isfinite(_reweigh(f.log_weights, looks, looks, chances))


@kernel
def _propose(
    f: Filter,
    step: np.ndarray,
    fresh: bool,
    key: int,
    states: np.ndarray,
    gains: np.ndarray,
    spare: np.ndarray,
) -> None:
    """Draw `states` from `f.parents`, or afresh. `gains` is what that adds to the log weights."""
    settings, y = f.settings[0], _observation(f, step)
    missing = _missing(f, step)
    guide = 0 if missing else (settings.initial_proposal if fresh else settings.proposal)
    prior = settings.initial if fresh else settings.transition
    run(guide if guide else prior, f.parameters, step, f.parents, states, spare, key)
    if missing == len(y):
        _rule_out_undefined(states, gains)
        return
    run(settings.observation, f.parameters, step, states, y, gains, 0)
    if guide:
        for i in range(len(gains)):
            gains[i] += spare[i]


@kernel
def _recover(f: Filter, ring: Ring, t: int, evidence: float) -> float:
    """Settle a collapsed step. Leaves log weights in `scratch[1]`, and returns their log sum."""
    slot, key = t % len(ring.steps), derive(f.seed[0], t, _RESTART)
    step, states, weights = ring.steps[slot], ring.states[slot], ring.weights[slot]
    gains, updated = f.scratch[0], f.scratch[1]
    # `t >= 0` stands for True below: a literal would make Numba compile `_propose` a second time.
    if f.totals[COLLAPSES_IN_A_ROW] > _PATIENCE:
        afresh, trial = np.empty(states.shape), np.empty((2, len(weights)))
        _propose(f, step, t >= 0, key, afresh, trial[0], trial[1])
        total = normalize(trial[0], trial[1])
        if np.isfinite(total) and not total - log(len(weights)) <= evidence < np.inf:
            ring.restarted[slot] = True
            assign(states, afresh)
            assign(updated, trial[0])
            return normalize(updated, weights)
        if np.isfinite(evidence):
            return evidence
    _observation(f, step)[:] = np.nan
    _propose(f, step, t == 0, key, states, gains, updated)
    evidence = _reweigh(f.log_weights, gains, updated, weights)
    if not np.isfinite(evidence):  # the dynamics themselves have left the range of floats
        fresh = ring.restarted[slot] = t >= 0
        _propose(f, step, fresh, key, states, gains, updated)
        updated[:] = 0.0
        evidence = normalize(updated, weights)
    return evidence


@kernel
def _move(f: Filter, ring: Ring, t: int) -> None:
    """Resample-move (Gilks and Berzuini, 2001): resample now, then pull the copies apart.

    Each move is a Metropolis step that proposes a new state from the same parent.
    """
    settings, slot = f.settings[0], t % len(ring.steps)
    states, weights, ancestors = ring.states[slot], ring.weights[slot], ring.ancestors[slot]
    count = len(weights)
    if f.totals[EFFECTIVE_SIZE] >= settings.resample_below * count:
        return
    key = derive(f.seed[0], t, _MOVE)
    chosen, gains = np.empty(count, np.uint32), np.empty(count)
    resample(settings.scheme, weights, key, chosen)
    gather(states.copy(), chosen, states)
    gather(f.parents.copy(), chosen, f.parents)
    lineage = ancestors.copy()
    for i in range(count):
        ancestors[i], gains[i] = lineage[chosen[i]], f.scratch[0, chosen[i]]
    weights[:], f.log_weights[:] = 1 / count, -log(count)

    offers, offered = np.empty(states.shape), f.scratch[0]
    for move in range(settings.moves):
        _propose(f, ring.steps[slot], t == 0, derive(key, move, 0), offers, offered, f.scratch[1])
        coins = derive(key, move, 1)
        for i in range(count):
            if generator(coins, i).uniform() < exp(offered[i] - gains[i]):
                gains[i] = offered[i]
                for component in range(len(states)):
                    states[component, i] = offers[component, i]


@kernel
def _reweigh(
    log_weights: np.ndarray, gains: np.ndarray, updated: np.ndarray, weights: np.ndarray
) -> float:
    for i in range(len(gains)):
        updated[i] = log_weights[i] + gains[i]
    peak = largest(updated)
    total = exponentiate(updated, peak, weights)
    for i in range(len(weights)):
        weights[i] *= 1 / total
    return peak + log(total) if np.isfinite(peak) else peak


@kernel
def _rule_out_undefined(states: np.ndarray, gains: np.ndarray) -> None:
    gains[:] = 0.0
    for values in states:
        for i in range(len(gains)):
            gains[i] = gains[i] if np.isfinite(values[i]) else -np.inf


@inline
def _observation(f: Filter, step: np.ndarray) -> np.ndarray:
    return step[len(step) - f.settings[0].observation_size :]


@inline
def _missing(f: Filter, step: np.ndarray) -> int:
    count = 0
    for value in _observation(f, step):
        count += value != value
    return count


@inline
def _reset(log_weights: np.ndarray, ancestors: np.ndarray) -> None:
    for i in range(len(ancestors)):
        log_weights[i], ancestors[i] = -log(len(ancestors)), i
