"""From the explanations of a step to one estimate.

The level is the mean of the explanations that agree with the median one, so a remote possibility
cannot drag it to a place where the signal never was. The band reaches out to the others wherever
they hold more than its tail.
"""

from typing import Any

import numpy as np

from streamsmc.core.reliability import ERASED, HELD, LOST_TRACK, MISFIT
from streamsmc.engines.adaptive import backward, excursions, hindsight, kalman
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
from streamsmc.math.compiling import inline, kernel

_NOISE_AT_REST = 0.05  # of the reading, at most, for a sensor that can rest at exactly zero
_NEAR = 50.0  # variances of the median explanation, within which another agrees with it
_RIVAL = 0.2  # the weight from which another is averaged in, however far off
_DOUBT = 1.07  # widens every band: the filters take their sizes as known, and they are estimates
_YOUNG = 30  # readings, within which a stream may seem lively only because its noise was unknown
_LONG_RUN = 12  # paces of readings erased in a row, from which the estimate is in doubt


@kernel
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
    for t in range(count - 1, first - 1, -1):
        if t - first < len(found):
            out = found[t - first]
            number = explain(settings, memory, step, later[:size], held, candidates, out)
            _summarize(settings, memory, step, candidates[:number], out)
        if t > first:
            before = ring[(t - 1) % len(ring)]
            if step.fresh:
                size = backward.open_branches(settings, memory, step, False, earlier)
            else:
                size = backward.retreat(settings, step, before, later[:size], earlier)
            held = step.held if step.seen else held
            step, later, earlier = before, earlier, later


@inline
def latest_hold(settings: Any, memory: Any, step: Any) -> float:
    """The odds that the latest reading is being held."""
    known = memory.excursions
    ending = memory.ending * excursions.silence_odds(known) if settings.on_change else 0.0
    return max(
        excursions.expected_hold_odds(known, settings), 0.0 if step.seen else step.held, ending
    )


@kernel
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
    count, total, pace = 0, 0.0, surveys.pace(memory.survey)
    for k in range(len(branches)):
        total += branches[k].weight
    out.outlier = out.jump = stale = 0.0
    for k in range(len(branches)):
        branch = branches[k]
        place, weight = branch.hypothesis, branch.weight / total
        hypothesis, real = step.hypotheses[place], 0.0
        if hypothesis.age:
            belief = _between(settings, memory, hypothesis, branch, pace)
            stale += weight * (hypothesis.age > _LONG_RUN * pace and branch.variance == np.inf)
        else:
            belief = _at_reading(settings, memory, step, place, branch)
            out.jump += weight * (step.arrival if place == RESTING else place == JUMPED)
        if place >= MOTIONS and memory.survey.count:
            pulse = step.pulse[place - EXCURSION] if step.seen else 0.0
            value = step.reading * step.unit
            real = excursions.real_share(memory.excursions, settings, value, pulse, held)
            real *= step.seen or settings.on_change == 1 or branch.variance == np.inf
            real *= hypothesis.level_var < np.inf or held > 1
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
    out.alarms += LOST_TRACK * (stale > 0.5 and out.outlier > 0.5) + MISFIT * (
        0 < step.seen < settings.axes
    )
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
    level, level_var = belief.level, belief.level_var
    if motion != CALM and memory.survey.count < _YOUNG:
        level_var = max(level_var, 0.4 * memory.bank.calm_noise)
    if settings.counter:
        level = reading
    elif hindsight.rests_at_zero(memory):
        # A sensor that reads exactly zero at rest has little noise, so the rest of it is real.
        noise = max(square(_NOISE_AT_REST * reading), 4 * memory.survey.quantum**2)
        share = min(noise / hypothesis.noise, 1.0)
        level = reading + (level - reading) * share
        level_var = level_var * share * share + noise * (1 - share)
    return Belief(level, belief.slope, level_var, belief.cross_var, belief.slope_var)


@inline
def _with_secant(settings: Any, belief: Belief, motion: int, secant: Any) -> Belief:
    """A walk has no slope of its own, and a counter's rate includes its jumps."""
    if motion == WALKING or (settings.counter and motion in (NOISY, JUMPED)):
        slope_var = belief.slope_var + 0.25 * square(secant)
        return Belief(belief.level, secant, belief.level_var, 0.0, slope_var)
    return belief


