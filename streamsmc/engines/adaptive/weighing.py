"""The chance of a reading, for each hypothesis before it and each explanation of it.

The lively motions have Student-t errors, whose scale each hypothesis learns from its last few
(West and Harrison, 1997, chapter 10). Jumps, turns and outliers have no scale: their density falls
as one over their size. Densities become chances of one exact reading, so that they can be compared
with those of a repeat and of a fault code.
"""

from typing import Any, NamedTuple

import numpy as np

from streamsmc.engines.adaptive import excursions, hindsight, kalman, motions, small
from streamsmc.engines.adaptive.kalman import apart, square
from streamsmc.engines.adaptive.layout import (
    CALM,
    EXCURSION,
    HYPOTHESES,
    JUMPED,
    LONG_EXCURSION,
    MOTIONS,
    RESTING,
    UNKNOWN,
)
from streamsmc.engines.adaptive.motions import Context
from streamsmc.math.compiling import callee, inline

DEGREES = 4.0  # of freedom of a lively motion's errors
_FOLDS = 8.0  # how many factors of e the size of an event may span
_DROPOUT = 6  # equal readings that a counter may drop for, before a reset is the likelier
_RESET = 3e-5  # a counter's chance of one
_STUCK_FIRST = 0.001  # that a wrong first reading comes again; a repeat more likely means rest
_TINY = 1e-300


class Surprise(NamedTuple):
    """How a reading stands to one hypothesis. Sizes are squared."""

    time: float  # since the last reading that the hypothesis believed
    size: float  # the distance from its level, or from where its slope leads if that is nearer
    far: bool  # it is neither that reading again, nor one rounding step from the level
    falls: bool  # a counter has gone down
    wild: float  # the chance of this reading, given an event of any size


@callee
def weigh(
    settings: Any, memory: Any, before: Any, now: Any, context: Context, joint: Any, recent: Any
) -> None:
    """Fill `joint[child, parent]`, and note what share of the excursions are pulses and codes."""
    z, unit, known = now.reading, memory.unit, memory.excursions
    code, rest = excursions.exact_chances(known, settings, z * unit, memory.survey.count)
    outlier, pulse, again = hindsight.excursion_chances(settings, memory)
    # Where a restless signal has been before, it may well have gone again.
    beyond = max(z.real - known.high, known.low - z.real) if settings.axes == 1 else np.inf
    restless, span = hindsight.is_eventful(memory), known.high - known.low
    familiar = restless and beyond <= 0.15 * span
    # Coarse rounding makes its peaks recur exactly, too, though never very often.
    if restless and beyond < 0.6 * span and code < 0.04 and not excursions.is_sentinel(z * unit):
        code = code if z == 0 else 0.0
    usual = max(context.noise, context.least) * context.relative
    excess = max(settings.minimum / unit - z.real, z.real - settings.maximum / unit, 0.0)
    pulses = small.zeros(2)
    coded, arrived, heaviest = 0.0, 0.0, small.argmax(memory.weights)
    for i in range(HYPOTHESES):
        weight, parent, known_level = (
            memory.weights[i],
            before.hypotheses[i],
            memory.motions[i] != UNKNOWN,
        )
        if not weight:
            continue
        surprise = _surprise(settings, memory, i, parent, now, context, usual)
        if i == heaviest:
            recent.move = surprise.size
            span = max(surprise.time, 0.1 * context.pace)
            now.secant = apart(z, parent.last, settings.period) / span

        # An excursion near the level could not be told from noise, so none is allowed there.
        strays = again if i >= MOTIONS else outlier
        spread = memory.scales[i] or (4 * parent.level_var if known_level else 0.0)
        bulge = surprise.far * surprise.size / (surprise.size + 9 * usual + 4 * spread)
        fault, real = strays * surprise.wild * bulge * bulge * (0.15 if familiar else 1.0), 0.0
        if surprise.falls or excess:
            fault = strays * surprise.wild
        elif known_level:
            fit = excursions.pulse_fit(known, settings, parent.level.real, z.real)
            real = min(pulse * fit, 0.5) * (0.4 if i >= MOTIONS else 1.0) * surprise.wild * bulge
        exact = _exact_fault(settings, memory, i, surprise, code)
        child = LONG_EXCURSION if i >= MOTIONS else EXCURSION
        joint[child, i] = weight * (fault + real + exact)
        pulses[child - EXCURSION] += weight * real
        coded += weight * exact

        if excess**2 > 16 * usual + (0.02 * z.real) ** 2:
            continue
        if not known_level:
            joint[settings.first_motion, i] = weight * max(surprise.wild, rest)
        elif surprise.falls:  # only a reset brings a counter down, and that goes most of the way
            chance = _RESET if z.real < 0.9 * parent.last.real else 1e-20
            joint[JUMPED, i] = weight * chance * max(surprise.wild, rest)
        else:
            _weigh_motions(
                settings, memory, i, parent, z, context, surprise, weight * (1 - strays), joint
            )
            if surprise.far:
                joint[RESTING, i] = weight * rest
                arrived += weight * rest

    for k in range(2):
        now.pulse[k] = pulses[k] / max(small.total(joint[EXCURSION + k]), _TINY)
    strayed = max(small.total(joint[EXCURSION]) + small.total(joint[LONG_EXCURSION]), _TINY)
    recent.pulse, recent.code = small.total(pulses) / strayed, coded / strayed
    recent.arrival = now.arrival = arrived / max(small.total(joint[RESTING]), _TINY)


