"""What a stream's own past says of a step, beyond what a level and a slope can.

Real signals have cycles, plateaus, skewed peaks and favourite values. So each step is predicted
from the readings on both sides of it in several ways, one of which looks for the most similar
stretches of the past (Lorenz, 1969). Where the step has a reading, each predictor is scored by its
absolute error. Where it has none, they vote, with weights that fall exponentially with their
losses (Littlestone and Warmuth, 1994).

The linear predictors do what the Kalman filters do better, so their votes are for leaving the
estimate alone. On a level with white noise they win, and nothing changes.
"""

from typing import Any

import numpy as np

from streamsmc.engines.adaptive import cycles, small
from streamsmc.engines.adaptive.layout import (
    EXCURSION,
    HINDSIGHT,
    HISTORY,
    LONG_EXCURSION,
    MOODS,
    PREDICTORS,
    REACH,
)
from streamsmc.math.compiling import callee, inline, subroutine

# Each linear predictor's weights on the pairs of readings around the step, nearest first: a line,
# a cubic, a parabola fitted to them all, and two fading averages.
_PAIRS = np.arange(REACH)
_LINEAR = np.array(
    [
        _PAIRS == 0,
        4 * (_PAIRS == 0) - (_PAIRS == 1),
        25 - (_PAIRS + 1) ** 2,
        0.55**_PAIRS,
        0.9**_PAIRS,
    ]
)
_LINEAR /= _LINEAR.sum(axis=1, keepdims=True)
_LINE, _WIDEST = 0, len(_LINEAR) - 1
_BY_COUNT, _GEOMETRIC, _QUIETER, _NEARER, _MEDIAN, _WIDE_MEDIAN = range(_WIDEST + 1, _WIDEST + 7)
_ANALOGUE_VALUE, _ANALOGUE_BULGE, _CLOSEST_BULGE = range(_WIDE_MEDIAN + 1, PREDICTORS)
_PRIOR = np.where(np.arange(PREDICTORS) <= _WIDEST, 1.0, 0.08)
# The share of each vote that is for the predictor's own value.
_OWN = np.array([0.25] + [0.0] * _WIDEST + [1.0] * (PREDICTORS - len(_LINEAR)))

_MISSING, _DOUBTED, _BELIEVED = range(3)
_NEWEST, _CENTRE = HISTORY - 1, HISTORY - 1 - REACH
_FURTHEST = 3  # steps to the nearest reading on each side
_DEPTH = 3  # readings on each side, by which stretches are compared
_NEIGHBOURS, _ANALOGUES = 2 * REACH, 11
_SHARPNESS = 0.45  # of the weights. Errors are not independent, so it is less than 1.
_CYCLE_EVERY = 16  # steps between searches for a cycle
_LOSS_MEMORY, _STIR_MEMORY = 300.0, 200.0


@callee
def follow(settings: Any, memory: Any, ring: np.ndarray, t: int) -> None:
    """Take in step `t`, and score the step `REACH` before it or leave a guess there."""
    past, now = memory.patterns, ring[t % len(ring)]
    if settings.period or settings.counter:
        return
    _record(memory, past, now)
    if past.stir and not past.count % _CYCLE_EVERY:
        _seek_cycle(past)
    latest = memory.recent[int(memory.survey.count + HINDSIGHT) % (HINDSIGHT + 1)]
    now.trust, now.cycle_noise = 0.0, past.cycle_noise * np.sqrt(latest.variance)
    before = after = 1
    while before <= _FURTHEST and past.status[_CENTRE - before] != _BELIEVED:
        before += 1
    while after <= _FURTHEST and past.status[_CENTRE + after] != _BELIEVED:
        after += 1
    since = span = 0.0
    for k in range(1 - before, after + 1):
        span += past.gaps[REACH + k]
        since = span if k <= 0 else since
    # Most predictors count steps, so are no guide across a silence or right beside a reading.
    even = span < 2.5 * (before + after) * now.pace and 0.005 < since / span < 0.995
    if not even or max(before, after) > _FURTHEST or past.count <= 2 * REACH:
        return

    guesses = small.zeros(PREDICTORS)
    stir = _interpolate(past.values, before, after, since / span, guesses)
    _recall(past, before, after, stir, guesses)
    mood = (stir > 0.5 * past.stir) + (stir > 1.5 * past.stir)
    if past.status[_CENTRE] == _BELIEVED:
        _score(past, mood, stir, guesses)
    elif past.status[_CENTRE] == _MISSING and len(ring) > REACH:
        step = ring[(t - REACH) % len(ring)]
        guess, step.trust = _vote(past, mood, guesses)
        # An event much larger than the usual ones is not what the predictors were scored on.
        left, right = past.values[_CENTRE - before], past.values[_CENTRE + after]
        low, high = min(left, right) - 2 * past.stir, max(left, right) + 2 * past.stir
        step.guess, step.span = min(max(guess, low), high), span


