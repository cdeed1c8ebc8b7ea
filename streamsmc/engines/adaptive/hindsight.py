"""Learning from each reading once the next few have shown what it was.

The chances of events are fading counts, as in online expectation-maximisation.
"""

from typing import Any

import numpy as np

from streamsmc.engines.adaptive import bank as banks
from streamsmc.engines.adaptive import excursions, small
from streamsmc.engines.adaptive import survey as surveys
from streamsmc.engines.adaptive.kalman import apart, square
from streamsmc.engines.adaptive.layout import (
    CURVING,
    EXCURSION,
    HINDSIGHT,
    HYPOTHESES,
    JUMPED,
    LONG_EXCURSION,
    MOTIONS,
    RESTING,
    TURNED,
    WALKING,
    WHOLE,
)
from streamsmc.math.compiling import callee, inline

_FADE = 1 - 1 / 1000
_RAREST_OUTLIERS = 0.008  # so that the filter doubts the first spike of a long, clean stream
_RECENT = HINDSIGHT + 1


@inline
def switches(settings: Any, memory: Any, motion: int, following: int) -> float:
    return np.float64(settings.habits[motion, following] + memory.switches[motion, following])


@inline
def _departures(memory: Any, motion: int, stop: int) -> float:
    """The count of switches from a motion to those before `stop`."""
    found = 0.0
    for following in range(stop):
        found += memory.switches[motion, following]
    return found


@inline
def excursion_chances(settings: Any, memory: Any) -> tuple[float, float, float]:
    """Those of an outlier, of a pulse, and of an outlier just after an excursion."""
    readings = memory.readings + 30
    outlier = max((memory.outliers + 0.3) / readings, _RAREST_OUTLIERS)
    pulse = (memory.pulses + 0.3) / readings
    again = (memory.strayed_again + 10 * settings.again) / (memory.strayed + 10)
    return min(outlier, 0.2), min(pulse, 0.3), min(max(again, outlier), settings.again + 0.2)


@inline
def is_eventful(memory: Any) -> bool:
    """Whether the stream spends over a tenth of its time in lively motion."""
    lively = 0.0
    for motion in range(WALKING, MOTIONS):
        lively += _departures(memory, motion, MOTIONS)
    return lively > 0.1 * memory.readings + 5


@inline
def rests_at_zero(memory: Any) -> bool:
    """Whether the readings are never below zero, and stay at exactly zero for several at a time."""
    stays, known = memory.switches[RESTING, RESTING], memory.excursions
    return known.lowest == 0 < known.floors and 3 * stays > 2 * _departures(
        memory, RESTING, MOTIONS
    )


