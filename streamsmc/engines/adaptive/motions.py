"""How far the level and the slope move, and how noisy a reading is, under each motion."""

from typing import Any, NamedTuple

import numpy as np

from streamsmc.engines.adaptive import survey as surveys
from streamsmc.engines.adaptive.layout import CALM, CURVING, JUMPED, NOISY, RESTING, TURNED, WALKING
from streamsmc.math.compiling import inline

EXACTNESS = 0.05  # the noisiest, over its reading, that a switch or a sensor that rests at 0 can be
_INSTANT = 0.3  # of a pace's lively movement may come in no time at all: clocks can be coarse


class Context(NamedTuple):
    """What all hypotheses know of one reading. Sizes are variances."""

    noise: float  # in calm times; 0 while unknown
    drift: float
    sway: float
    least: float  # noise
    most: float
    relative: float  # this reading's noise over the usual
    cell: float  # turns a density into a chance
    pace: float


class Variances(NamedTuple):
    drift: float
    sway: float
    noise: float


@inline
def is_lively(motion: int) -> bool:
    return WALKING <= motion <= NOISY


@inline
def damping(settings: Any, motion: int, pace: float) -> float:
    """The rate at which the slope decays."""
    if motion in (RESTING, WALKING):
        return np.inf
    return settings.damping / pace if motion == CURVING else 0.0


@inline
def variances(
    settings: Any, context: Context, motion: int, scale: float, size: float, time: float
) -> Variances:
    """`scale` sizes a lively motion, and `size`, which is the squared error, an event."""
    noise, drift, sway = context.noise, context.drift, context.sway
    if motion == RESTING:
        return Variances(size / time, 0.0, context.least)
    if motion == JUMPED:
        noise, drift = min(noise, 0.1 * size), drift + size / time
    elif motion == TURNED:
        noise = min(noise, 0.1 * size)
        sway += 3 * size / (time * max(time, _INSTANT * context.pace) ** 2)
    elif motion != CALM:
        drift, sway, noise = _lively(settings, motion, scale, time, context.pace)
    return Variances(drift, sway, max(min(noise, context.most), context.least) * context.relative)


@inline
def expected(settings: Any, memory: Any, hypothesis: int, time: float) -> tuple[float, float]:
    """The drift and sway of one of the latest hypotheses, if it goes on as it is for a `time`."""
    motion, pace = memory.motions[hypothesis], surveys.pace(memory.survey)
    drift, sway = memory.bank.calm_drift / pace, memory.bank.calm_sway / pace**3
    if is_lively(motion) and time:
        drift, sway, _ = _lively(settings, motion, memory.scales[hypothesis], time, pace)
    return (0.0, 0.0) if motion == RESTING else (drift, sway)


@inline
def _lively(settings: Any, motion: int, scale: float, time: float, pace: float) -> Variances:
    """The variances under which a lively motion has errors of about `scale`."""
    drift = scale * (_INSTANT + (1 - _INSTANT) * min(time / pace, 1e4)) / time
    if motion == CURVING:
        sway = (0.4 + 1.5 * settings.damping) * drift / (max(time, _INSTANT * pace) * pace)
        return Variances(0.02 * drift, sway, 0.01 * scale)
    if motion == NOISY:
        return Variances(0.1 * drift, 0.003 * drift / pace**2, 0.7 * scale)
    return Variances(0.9 * drift, 0.0, 0.05 * scale)
