"""From the explanations of a step to one estimate.

The level is the mean of the explanations that agree with the median one, so a remote possibility
cannot drag it to a place where the signal never was. The band reaches out to the others wherever
they hold more than its tail.
"""

from typing import Any

import numpy as np

from streamsmc.core.reliability import ERASED, HELD, LOST_TRACK, MISFIT
from streamsmc.engines.adaptive import (
    backward,
    excursions,
    hindsight,
    kalman,
    motions,
    parking,
    small,
)
from streamsmc.engines.adaptive import survey as surveys
from streamsmc.engines.adaptive.kalman import Belief, apart, square
from streamsmc.engines.adaptive.layout import (
    CALM,
    EXCURSION,
    JUMPED,
    MOTIONS,
    NOISY,
    RESTING,
    WALKING,
)
from streamsmc.engines.adaptive.small import spliced
from streamsmc.math.compiling import callee, inline

_NEAR = 50.0  # variances of the median explanation, within which another agrees with it
_RIVAL = 0.2  # the weight from which the others are averaged in too, however far off
_DOUBT = 1.07  # widens every band: the filters take their sizes as known, and they are estimates
_YOUNG = 30  # readings, within which a stream may seem lively only because its noise was unknown
_SWAMPED = 0.25  # the share of readings erased, fault codes apart, from which erasing is in doubt
_LONG_RUN = 10  # readings erased in a row, from which the estimate is in doubt


@spliced
def estimate(
    settings: Any,
    memory: Any,
    ring: np.ndarray,
    first: int,
    count: int,
    branches: np.ndarray,
    candidates: np.ndarray,
    found: np.ndarray,
) -> None:
    """Fill `found` with the estimates of steps from `first`, given `count` steps.

    `branches`, which has two rows, and `candidates` are room to work in.
    """
    step, later, earlier = ring[(count - 1) % len(ring)], branches[0], branches[1]
    size, held = (
        backward.open_branches(settings, memory, step, True, later),
        latest_hold(settings, memory, step),
    )
    staying = parking.ONGOING
    for t in range(count - 1, first - 1, -1):
        if t - first < len(found):
            out = found[t - first]
            number = explain(settings, memory, step, later[:size], held, candidates, out)
            _summarize(settings, memory, step, candidates[:number], staying, out)
        if t > first:
            before = ring[(t - 1) % len(ring)]
            if step.fresh:
                size = backward.open_branches(settings, memory, step, False, earlier)
            else:
                size = backward.retreat(settings, step, before, later[:size], earlier)
            held = step.held if step.seen else held
            staying = parking.steps_staying(step, staying)
            step, later, earlier = before, earlier, later


@inline
def latest_hold(settings: Any, memory: Any, step: Any) -> float:
    """The odds that the latest reading is being held."""
    known = memory.excursions
    ending = memory.ending * excursions.silence_odds(known) if settings.on_change else 0.0
    return max(excursions.expected_hold_odds(known), 0.0 if step.seen else step.held, ending)