@callee
def learn(settings: Any, memory: Any) -> None:
    """Learn from the reading `HINDSIGHT` before the latest."""
    survey, known, latest = memory.survey, memory.excursions, int(memory.survey.count) - 1
    past = memory.recent[(latest - HINDSIGHT) % _RECENT]
    if not past.gap:  # the first reading has no record
        return
    weights = small.zeros((_RECENT, HYPOTHESES))
    for j in range(HYPOTHESES):
        weights[0, j] = memory.weights[j]
    for back in range(HINDSIGHT):
        parents = memory.recent[(latest - back) % _RECENT].parents
        for j in range(HYPOTHESES):
            for i in range(HYPOTHESES):
                weights[back + 1, i] += weights[back, j] * parents[j, i] * (1 / WHOLE)
    following = memory.recent[(latest - HINDSIGHT + 1) % _RECENT]
    chances, z = weights[HINDSIGHT], past.reading
    _count_switches(memory, past, chances)

    strayed, arrived = chances[EXCURSION] + chances[LONG_EXCURSION], chances[RESTING] * past.arrival
    silence = following.gap if following.silent else 0.0
    value = z * memory.unit
    held = excursions.hold_odds(known, survey, following.gap) if strayed > 0.01 else 0.0
    real = excursions.real_share(known, settings, value, past.pulse, held)
    fault, outlier = strayed * (1 - real), strayed * (1 - real) * (1 - past.code)
    memory.readings = memory.readings * _FADE + 1
    memory.outliers = memory.outliers * _FADE + outlier
    memory.pulses = memory.pulses * _FADE + strayed * past.pulse
    for i in range(EXCURSION, HYPOTHESES):
        for j in range(HYPOTHESES):
            memory.strayed += chances[j] * past.parents[j, i] * (1 / WHOLE)
    memory.strayed *= _FADE
    memory.strayed_again *= _FADE
    memory.strayed_again += chances[LONG_EXCURSION] * (1 - real) * (1 - past.code)

    # A step of one quantum is no event.
    moved = past.move > 2.5 * survey.quantum**2
    jumped = (chances[JUMPED] + arrived) * moved
    newest = memory.recent[latest % _RECENT].reading
    stays = newest == following.reading == z or following.silent
    rest = (jumped + strayed * real * following.silent) * stays * (not settings.counter)
    remote = excursions.is_remote(memory, square(z - known.before))
    # Whatever it passed for, a remote value is suspect if it comes straight back or cannot stay.
    if excursions.is_remote(memory, square(z - following.reading)) and not following.silent:
        suspect = arrived + (newest == z) * small.total(chances[WALKING:MOTIONS])
        fault, remote = max(fault, suspect), remote or suspect > 0.5
    excursions.count_value(known, value, fault * (remote or not known.believed), rest)
    memory.run = memory.run + 1 if strayed * (1 - real) > 0.5 else 0
    if memory.run > 2 and past.code < 0.5 and abs(z.real) < 1e6 * max(known.high, -known.low, 1.0):
        excursions.widen(known, z.real)
    excursions.count_silence(
        known, min(jumped + strayed * (1 - past.code * (1 - real)), 1.0), silence
    )
    if strayed > 0.5 and settings.pulses < 0:
        excursions.count_peak(known, z.real)
    if excursions.rises_thickly(known):  # so those that were counted as faults were pulses
        memory.pulses += 0.1 * memory.outliers
        memory.outliers, memory.strayed_again = 0.9 * memory.outliers, 0.9 * memory.strayed_again
    if jumped + strayed * real > 0.5:
        memory.jump_size = np.sqrt(past.move * (memory.jump_size or past.move))

    memory.bank.silence += past.gap
    if strayed < 0.5:
        change = square(apart(z, known.before, settings.period)) if known.believed else 0.0
        # Rounding makes readings repeat, and then the repeats are part of the noise.
        rests = chances[RESTING] > 0.5 and memory.bank.calm_noise > 4 * survey.quantum**2
        turn = change / past.gap**2 if chances[TURNED] > 0.5 and moved else 0.0
        calm = memory.bank.calm_noise + memory.bank.calm_drift
        roams = (
            chances[WALKING] + chances[CURVING] > 0.5
            and memory.bank.memory > 20
            and change > 50 * calm
        )
        event = rests or roams or ((jumped > 0.5 or turn > 0) and change > memory.bank.calm_noise)
        _teach(settings, memory, past, change, event, turn)
        excursions.count_level(known, z, following.reading == z)


@inline
def _count_switches(memory: Any, past: Any, chances: np.ndarray) -> None:
    for motion in range(MOTIONS):
        for following in range(MOTIONS):
            count = memory.switches[motion, following]
            memory.switches[motion, following] = count * np.float32(_FADE) if count > 1e-9 else 0
    for following in range(MOTIONS):
        share = chances[following] * (1 - past.arrival if following == RESTING else 1.0) / WHOLE
        for i in range(HYPOTHESES if share > 1e-6 else 0):
            if past.motions[i] < MOTIONS:
                memory.switches[past.motions[i], following] += share * past.parents[following, i]
    # Events of any size explain anything, so a run of them must never become the rule.
    for motion in (JUMPED, TURNED):
        most = 0.3 * _departures(memory, motion, JUMPED)
        for following in (JUMPED, TURNED):
            memory.switches[motion, following] = min(memory.switches[motion, following], most)


@inline
def _teach(settings: Any, memory: Any, past: Any, change: float, event: bool, turn: float) -> None:
    """Pass a reading that was believed to the bank. It starts at the first ordinary `change`."""
    bank, pace = memory.bank, surveys.pace(memory.survey)
    if bank.memory:
        banks.predict(bank, pace)
        if event:
            banks.move(bank, past.reading, past.variance, turn)
            return
        banks.update(bank, settings, past.reading, past.variance, past.least)
    elif change and not event:
        noise = max(settings.noise**2 or change / 2, past.least)
        banks.start(bank, past.reading, noise, settings.slope**2 + 0.1 * noise / pace**2, pace)
    if bank.memory:
        banks.agree(bank)
