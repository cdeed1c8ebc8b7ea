"""The filter: every hypothesis goes on by every motion, and those with the same motion merge."""

from typing import Any

import numpy as np

from streamsmc.engines.adaptive import (
    excursions,
    hindsight,
    kalman,
    motions,
    parking,
    small,
    weighing,
)
from streamsmc.engines.adaptive import survey as surveys
from streamsmc.engines.adaptive.kalman import Belief, apart, square
from streamsmc.engines.adaptive.layout import (
    CALM,
    EXCURSION,
    HINDSIGHT,
    HYPOTHESES,
    JUMPED,
    MOTIONS,
    RANGE,
    RESTING,
    UNKNOWN,
    WHOLE,
)
from streamsmc.engines.adaptive.motions import Context, Variances
from streamsmc.engines.adaptive.small import spliced
from streamsmc.math.compiling import callee, inline

# A parent with less than this share of the heaviest one's weight is left out of a child's moments.
# A calm filter remembers long, and would be blunted for as long by any blending.
_SLIGHT, _SLIGHT_IF_CALM = 0.15, 0.9
_STRAYS = 4  # readings in a row beyond the range, after which the unit is wrong


@spliced
def advance(
    settings: Any, memories: Any, ring: np.ndarray, t: int, dt: float, z: Any, accuracy: float
) -> None:
    """Take in step `t`, whose reading `z` is NaN on any axis that is missing."""
    memory, before, now = memories[0], ring[(t - 1) % len(ring)], ring[t % len(ring)]
    survey = memory.survey
    now.fresh = now.sudden = False
    now.held = now.arrival = memory.ending = 0.0
    if not memory.unit:
        _forget(memories, before)
    east, north = z.real == z.real, z.imag == z.imag
    now.seen = east + north + settings.axes - 2
    if now.seen == 1 < settings.axes:  # the likeliest hypothesis fills in the other axis
        leader = before.hypotheses[small.argmax(memory.weights)]
        guess = leader.level + leader.slope * (leader.age + dt)
        z = kalman.point(z, z.real if east else guess.real, z.imag if north else guess.imag)
        now.seen = survey.count > 0
    now.dt, now.unit, now.pace = surveys.elapse(survey, dt), memory.unit, surveys.pace(survey)
    if now.seen and z.real and not settings.period:
        within = 1e3 / RANGE < abs(z.real) / memory.unit < RANGE
        survey.strays = 0 if within else survey.strays + 1

    if not now.seen or not (survey.count or settings.minimum <= z.real <= settings.maximum):
        _pass(memory, before, now)
    elif not survey.count or survey.strays >= (_STRAYS if survey.count > 1 else 1):
        _begin(settings, memories, now, z, accuracy)
        back = 0  # the steps that have believed nothing yet will take their level from this one
        while back < min(t, len(ring) - 1) and not ring[(t - back) % len(ring)].fresh:
            back += 1
            ring[(t - back) % len(ring)].unit = now.unit
    else:
        now.reading = kalman.point(z, min(max(z.real / memory.unit, -RANGE), RANGE), z.imag)
        _take(settings, memory, before, now, accuracy / memory.unit, dt > 0)
    shown = settings.on_change < 0 and surveys.sends_only_changes(survey)
    memory.excursions.on_change = 1 if shown else settings.on_change
    if settings.parks:
        parking.follow(settings, memory, before, now)


@inline
def _forget(memories: np.ndarray, step: Any) -> None:
    """Leave one hypothesis, which knows nothing."""
    likelihood = memories[0].log_likelihood
    memories.view(np.uint8)[:] = 0
    memory, unknown = memories[0], step.hypotheses[EXCURSION]
    memory.unit, memory.log_likelihood = 1.0, likelihood
    memory.weights[EXCURSION], memory.motions[EXCURSION] = 1.0, UNKNOWN
    kalman.store(unknown, Belief(0 * unknown.last, 0 * unknown.last, np.inf, 0.0, 0.0))
    unknown.age = 1.0