@callee
def explain(
    settings: Any,
    memory: Any,
    step: Any,
    branches: np.ndarray,
    held: float,
    candidates: np.ndarray,
    out: Any,
) -> int:
    """Write each branch's belief at this step as one or two candidates, and return how many.

    `held` is the odds that the step's reading was held. It also sets the probabilities in `out`.
    """
    count, heaviest, total, pace = 0, 0, 0.0, surveys.pace(memory.survey)
    for k in range(len(branches)):
        total += branches[k].weight
        heaviest = k if branches[k].weight > branches[heaviest].weight else heaviest
    stated = np.exp(2 * memory.survey.log_accuracy) if memory.survey.stated else 0.0
    noise = _less_cycle(step, step.hypotheses[branches[heaviest].hypothesis].noise)
    out.scatter = np.sqrt(max(noise - stated, 0.0)) * step.unit
    out.outlier = out.jump = stale = 0.0
    if memory.excursions.on_change > settings.on_change:  # this may have shown only since
        held = np.inf
    for k in range(len(branches)):
        branch = branches[k]
        place, weight = branch.hypothesis, branch.weight / total
        hypothesis, real = step.hypotheses[place], 0.0
        if hypothesis.age:
            belief = _between(settings, memory, step, hypothesis, branch, pace)
            stale += weight * (memory.run >= _LONG_RUN and branch.variance == np.inf)
        else:
            belief = _at_reading(settings, memory, step, place, branch)
            out.jump += weight * (step.arrival if place == RESTING else place == JUMPED)
        if place >= MOTIONS and memory.survey.count:
            pulse = step.pulse[place - EXCURSION] if step.seen else 0.0
            value = step.reading * step.unit
            real = excursions.real_share(memory.excursions, settings, value, pulse, held)
            real *= step.seen or memory.excursions.on_change == 1 or branch.variance == np.inf
            real *= hypothesis.level_var < np.inf or held > 1
            if step.seen and settings.pulses < 0 and value.real <= settings.maximum:
                rise = excursions.rise_share(memory.excursions, belief.level.real, value.real)
                real = max(real, rise)  # later rises may have shown what this one was
        if real > 1e-3:
            noise = max(memory.bank.calm_noise, square(1e-3 * step.reading))
            kalman.store(candidates[count], Belief(step.reading, 0 * step.reading, noise, 0.0, 0.0))
            candidates[count].weight, candidates[count].erases = weight * real, False
            count += 1
        candidate = candidates[count]
        kalman.store(candidate, belief)
        candidate.weight, candidate.erases = weight * (1 - real), place >= MOTIONS and step.seen > 0
        out.outlier += candidate.weight * candidate.erases
        count += 1
    out.alarms = ERASED * (out.outlier > 0.5) + HELD * step.sudden
    out.alarms += LOST_TRACK * (stale > 0.5 and out.outlier > 0.5)
    swamped = out.outlier > 0.5 and memory.outliers > _SWAMPED * memory.readings + 5
    out.alarms += MISFIT * (swamped or 0 < step.seen < settings.axes)
    return count


@inline
def _at_reading(settings: Any, memory: Any, step: Any, motion: int, branch: Any) -> Belief:
    """The belief of a branch that believes this step's reading."""
    hypothesis = step.hypotheses[motion]
    reading = hypothesis.last
    if motion == RESTING:
        return Belief(reading, 0 * reading, hypothesis.level_var, 0.0, 0.0)
    belief = backward.smoothed(hypothesis, branch, 0.0, branch.ahead, settings.period)
    belief = _with_secant(settings, belief, motion, step.secant)
    level, level_var, noise = belief.level, belief.level_var, _real_noise(memory, step, motion)
    if motion != CALM and memory.survey.count < _YOUNG:
        level_var = max(level_var, 0.4 * memory.bank.calm_noise)
    if settings.counter:
        level = reading
    elif noise < hypothesis.noise:
        share = noise / hypothesis.noise
        level = reading + (level - reading) * share
        level_var = level_var * share * share + noise * (1 - share)
    else:  # the level has followed any noise that the filter took for movement
        level_var += (noise - hypothesis.noise) * min(belief.level_var / hypothesis.noise, 1.0) ** 2
    return Belief(level, belief.slope, level_var, belief.cross_var, belief.slope_var)


@inline
def _real_noise(memory: Any, step: Any, motion: int) -> float:
    """A variance, which a cycle or an exact sensor makes other than the filter took it to be."""
    hypothesis = step.hypotheses[motion]
    noise = np.float64(step.cycle_noise) ** 2 or hypothesis.noise
    if memory.excursions.on_change == 1 or hindsight.rests_at_zero(memory):
        return min(noise, square(motions.EXACTNESS * hypothesis.last))
    return noise


@inline
def _less_cycle(step: Any, noise: float) -> float:
    return min(noise, np.float64(step.cycle_noise) ** 2) if step.cycle_noise else noise