@inline
def _surprise(
    settings: Any, memory: Any, i: int, parent: Any, now: Any, context: Context, usual: float
) -> Surprise:
    z, time = now.reading, parent.age + now.dt
    flat = square(apart(z, parent.level, settings.period))
    sloped = square(apart(z, parent.level + parent.slope * time, settings.period))
    size = min(flat, sloped)
    far = z != parent.last and flat > 2.5 * memory.survey.quantum**2
    falls = settings.counter and z.real < parent.last.real
    if memory.motions[i] == UNKNOWN:
        size, far, falls = max(flat, square(z), context.least), True, False
    density = _any_size(settings.axes, max(size, sloped) + usual + memory.scales[i])
    return Surprise(time, size, far, falls, min(context.cell * density, 1.0))


@inline
def _exact_fault(settings: Any, memory: Any, i: int, surprise: Surprise, code: float) -> float:
    """The chance of this very reading as a fault: it is a `code`, or the last fault again."""
    remote = memory.motions[i] == UNKNOWN or excursions.is_remote(memory, surprise.size)
    chance, repeats = code if surprise.far and remote else 0.0, memory.survey.repeats
    if i >= MOTIONS and repeats and (surprise.far or surprise.falls):
        stuck = _STUCK_FIRST if memory.motions[i] == UNKNOWN else settings.stuck
        return max(chance, 0.8 if surprise.falls and repeats < _DROPOUT else stuck)
    return chance


@inline
def _weigh_motions(
    settings: Any,
    memory: Any,
    i: int,
    parent: Any,
    z: Any,
    context: Context,
    surprise: Surprise,
    weight: float,
    joint: Any,
) -> None:
    """The explanations in which the reading measures the level."""
    axes, time, scale, before = settings.axes, surprise.time, memory.scales[i], memory.motions[i]
    usual = max(context.noise, context.least) * context.relative
    grain, repeated = context.cell if axes == 2 else context.cell**2, z == parent.last
    if settings.speed:
        reach = usual + (settings.speed**2 + square(parent.slope)) * time**2
        plausible = max(reach / (reach + surprise.size), 1e-3)
    else:
        plausible = excursions.plausibility(
            memory.excursions, parent.level.real, z.real, usual + scale
        )
    counts = 0.0
    for motion in range(MOTIONS):
        counts += hindsight.switches(settings, memory, before, motion)
    if repeated:
        chance = hindsight.switches(settings, memory, before, RESTING) / counts
        joint[RESTING, i] = weight * (chance if scale or context.noise else max(chance, 0.5))

    for motion in range(CALM, MOTIONS):
        sized = context.noise if motion == CALM else scale if motion < JUMPED else 0.0
        if not sized and (repeated or motion == CALM):
            continue
        chance = hindsight.switches(settings, memory, before, motion) / counts
        damping = motions.damping(settings, motion, context.pace)
        travel = kalman.passage(time, 0.0, 0.0, damping).travel
        error = square(apart(z, parent.level + parent.slope * travel, settings.period))
        if motion >= JUMPED:  # after a gap, an event has had longer to happen in
            chance = max(chance, min(chance * (0.1 + 0.9 * time / context.pace), 0.1))
        if sized:
            drift, sway, noise = motions.variances(settings, context, motion, scale, error, time)
            way = kalman.passage(time, drift, sway, damping)
            variance = kalman.predict(kalman.load(parent), way).level_var + noise
            if motion == CALM:
                density = _normal(axes, error, variance)
            else:  # a stream's first few errors may all have been small by chance
                doubt = 4 / memory.survey.count**2 / (1 + error / (1e4 * variance))
                density = _student(axes, error, variance) + doubt * _any_size(
                    axes, error + variance
                )
        else:
            density = _any_size(axes, error + min(usual, scale) + grain)
        chance *= 1.0 if motion == CALM else plausible
        joint[motion, i] = weight * chance * min(density * context.cell, 1.0)


@inline
def _any_size(axes: int, size: float) -> float:
    """The density of an event with this squared size."""
    return 1 / (2 * _FOLDS * (np.sqrt(size) if axes == 1 else np.pi * size))


@inline
def _normal(axes: int, size: float, variance: float) -> float:
    if size > 400 * variance:
        return 0.0
    peak = 1 / (2 * np.pi * variance)
    return np.exp(-0.5 * size / variance) * (np.sqrt(peak) if axes == 1 else peak)


@inline
def _student(axes: int, size: float, variance: float) -> float:
    """With four degrees of freedom, the powers are whole or half numbers."""
    fall, peak = 1 / (1 + size / (DEGREES * variance)), 1 / (2 * np.pi * variance)
    return fall * fall * (0.94 * np.sqrt(peak * fall) if axes == 1 else peak * fall)