@inline
def _between(settings: Any, memory: Any, hypothesis: Any, branch: Any, pace: float) -> Belief:
    """The belief of a branch that has no reading to believe at this step."""
    age, ahead, period = hypothesis.age, branch.ahead, settings.period
    has_past, has_future = hypothesis.level_var < np.inf, branch.variance < np.inf
    if branch.sudden and has_past and (settings.on_change == 1 or not has_future):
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
    events = (
        0.003 * min(age if has_past else np.inf, ahead if has_future else np.inf, 1e9 * pace) / pace
    )
    size = memory.jump_size or 100 * (
        memory.bank.calm_noise or memory.scales[np.argmax(memory.weights)]
    )
    unseen = size * events * events / (events + 0.1)
    return Belief(
        level, belief.slope, belief.level_var + unseen, belief.cross_var, belief.slope_var
    )


@kernel
def _summarize(settings: Any, memory: Any, step: Any, options: Any, out: Any) -> None:
    period, erased = settings.period, out.outlier > 0.5
    centre, least = 0, np.inf
    for k in range(len(options)):
        distance = 0.0 if options[k].erases == erased and options[k].weight else np.inf
        for other in options:
            if other.erases == erased:
                distance += other.weight * np.sqrt(
                    square(apart(other.level, options[k].level, period))
                )
        if distance < least:
            centre, least = k, distance
    middle = options[centre]
    belief, total = kalman.load(middle), middle.weight
    for k in range(len(options)):
        option = options[k]
        spread = square(apart(option.level, middle.level, period)) + option.level_var
        near = spread < _NEAR * middle.level_var
        rival = option.erases == erased and option.weight > _RIVAL and not settings.counter
        if k != centre and (near or rival) and option.weight and spread < np.inf:
            total += option.weight
            belief = kalman.blend(belief, kalman.load(option), option.weight / total, period)
            option.weight = 0.0
    middle.weight = 0.0
    level = middle.level if settings.counter else belief.level
    variance = belief.level_var if belief.level_var < np.inf else max(square(level), 1.0)

    # Noise of more than about half a rounding step dithers the rounding error away.
    rounding = memory.survey.quantum**2 / 12
    if rounding:
        dither = max(memory.bank.calm_noise / rounding - 1, 0.0)
        variance = max(variance, rounding * np.exp(-(np.pi**2) / 3 * dither))
    std = _DOUBT * np.sqrt(variance)
    low, high, spread = _reach(settings, options, level, 1.0, std)
    lower, upper = level + low, level + high
    if settings.axes == 2:
        north = kalman.point(level, 0.0, 1.0)
        low, high, across = _reach(settings, options, level, north, std)
        lower, upper, spread = lower + north * low, upper + north * high, max(spread, across)

    unit, slope = step.unit, belief.slope
    if settings.axes == 1 and not period:
        floor, ceiling = excursions.bounds(memory.excursions)
        known, value, shift = memory.excursions, step.reading.real, 0.0
        if step.seen and not erased:
            floor, ceiling = min(floor, value), max(ceiling, value)
            if known.believed > 10:
                shift = (
                    _clip(level.real, min(known.lowest, value), max(known.highest, value))
                    - level.real
                )
        level = level + shift
        floor, ceiling = max(floor, settings.minimum / unit), min(ceiling, settings.maximum / unit)
        floor, ceiling = min(floor, settings.maximum / unit), max(ceiling, settings.minimum / unit)
        if shift or not floor <= level.real <= ceiling:
            level = 0 * level + _clip(level.real, floor, ceiling)
        lower = 0 * level + _clip(min(lower.real, level.real), floor, ceiling)
        upper = 0 * level + _clip(max(upper.real, level.real), floor, ceiling)
    if settings.counter and slope.real < 0:
        slope = 0 * slope
    if not memory.survey.count:
        unit = np.nan
    out.level, out.slope, out.lower, out.upper = (
        level * unit,
        slope * unit,
        lower * unit,
        upper * unit,
    )
    out.level_std, out.slope_std = spread * unit, np.sqrt(belief.slope_var) * unit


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