@callee
def _begin(settings: Any, memories: np.ndarray, now: Any, z: Any, accuracy: float) -> None:
    """Start from this reading, which may be garbage, in a unit that suits it."""
    memory, first, size = memories[0], settings.first_motion, abs(z.real)
    now.fresh = memory.survey.count > 1
    for j in range(HYPOTHESES):
        for i in range(HYPOTHESES):
            now.parents[j, i] = WHOLE * (memory.weights[i] if now.fresh else i == EXCURSION)
    _forget(memories, now)
    if size and not settings.period and not RANGE**-0.5 < size < RANGE**0.5:
        memory.unit = 2.0 ** max(np.floor(np.log2(size) - 1), -1000)
    memory.log_likelihood -= np.log(memory.unit)  # so that a change of unit moves every term alike
    z, accuracy = z / memory.unit, accuracy / memory.unit
    now.unit, now.reading, now.secant, now.pulse[0], now.pulse[1] = memory.unit, z, 0 * z, 0.0, 0.0
    surveys.record(memory.survey, z, False)
    surveys.relative_variance(memory.survey, accuracy)

    std = min(accuracy, RANGE) if accuracy > 0 else settings.noise or 0.01 * abs(z.real)
    believed, unknown = now.hypotheses[first], now.hypotheses[EXCURSION]
    believed.noise = max(std, settings.least_noise, surveys.least_std(z)) ** 2
    kalman.store(believed, Belief(z, 0 * z, believed.noise, 0.0, settings.slope**2))
    believed.last = unknown.last = unknown.level = z
    believed.age = believed.drift = believed.sway = 0.0
    doubt = 0.3 if excursions.is_sentinel(z) or not size else 0.05
    memory.weights[first], memory.weights[EXCURSION] = 1 - doubt, doubt
    memory.motions[first], memory.scales[first] = first, settings.noise**2


@callee
def _pass(memory: Any, before: Any, now: Any) -> None:
    """A step with no reading only makes each hypothesis older."""
    now.seen, now.reading, now.secant = 0, before.reading, before.secant
    now.pulse[0], now.pulse[1] = before.pulse[0], before.pulse[1]
    _note_silence(memory, now)
    for j in range(HYPOTHESES):
        now.hypotheses[j] = before.hypotheses[j]
        now.hypotheses[j].age += now.dt
        for i in range(HYPOTHESES):
            now.parents[j, i] = WHOLE * (i == j)


@inline
def _note_silence(memory: Any, now: Any) -> None:
    known, survey, weights = memory.excursions, memory.survey, memory.weights
    now.held = excursions.hold_odds(known, survey, survey.silence)
    surprised = weights[JUMPED] + weights[EXCURSION] + weights[RESTING] > 0.5
    now.sudden = known.on_change == 1 or (now.held > 1 and (surprised or known.holds > 0.5))


@spliced
def _take(settings: Any, memory: Any, before: Any, now: Any, accuracy: float, timed: bool) -> None:
    survey, z = memory.survey, now.reading
    _note_silence(memory, now)
    recent = memory.recent[int(survey.count) % (HINDSIGHT + 1)]
    recent.reading, recent.gap = z, survey.silence
    recent.silent = excursions.is_silence(survey, survey.silence)
    surveys.record(survey, z, timed or survey.silence > 2 * now.dt)
    recent.variance = surveys.relative_variance(survey, accuracy)
    context = _context(settings, memory, z, accuracy, recent.variance)
    now.pace, recent.least = context.pace, context.least

    joint = small.zeros((HYPOTHESES, HYPOTHESES))  # [child, parent]
    scales, total = small.zeros(HYPOTHESES), 0.0
    weighing.weigh(settings, memory, before, now, context, joint, recent)
    for i in range(HYPOTHESES):
        recent.motions[i], scales[i] = memory.motions[i], memory.scales[i]
        total += small.total(joint[i])
    memory.log_likelihood += np.log(total / context.cell) - now.seen * np.log(memory.unit)
    for child in range(HYPOTHESES):
        weights = joint[child]
        weight = small.total(weights)
        memory.weights[child] = weight / total if weight > 1e-40 * total else 0.0
        if memory.weights[child] and child < MOTIONS:
            _move(settings, memory, before, now, context, child, weights, scales)
        elif memory.weights[child]:
            heaviest = _stay(settings, before, now, child, weights)
            memory.motions[child], memory.scales[child] = recent.motions[heaviest], scales[heaviest]
        share = WHOLE / small.total(weights) if memory.weights[child] else 0.0
        for i in range(HYPOTHESES):
            recent.parents[child, i] = now.parents[child, i] = weights[i] * share + 0.5
    hindsight.learn(settings, memory)


@inline
def _context(settings: Any, memory: Any, z: Any, accuracy: float, relative: float) -> Context:
    survey, bank, pace = memory.survey, memory.bank, surveys.pace(memory.survey)
    least = max(surveys.least_std(z), settings.least_noise, 0.05 * survey.quantum) ** 2
    if accuracy > 0:
        least = max(least, np.exp(2 * survey.log_accuracy))
    noise = max(bank.calm_noise * (1 + 2 / bank.memory), least) if bank.memory else 0.0
    cell = surveys.resolution(survey, z) ** settings.axes
    drift, sway = bank.calm_drift / pace, bank.calm_sway / pace**3
    most = square(motions.EXACTNESS * z) if memory.excursions.on_change == 1 else np.inf
    return Context(noise, drift, sway, least, most, relative, cell, pace)