@subroutine
def _record(memory: Any, past: Any, now: Any) -> None:
    """Append the step. One with no reading to believe gets the line between its neighbours."""
    values, status = past.values, past.status
    for k in range(_NEWEST):
        values[k], status[k] = values[k + 1], status[k + 1]
    for k in range(2 * REACH):
        past.gaps[k] = past.gaps[k + 1]
    strayed = memory.weights[EXCURSION] + memory.weights[LONG_EXCURSION] > 0.5
    status[_NEWEST] = _MISSING if not now.seen else _DOUBTED if strayed else _BELIEVED
    values[_NEWEST], past.gaps[-1], past.count = now.reading, now.dt, past.count + 1

    later, judged = 0, memory.recent[int(memory.survey.count) % (HINDSIGHT + 1)]
    for k in range(_NEWEST, _CENTRE - REACH - 1, -1):
        if now.seen and status[k] != _MISSING:
            if later == HINDSIGHT:  # `hindsight` has just judged this one, unless it is the first
                status[k] = _BELIEVED if judged.gap and not memory.run else _DOUBTED
                values[k] = judged.reading
            later += 1
    for k in range(_CENTRE - REACH, HISTORY):
        if status[k] != _BELIEVED:
            following = k
            while following < HISTORY and status[following] != _BELIEVED:
                following += 1
            rise = values[following] - values[k - 1] if following < HISTORY else 0.0
            values[k] = values[k - 1] + rise / (following - k + 1)


@subroutine
def _interpolate(values: Any, before: int, after: int, share: float, guesses: Any) -> float:
    """Predict from the neighbours alone, and return how much they stir.

    The nearest are `before` and `after` steps away, and the step is a `share` of the time between.
    """
    near = small.zeros(_NEIGHBOURS)
    for k in range(REACH):
        back, ahead = min(before + k, REACH), min(after + k, REACH)
        near[2 * k], near[2 * k + 1] = values[_CENTRE - back], values[_CENTRE + ahead]
        pair = near[2 * k] + (near[2 * k + 1] - near[2 * k]) * (
            back / (back + ahead) if k else share
        )
        for row in range(len(_LINEAR)):
            guesses[row] += _LINEAR[row, k] * (pair - near[0])
    left, right = near[0], near[1]
    for row in range(len(_LINEAR)):
        guesses[row] += left
    rise, leaving, arriving = right - left, abs(left - near[2]), abs(right - near[3])
    stir = abs(rise) + leaving + arriving
    guesses[_BY_COUNT] = left + rise * before / (before + after)  # a clock may be the noisier part
    positive = min(left, right) >= 0
    guesses[_GEOMETRIC] = left ** (1 - share) * right**share if positive else guesses[_LINE]
    guesses[_QUIETER] = left + rise * (leaving + abs(rise) / 2) / stir if stir else left
    guesses[_NEARER] = left if share <= 0.5 else right
    stir += (abs(near[4] - near[2]) + abs(near[5] - near[3])) / 2
    guesses[_MEDIAN], guesses[_WIDE_MEDIAN] = _median(near, 6), _median(near, 10)
    return stir