@inline
def _undithered(memory: Any) -> float:
    """The share of the rounding error that averaging leaves. Half a step of noise removes it."""
    rounding = memory.survey.quantum**2 / 12
    return np.exp(-2 * max(memory.bank.calm_noise / rounding - 1, 0.0)) if rounding else 1.0


@inline
def _with_secant(settings: Any, belief: Belief, motion: int, secant: Any) -> Belief:
    """A walk has no slope of its own, and a counter's rate includes its jumps."""
    if motion == WALKING or (settings.counter and motion in (NOISY, JUMPED)):
        slope_var = belief.slope_var + 0.25 * square(secant)
        return Belief(belief.level, secant, belief.level_var, 0.0, slope_var)
    return belief


@inline
def _between(
    settings: Any, memory: Any, step: Any, hypothesis: Any, branch: Any, pace: float
) -> Belief:
    """The belief of a branch that has no reading to believe at this step."""
    age, ahead, period = hypothesis.age, branch.ahead, settings.period
    has_past, has_future = hypothesis.level_var < np.inf, branch.variance < np.inf
    if branch.sudden and has_past and (memory.excursions.on_change == 1 or not has_future):
        belief = backward.smoothed(hypothesis, branch, 0.0, age + ahead, period)
        level = hypothesis.last if settings.counter else belief.level
        return Belief(level, 0 * level, belief.level_var, 0.0, 0.0)
    belief = backward.smoothed(hypothesis, branch, age, ahead, period)
    belief = _with_secant(settings, belief, branch.motion, branch.secant)
    level = belief.level
    if settings.counter and has_past and not memory.forecasting:
        rise = max(branch.last.real - hypothesis.last.real, 0.0) if has_future else 0.0
        level = hypothesis.last + rise * (age / (age + ahead))
    elif has_past and has_future and branch.motion == RESTING and branch.last == hypothesis.last:
        level = hypothesis.last
    # The further away the nearest reading is, the likelier that an event lies in between.
    away = min(age if has_past else np.inf, ahead if has_future else np.inf, 1e9 * pace)
    events = 0.003 * max(away / pace - 4, 0.0)
    size = memory.jump_size or 100 * (
        memory.bank.calm_noise or memory.scales[small.argmax(memory.weights)]
    )
    unseen = size * events * events / (events + 0.1)
    if has_past:
        unseen += hypothesis.noise - _less_cycle(step, hypothesis.noise)
    # The guess counts only if it rests on the same two readings. The band spans the move.
    if step.trust and has_past and has_future and abs(age + ahead - step.span) < 1e-4 * step.span:
        shift = (step.guess - level) * step.trust
        # Where the last digit flickers, the likeliest reading is not the level.
        shift *= _undithered(memory) if square(shift) < memory.survey.quantum**2 else 1.0
        level, unseen = level + shift, unseen + square(shift)
    return Belief(
        level, belief.slope, belief.level_var + unseen, belief.cross_var, belief.slope_var
    )


@callee
def _summarize(
    settings: Any, memory: Any, step: Any, candidates: np.ndarray, staying: int, out: Any
) -> None:
    """Set the level, slope and band in `out`. It uses up the weights of the `candidates`."""
    erased = out.outlier > 0.5
    level, slope, variance, _, slope_var = _consensus(
        settings, candidates, erased, erased or not step.seen
    )
    variance = variance if variance < np.inf else max(square(level), 1.0)
    variance = max(variance, memory.survey.quantum**2 / 12 * _undithered(memory))
    if settings.parks:
        offset = apart(step.place, level, settings.period) * parking.pull(step, staying)
        level, variance = level + offset, variance + square(offset) / 2

    lower = upper = level
    std = 0.0
    for k in range(settings.axes):
        axis = kalman.point(level, 1.0 - k, 1.0 * k)
        low, high, spread = _reach(settings, candidates, level, axis, _DOUBT * np.sqrt(variance))
        lower, upper, std = lower + axis * low, upper + axis * high, max(std, spread)
    if not settings.period:
        middle, low, high = _confine(
            settings, memory, step, erased, level.real, lower.real, upper.real
        )
        level, lower, upper = (
            kalman.point(level, middle, 0.0),
            kalman.point(level, low, 0.0),
            kalman.point(level, high, 0.0),
        )
    if settings.counter and slope.real < 0:
        slope = 0 * slope
    unit = step.unit if memory.survey.count else np.nan
    out.level, out.lower, out.upper = level * unit, lower * unit, upper * unit
    out.slope, out.level_std, out.slope_std = slope * unit, std * unit, np.sqrt(slope_var) * unit