@callee
def _move(
    settings: Any,
    memory: Any,
    before: Any,
    now: Any,
    context: Context,
    motion: int,
    weights: np.ndarray,
    scales: np.ndarray,
) -> None:
    """Make the hypothesis that believes the reading and came by this motion, from its parents."""
    z, child = now.reading, now.hypotheses[motion]
    least = (_SLIGHT_IF_CALM if motion == CALM else _SLIGHT) * weights[small.argmax(weights)]
    merged = Belief(z, 0 * z, 0.0, 0.0, 0.0)
    total = drift = sway = sharpness = steadiness = 0.0
    for i in range(HYPOTHESES):
        weight, parent = weights[i], before.hypotheses[i]
        if weight > least:
            first = i == settings.first_motion and not scales[i] and parent.last == parent.level
            belief, used, scale = _follow(
                settings, memory, parent, now, context, motion, scales[i], first
            )
            total += weight
            merged = (
                kalman.blend(merged, belief, weight / total, settings.period)
                if total > weight
                else belief
            )
            drift, sway = drift + weight * used.drift, sway + weight * used.sway
            sharpness += weight / used.noise
            steadiness += weight / scale if scale else 0.0
    kalman.store(child, merged)
    if motions.damping(settings, motion, context.pace) == np.inf:
        # Should calm return, the slope will be as uncertain as it then usually is.
        child.slope_var = 2 * context.noise**0.25 * (context.sway**3 * context.pace) ** 0.25
    child.last, child.age = z, 0.0
    child.drift, child.sway, child.noise = drift / total, sway / total, total / sharpness
    memory.motions[motion] = motion
    # After an event, moves of any size may follow.
    memory.scales[motion] = total / steadiness if steadiness and motion < JUMPED else 0.0


@inline
def _follow(
    settings: Any,
    memory: Any,
    parent: Any,
    now: Any,
    context: Context,
    motion: int,
    scale: float,
    first: bool,
) -> tuple[Belief, Variances, float]:
    """One parent's belief after the reading, the variances that led there, and its new scale."""
    z, time, rounding = now.reading, parent.age + now.dt, memory.survey.quantum**2 / 12
    if parent.level_var == np.inf:
        noise = max(settings.noise**2 or 1e-4 * square(z), context.least)
        belief = Belief(z, 0 * z, noise, 0.0, settings.slope**2)
        return belief, Variances(0.0, 0.0, noise), settings.noise**2
    damping = motions.damping(settings, motion, context.pace)
    travel = kalman.passage(time, 0.0, 0.0, damping).travel
    error = apart(z, parent.level + parent.slope * travel, settings.period)
    size = square(error) / settings.axes
    if motion == RESTING:
        belief = Belief(z, 0 * z, max(rounding, context.least), 0.0, 0.0)
        used = motions.variances(settings, context, motion, scale, size, time)
        return belief, used, max(0.95 * scale, rounding, context.least) if scale else 0.0

    if first and not memory.survey.stated:  # the first change gives the first idea of the noise
        parent.level_var = parent.noise = max(0.5 * size, context.least)
    if scale and motion < JUMPED:
        drift, sway, noise = motions.variances(settings, context, motion, scale, size, time)
        way = kalman.passage(time, drift, sway, damping)
        variance = kalman.predict(kalman.load(parent), way).level_var + noise
        usual = scale if motion != CALM else min(variance, 4 * context.noise + scale)
        scale += (usual * size / variance - scale) / (weighing.DEGREES + 1)
    scale = max(scale or size, rounding, context.least)
    used = motions.variances(settings, context, motion, scale, size, time)
    ahead = kalman.predict(
        kalman.load(parent), kalman.passage(time, used.drift, used.sway, damping)
    )
    return kalman.update(ahead, z, error, used.noise), used, scale


@inline
def _stay(settings: Any, before: Any, now: Any, place: int, weights: np.ndarray) -> int:
    """Make a hypothesis that ignores the reading, and return its heaviest parent.

    Only parents that are as old as that one can join it. The `weights` of the rest become 0.
    """
    heaviest = small.argmax(weights)
    leader, total = before.hypotheses[heaviest], weights[heaviest]
    merged = kalman.load(leader)
    for i in range(HYPOTHESES):
        parent = before.hypotheses[i]
        alike = parent.age == leader.age and parent.level_var + leader.level_var < np.inf
        if i != heaviest and alike and weights[i] > _SLIGHT * weights[heaviest]:
            total += weights[i]
            merged = kalman.blend(merged, kalman.load(parent), weights[i] / total, settings.period)
        elif i != heaviest:
            weights[i] = 0.0
    now.hypotheses[place] = leader
    kalman.store(now.hypotheses[place], merged)
    now.hypotheses[place].age += now.dt
    return int(heaviest)
