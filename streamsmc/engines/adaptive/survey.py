"""What can be measured of a stream without a model: its pace, rounding and stated accuracy."""

from typing import Any

import numpy as np

from streamsmc.engines.adaptive.kalman import square
from streamsmc.engines.adaptive.layout import RANGE
from streamsmc.math.compiling import inline

DIGITS = 1e-14  # noise below this share of the level would be lost in rounding
_MEMORY, _SHORT_MEMORY = 200, 10  # readings
_LONGEST = 100  # a gap counts towards the pace as at most this many paces
_SIGHTINGS = 3  # of a rounding step. A spike shows two.


@inline
def elapse(survey: Any, dt: float) -> float:
    """Let time pass, and return how much counts: always a little, and never absurdly much."""
    pace = survey.pace or min(max(dt, 1 / RANGE), RANGE) if dt else survey.pace or 1.0
    dt = min(max(dt, 1e-9 * pace), 1e9 * pace)
    survey.silence += dt
    return dt


@inline
def record(survey: Any, reading: Any, timed: bool) -> None:
    """Take in a reading. It is `timed` if it has a later time than the one before."""
    if survey.count:
        _time(survey, survey.silence, timed)
        _round(survey, np.sqrt(square(reading - survey.last)), np.sqrt(square(reading)))
        # An exact return from far away counts for, and a repeat rules it out for a while.
        far = 4 * square(reading - survey.last) > max(square(reading), square(survey.last))
        returns = far and survey.count > 1 and reading == survey.earlier
        survey.alternations = -100.0 if survey.repeats else 0.8 * survey.alternations + returns
    survey.earlier, survey.last, survey.silence = survey.last, reading, 0.0
    survey.count += 1


@inline
def sends_only_changes(survey: Any) -> bool:
    """Whether it switches to and fro at uneven times, and never sends a value twice running."""
    return survey.alternations > 1.2 and survey.irregularity > 0.3


@inline
def pace(survey: Any) -> float:
    """The mean time between readings. `survey.gap` is that of the last few, silences apart."""
    return survey.pace or 1.0


@inline
def resolution(survey: Any, reading: Any) -> float:
    """The width that turns a density into the chance of one exact reading."""
    seen = survey.smallest * (1.0 if survey.quantum else 0.01)
    return max(seen, least_std(reading))


@inline
def least_std(reading: Any) -> float:
    return max(DIGITS * (abs(reading.real) + abs(reading.imag)), 1 / RANGE)


@inline
def relative_variance(survey: Any, accuracy: float) -> float:
    """Take in a stated accuracy, or NaN, and return its variance over the usual one."""
    if not accuracy > 0:
        return 1.0
    survey.stated += 1
    surprise = np.log(min(max(accuracy, 1 / RANGE), RANGE)) - survey.log_accuracy
    if survey.stated == 1 or (survey.stated == 2 and abs(surprise) > 3):  # the first was wild
        survey.log_accuracy += surprise
        return 1.0
    learnt = min(max(surprise, -3.0), 3.0) / min(survey.stated, _MEMORY)
    survey.log_accuracy += learnt
    return np.exp(2 * min(max(surprise - learnt, -3.0), 10.0))


@inline
def _time(survey: Any, gap: float, timed: bool) -> None:
    if not survey.pace:
        survey.pace = survey.gap = gap if timed else 0.0
        return
    if timed or survey.pace < _LONGEST * survey.gap:  # otherwise the clock has stopped
        longest = _LONGEST * survey.pace
        survey.pace += (min(gap, longest) - survey.pace) / min(survey.count, _MEMORY)
    if timed:
        memory, ratio = min(survey.count, _SHORT_MEMORY), min(gap / survey.gap, 3.0)
        survey.gap *= 1 + (ratio - 1) / (memory if ratio > 0.1 else min(memory, 3))
        survey.irregularity += (min(abs(ratio - 1), 1.0) - survey.irregularity) / memory


@inline
def _round(survey: Any, change: float, size: float) -> None:
    """Rounding shows as the same small step, again and again, between readings that repeat."""
    if not change:
        survey.repeats += 1
        return
    # `fine` follows the lower quartile of the changes, and falls quickly from a wild first one.
    fine = survey.fine or change
    survey.fine = fine * 1.05 if change >= fine else fine * (0.86 if change > 0.03 * fine else 0.3)
    if change < 0.7 * survey.smallest or not survey.smallest:
        survey.smallest, survey.sightings, survey.quantum = change, 0.0, 0.0
    if change < 1.4 * survey.smallest and survey.repeats:
        survey.sightings += 1
        # A fault code on a constant reading would look the same, but for its size.
        if survey.sightings >= _SIGHTINGS and change <= max(2.5, 0.03 * size):
            survey.quantum = survey.smallest
    if not survey.quantum and change < 1.4 * survey.smallest and _is_last_digit(change, size):
        survey.quantum = change
    survey.repeats = 0.0


@inline
def _is_last_digit(change: float, size: float) -> bool:
    """Whether the change is one in the last decimal or binary place of a reading of this size."""
    if not 1e-7 * max(size, 1.0) < change < 1.01:
        return False
    digit = change if change in (1 / 16, 1 / 8, 1 / 4) else 10.0 ** np.rint(np.log10(change))
    return abs(change / digit - 1) < 1e-6 and abs(size / digit - np.rint(size / digit)) < 1e-6