@inline
def _consensus(settings: Any, candidates: np.ndarray, erased: bool, unread: bool) -> Belief:
    """Blend the median candidate with those that agree, whose weights become 0.

    At a step that is `unread`, a strong minority is blended in too.
    """
    centre, least, period = 0, np.inf, settings.period
    for k in range(len(candidates)):
        distance = 0.0 if candidates[k].erases == erased and candidates[k].weight else np.inf
        for other in candidates:
            gap = np.sqrt(square(apart(other.level, candidates[k].level, period)))
            distance += other.weight * gap if other.erases == erased else 0.0
        if distance < least:
            centre, least = k, distance
    middle = candidates[centre]
    belief, total, middle.weight = kalman.load(middle), middle.weight, 0.0
    rivals = 0.0
    for near in (True, False):
        for other in candidates:
            spread = square(apart(other.level, middle.level, period)) + other.level_var
            rival = other.erases == erased and other.weight > 0.01 and spread < np.inf
            joins = (
                spread < _NEAR * middle.level_var if near else rival and unread and rivals > _RIVAL
            )
            if joins and other.weight and other.erases == erased and not settings.counter:
                total += other.weight
                belief = kalman.blend(belief, kalman.load(other), other.weight / total, period)
                other.weight = 0.0
            rivals += other.weight * rival * near
    return belief


@inline
def _confine(
    settings: Any, memory: Any, step: Any, erased: bool, level: float, lower: float, upper: float
) -> tuple[float, float, float]:
    """Keep a level and its band within the bounds, whether given or learnt."""
    known, reading = memory.excursions, step.reading.real
    floor, ceiling = excursions.bounds(known)
    if step.seen and not erased:
        floor, ceiling = min(floor, reading), max(ceiling, reading)
        if known.believed > 10:  # a smooth curve overshoots a bound the first time that it meets it
            level = _clip(level, min(known.lowest, reading), max(known.highest, reading))
    least, most = settings.minimum / step.unit, settings.maximum / step.unit
    level = _clip(_clip(level, floor, ceiling), least, most)
    # A rounded signal rests on its lowest and highest steps without being bounded there.
    floor = _clip(floor - memory.survey.quantum * (floor != 0), least, most)
    ceiling = _clip(ceiling + memory.survey.quantum * (ceiling != 100), least, most)
    return level, _clip(lower, floor, level), _clip(upper, level, ceiling)


@inline
def _reach(
    settings: Any, others: Any, level: Any, axis: Any, std: float
) -> tuple[float, float, float]:
    """How far the band reaches down and up one axis, and the std that goes with it."""
    score, tail = settings.score, settings.tail
    low, high, variance = -score * std, score * std, std * std
    for side in (-1.0, 1.0):
        weight = heaviest = offset = width = 0.0
        for other in others:
            if other.weight and other.level_var < np.inf:
                along = side * (apart(other.level, level, settings.period) * axis.conjugate()).real
                own = np.sqrt(other.level_var)
                beyond = 0.5 + 0.4 * (along - score * std) / own if own else 1.0 * (along > 0)
                share = other.weight * _clip(beyond, 0.0, 1.0)
                weight += share
                if share > heaviest:
                    heaviest, offset, width = share, along, own
        if weight > tail:
            end = offset + score * width * (1 - tail / weight)
            low, high = (
                min(low, side * end) if side < 0 else low,
                max(high, end) if side > 0 else high,
            )
            variance += weight * (offset * offset + width * width)
    return low, high, np.sqrt(variance)


@inline
def _clip(x: float, low: float, high: float) -> float:
    return low if x < low else high if x > high else x
