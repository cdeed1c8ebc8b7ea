"""Going on from version 1 of the state, which a particle filter with a separate tuner wrote.

It holds the steps that can be pending, and one or two before. The new filter starts from the level,
slope, noise and drift that the old one had at the oldest of them, and takes in the rest again,
which brings back every pending estimate. A stream that began within those steps just starts again.
"""

from typing import Any

import numpy as np

from streamsmc.core.engine import new_summaries
from streamsmc.core.snapshots import Arrays, Stored
from streamsmc.engines.adaptive import bank as banks
from streamsmc.engines.adaptive.layout import CALM
from streamsmc.modeling.compiled import DT, INDEX, INPUTS, TIME

# Columns of the old steps, whose sizes are stds in multiples of the unit, and of the old tuner.
_NOISE, _DRIFT, _SWAY, _PACE = range(INPUTS, INPUTS + 4)
_UNIT, _READING = INPUTS + 12, INPUTS + 14
_STATED, _LOG_ACCURACY, _QUANTUM = 12, 13, 16
_OUTLIER = 1  # the regime
_EXPERIENCE = 50  # how many readings the old tuning counts as, at most


def from_particles(engine: Any, stored: Stored) -> Arrays:
    old, count = stored.arrays, stored.count
    new = engine.model._engine(engine.options, int(old["seed"][0]))
    first = int(old["starts"][0])
    oldest = max(count - len(old["steps"]), 0)
    held = old["steps"][np.arange(oldest, count) % len(old["steps"])]
    steps = _readings(old, held, oldest, first)
    if first < oldest:
        _start(new, old, held[0], steps[0], min(oldest - first + 1, _EXPERIENCE))
        steps = steps[1:]
    new.filter(new.as_steps(steps), new_summaries(0, len(new.names)))
    new.memory["log_likelihood"] = old["totals"][0] - old["log_units"][0]
    if count > first and stored.emitted > first:
        new.path_ends[:] = _points(old["path_ends"][1:], new.observation_size).T
    return new.state


def _readings(old: Arrays, held: np.ndarray, oldest: int, first: int) -> np.ndarray:
    """The old ring's steps as rows of index, time, dt, accuracy and reading."""
    steps = np.full((len(held), INPUTS + 1 + held.shape[1] - _READING), np.nan)
    steps[:, INDEX], steps[:, TIME] = oldest + np.arange(len(held)), held[:, TIME]
    steps[:, DT] = np.diff(held[:, TIME], prepend=held[:1, TIME])
    begun = steps[:, INDEX] >= first
    held = held[begun]
    steps[begun, INPUTS + 1 :] = held[:, _READING:] * held[:, _UNIT, None]
    if old["tuner"][_STATED] and len(held):
        relative = held[:, _NOISE] / np.median(held[:, _NOISE])
        steps[begun, INPUTS] = np.exp(old["tuner"][_LOG_ACCURACY]) * relative * held[:, _UNIT]
    return steps


def _start(new: Any, old: Arrays, tuning: np.ndarray, step: np.ndarray, experience: int) -> None:
    """Take one step, and leave the belief that the likeliest particle's ancestor had there."""
    axes, slots, index = new.observation_size, len(old["steps"]), int(step[INDEX])
    particle = old["weights"][(index - 1) % slots].argmax()
    for t in range(index + slots - 1, index, -1):
        particle = old["ancestors"][t % slots, particle]
    regime, *state = old["states"][index % slots, :, particle]
    step, unit = step.copy(), tuning[_UNIT]
    if regime == _OUTLIER or np.isnan(step[INPUTS + 1 :]).any():
        step[INPUTS + 1 :] = np.multiply(state[: 2 * axes : 2], unit)
    new.filter(new.as_steps(step[None]), new_summaries(0, len(new.names)))

    memory, hypotheses = new.memory[0], new.ring[index % len(new.ring)]["hypotheses"]
    if not memory["survey"]["count"]:  # the level lies outside bounds that have been given since
        return
    scale, pace = unit / memory["unit"], tuning[_PACE]
    noise = np.median(old["steps"][old["steps"][:, _UNIT] == unit, _NOISE]) ** 2 * scale**2
    drift, sway = (tuning[[_DRIFT, _SWAY]] * scale) ** 2
    level, slope = _points(np.array(state), axes) * scale
    variances = np.array(state)[[2 * axes, 4 * axes, 2 * axes + 1]] * scale**2
    belief = dict(zip(("level_var", "cross_var", "slope_var"), variances, strict=True))

    hypotheses[CALM] = hypotheses[memory["weights"].argmax()]
    bank, survey = memory["bank"], memory["survey"]
    for name, value in (belief | {"level": level, "slope": slope}).items():
        hypotheses[name][CALM] = value
        bank[name] = value / noise if name in belief else value
    memory["weights"] = np.arange(len(hypotheses)) == CALM
    memory["motions"][CALM], memory["scales"][CALM] = CALM, noise + drift + sway
    # The closer that a filter's bandwidth is to the old one, the better its score.
    wanted = np.array([[drift**0.5], [sway**0.25]]) / [[noise**0.5], [noise**0.25]]
    distances = np.hypot(*(np.array([banks.DRIFT**0.5, banks.SWAY**0.25]) - wanted)) / wanted.max()
    bank["score"] = np.maximum(10 * (distances.min() - distances), -20)
    bank["noise"], bank["memory"], bank["misfit"] = noise, experience, 1.0
    bank["calm_noise"], bank["calm_drift"], bank["calm_sway"] = noise, drift, sway
    survey["count"], survey["pace"], survey["gap"] = experience, pace, pace
    survey["quantum"] = survey["smallest"] = old["tuner"][_QUANTUM] * scale
    survey["stated"] *= experience


def _points(state: np.ndarray, axes: int) -> np.ndarray:
    """Level and slope, from rows that have both for one axis and then both for the next."""
    return state[:2] if axes == 1 else state[:2] + 1j * state[2:4]
