"""When a Gaussian estimate is not to be trusted.

Under a right model, the readings' distances from their forecasts are independent and standard
normal. Running means of them, and of their squares, show a model that does not fit. Apart from
that, a law that is still strained about the posterior shows that the posterior is not Gaussian.
"""

import numpy as np

from streamsmc.core.reliability import LOST_TRACK, MISFIT, NOT_GAUSSIAN, UNRELIABLE
from streamsmc.engines.gaussian.stages import FLAGS, READING_STRAIN, TRANSITION_STRAIN
from streamsmc.math.compiling import kernel, subroutine

_RATE, _CLIP = 0.05, 4.0  # of the running means, and of each score in them
_MOST_EXCESS, _MOST_LEANING, _MOST_SCORE = 1.7, 0.85, 6.0
_MOST_STRAIN = 0.5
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
def alarms_of(notes: np.ndarray, t: int, count: int) -> int:
    """The flags of step t, given `count` steps."""
    slot = t % len(notes)
    flags = int(notes[slot, FLAGS])
    if max(notes[slot, READING_STRAIN], notes[slot, TRANSITION_STRAIN]) > _MOST_STRAIN:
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
