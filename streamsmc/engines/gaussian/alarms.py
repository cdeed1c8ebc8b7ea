"""When a Gaussian estimate is not to be trusted.

Under a right model, the readings' distances from their forecasts are independent and standard
normal. Running means of them, and of their squares, show a model that does not fit. Apart from
that, a law that is still strained about the posterior shows that the posterior is not Gaussian.
"""

import numpy as np

from streamsmc.core.reliability import LOST_TRACK, MISFIT, NOT_GAUSSIAN, UNRELIABLE
from streamsmc.engines.gaussian.stages import (
    DEVIATION,
    FLAGS,
    GIVEN,
    READING_STRAIN,
    SCORE,
    TRANSITION_STRAIN,
    UNSETTLED,
)
from streamsmc.math.compiling import kernel, subroutine

_RATE, _CLIP = 0.05, 4.0  # of the running means, and of each score in them
_MOST_EXCESS, _MOST_LEANING, _MOST_SCORE = 1.7, 0.85, 6.0
_MOST_STRAIN, _MOST_IN_A_MIXTURE = 0.5, 4.0
_RECENT, _MOST_UNSETTLED = 32, 5  # readings
_HINDSIGHT = 8  # steps before an alarm that are flagged with it, as a running mean is late


@subroutine
def misfits(scores: np.ndarray, count: int, running: np.ndarray, taken: bool) -> bool:
    """Add a reading's scores to `running`: the mean excess of squares, then each one's mean."""
    found = False
    for i in range(count):
        if not np.isnan(scores[i]):
            clipped = min(max(scores[i], -_CLIP), _CLIP)
            running[0] += _RATE / count * (clipped**2 - 1 - running[0])
            running[1 + i] += _RATE * (clipped - running[1 + i])
        found |= abs(running[1 + i]) > _MOST_LEANING or (taken and abs(scores[i]) > _MOST_SCORE)
    return found or running[0] > _MOST_EXCESS


@subroutine
def allow_for_tails(surprise: np.ndarray, evidence: float) -> None:
    """Shrink large scores to those that a Gaussian with the reading's true log density would give.

    Far from its mean, a count or a skewed reading is much less rare than its variance suggests.
    """
    squares, deviance = 0.0, -2 * evidence
    for i in range(surprise.shape[1]):
        if surprise[DEVIATION, i] > 0:
            squares += surprise[SCORE, i] ** 2
            deviance -= np.log(2 * np.pi * surprise[DEVIATION, i] ** 2)
    deviance = max(deviance, _CLIP**2)
    for i in range(surprise.shape[1] if squares > deviance else 0):
        surprise[SCORE, i] *= np.sqrt(deviance / squares)


@subroutine
def keeps_swinging(notes: np.ndarray, t: int) -> bool:
    """Whether step t's fits did not settle, like others lately, as happens on a staircase."""
    count = 0.0
    for earlier in range(max(t - _RECENT, 0), t + 1 if notes[t % len(notes), UNSETTLED] else 0):
        count += notes[earlier % len(notes), UNSETTLED]
    return count > _MOST_UNSETTLED


@subroutine
def alarms_of(notes: np.ndarray, t: int, count: int) -> int:
    """The flags of step t, given `count` steps."""
    slot = t % len(notes)
    flags = int(notes[slot, FLAGS])
    most = _MOST_IN_A_MIXTURE if notes[-1, GIVEN] else _MOST_STRAIN
    if max(notes[slot, READING_STRAIN], notes[slot, TRANSITION_STRAIN]) > most:
        flags |= NOT_GAUSSIAN
    for later in range(t + 1, min(t + _HINDSIGHT + 1, count)):
        flags |= int(notes[later % len(notes), FLAGS]) & (MISFIT | LOST_TRACK)
    return flags


@kernel
def recent_alarms(notes: np.ndarray, first: int, count: int) -> int:
    flags = 0
    for t in range(first, count):
        flags |= alarms_of(notes, t, t + 1)
    return flags & UNRELIABLE
