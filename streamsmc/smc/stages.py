"""The stages of one step of the particle filter: select parents, propose, weigh.

With parent x', a particle x drawn from q has its weight multiplied by g(y | x) f(x | x') / q(x).
The bootstrap filter has q = f, and the guided filter takes q from the model. The auxiliary filter
(Pitt and Shephard, 1999) selects parents with a look at y, and divides that look out afterwards.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.core.ring import Ring
from streamsmc.math import log
from streamsmc.math.arrays import assign
from streamsmc.math.compiling import inline, kernel
from streamsmc.math.random import derive
from streamsmc.math.reductions import exponentiate, largest, normalize
from streamsmc.modeling.kernels import run
from streamsmc.smc.resampling import effective_size, gather, resample

# What each key is for. Other modules' purposes start at 100.
SELECT, DRAW, LOOK, RESTART, MOVE, REDRAW = range(6)

# The filter's scalars. Addresses are those of the model's loops, and 0 where one is not used.
SETTINGS = np.dtype(
    [
        *[(name, "i8") for name in ("initial", "transition", "initial_proposal", "proposal")],
        *[(name, "i8") for name in ("observation", "predictive", "peak")],
        *[(name, "i8") for name in ("scheme", "moves", "observation_size")],
        *[(name, "f8") for name in ("resample_below", "tail")],
    ]
)


class Filter(NamedTuple):
    settings: np.ndarray  # one record of SETTINGS
    parameters: np.ndarray
    seed: np.ndarray  # one int64
    totals: np.ndarray
    log_weights: np.ndarray  # of the latest cloud, normalised
    parents: np.ndarray  # scratch, [component, particle]
    scratch: np.ndarray  # [2, particle]


@kernel
def select(f: Filter, ring: Ring, t: int) -> None:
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
        resample(settings.scheme, chances, derive(f.seed[0], t, SELECT), ancestors)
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
    y, chances = observation_of(f, step), f.scratch[1]
    if settings.predictive:
        run(settings.predictive, f.parameters, step, states, y, looks, 0)
    else:
        run(settings.peak, f.parameters, step, states, f.parents, looks, derive(f.seed[0], t, LOOK))
        run(settings.observation, f.parameters, step, f.parents, y, looks, 0)
    for i in range(len(looks)):
        looks[i] += f.log_weights[i]
    return np.isfinite(normalize(looks, chances))


@kernel
def propose(
    f: Filter,
    step: np.ndarray,
    fresh: bool,
    key: int,
    states: np.ndarray,
    gains: np.ndarray,
    spare: np.ndarray,
) -> None:
    """Draw `states` from `f.parents`, or afresh. `gains` is what that adds to the log weights."""
    settings, y = f.settings[0], observation_of(f, step)
    missing = count_missing(f, step)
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
def reweigh(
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
def observation_of(f: Filter, step: np.ndarray) -> np.ndarray:
    return step[len(step) - f.settings[0].observation_size :]


@inline
def count_missing(f: Filter, step: np.ndarray) -> int:
    count = 0
    for value in observation_of(f, step):
        count += value != value
    return count


@inline
def reset(log_weights: np.ndarray, ancestors: np.ndarray) -> None:
    for i in range(len(ancestors)):
        log_weights[i], ancestors[i] = -log(len(ancestors)), i