@inline
def _recall(past: Any, before: int, after: int, stir: float, guesses: Any) -> None:
    """Predict from the steps of the past whose neighbours were most like this one's.

    A step's bulge is how far it lies off the line between its nearest neighbours.
    """
    values, share, line = past.values, before / (before + after), guesses[_BY_COUNT]
    first = max(HISTORY - past.count, 0) + before + _DEPTH
    count = _CENTRE - after - _DEPTH + 1 - first
    lifts, distances = small.zeros(HISTORY), small.zeros(HISTORY)  # of each line over this one
    for i in range(count):
        left, right = values[np.uint64(first + i - before)], values[np.uint64(first + i + after)]
        lifts[i] = left + (right - left) * share - line
        distances[i] = abs(lifts[i])
    weight = 1.0
    for k in range(2 * _DEPTH):
        offset = after + k // 2 if k % 2 else -before - k // 2
        own = values[_CENTRE + offset]
        for i in range(count):
            distances[i] += weight * abs(values[np.uint64(first + i + offset)] - own - lifts[i])
        weight *= 0.7 if k % 2 else 1.0

    # The line itself is the last analogue, and stands in for any that are lacking.
    closest = small.zeros(_ANALOGUES)
    offsets, bulges = small.zeros(_ANALOGUES), small.zeros(_ANALOGUES)
    for k in range(_ANALOGUES):
        closest[k] = 1e300
    for i in range(count - 1, -1, -1):
        k = _ANALOGUES - 2
        if distances[i] < closest[k] and past.status[first + i] == _BELIEVED:
            while k and closest[k - 1] > distances[i]:
                closest[k], bulges[k], offsets[k] = closest[k - 1], bulges[k - 1], offsets[k - 1]
                k -= 1
            closest[k], offsets[k] = distances[i], values[first + i] - line
            bulges[k] = offsets[k] - lifts[i]
    total = bulge = 0.0
    for k in range(_ANALOGUES):
        weight = ((closest[0] + 0.1 * stir + 1e-300) / (closest[k] + 0.1 * stir + 1e-300)) ** 4
        total, bulge = total + weight, bulge + weight * bulges[k]
    guesses[_CLOSEST_BULGE] = line + bulge / total
    guesses[_ANALOGUE_VALUE] = line + _median(offsets, _ANALOGUES)
    guesses[_ANALOGUE_BULGE] = line + _median(bulges, _ANALOGUES)


@subroutine
def _score(past: Any, mood: int, stir: float, guesses: Any) -> None:
    """Add to the fading losses of this mood, and less to those of the others.

    Errors are divided by the root of their scale: large ones matter most, but say least.
    """
    value = past.values[_CENTRE]
    past.scored = min(past.scored + 1, _STIR_MEMORY)
    past.stir += (stir + abs(value - guesses[_LINE]) - past.stir) / past.scored
    scale = stir + 0.7 * past.stir
    root = np.sqrt(scale)
    for other in range(MOODS if scale > 1e-100 else 0):
        weight = 1.0 if other == mood else 0.3 if abs(other - mood) == 1 else 0.1
        fade, record = 1 - weight / _LOSS_MEMORY, past.moods[other]
        record.sizes = record.sizes * fade + weight * root
        record.squares = record.squares * fade + weight * scale
        for k in range(PREDICTORS):
            loss = min(abs(value - guesses[k]), 3 * scale) / root
            record.losses[k] = record.losses[k] * fade + weight * loss


@inline
def _seek_cycle(past: Any) -> None:
    first, believed = max(HISTORY - past.count, 0), small.zeros(HISTORY)
    for k in range(HISTORY):
        believed[k] = past.status[k] == _BELIEVED
    past.cycle_noise = cycles.noise_beside(
        past.values[first:], believed[first:], 1.5 * past.stir, past.cycle_noise > 0
    )


@subroutine
def _vote(past: Any, mood: int, guesses: Any) -> tuple[float, float]:
    """The guess, and how much of the way to it the estimate should move."""
    record = past.moods[mood]
    if not record.squares:
        return guesses[_LINE], 0.0
    # Kish's effective count, so that one huge event is not mistaken for long experience.
    count, slight, least = record.sizes**2 / record.squares, 1e-4 * record.sizes, np.inf
    for k in range(PREDICTORS):
        least = min(least, record.losses[k])
    total = own = shift = 0.0
    for k in range(PREDICTORS):
        excess = np.log((record.losses[k] + slight) / (least + slight))
        weight = _PRIOR[k] * np.exp(-min(_SHARPNESS * count * excess, 200.0))
        total, own = total + weight, own + weight * _OWN[k]
        shift += weight * _OWN[k] * (guesses[k] - guesses[_LINE])
    return guesses[_LINE] + shift / own, min(max((own / total - 0.15) / 0.7, 0.0), 1.0)


@inline
def _median(values: Any, count: int) -> float:
    """Of the first `count` values, which it sorts."""
    for i in range(1, count):
        value, k = values[i], i
        while k and values[k - 1] > value:
            values[k], k = values[k - 1], k - 1
            values[k] = value
    return (values[count // 2] + values[(count - 1) // 2]) / 2
