"""Keeping a parked receiver in its place.

Its fixes wander, and since each is near the last, no filter can tell that from a slow walk. But
things that move have a velocity. So while there is none to speak of, and the fixes stay within the
reach of such errors, the place is their mean.
"""

from typing import Any

from streamsmc.engines.adaptive import small
from streamsmc.engines.adaptive.kalman import apart, square
from streamsmc.math.compiling import inline

_FURTHEST = 40.0**2  # the squared distance on the map that errors may wander for
_SETTLED, _MEMORY = 8, 200  # readings: before a stay counts, and in the mean


@inline
def follow(settings: Any, memory: Any, before: Any, now: Any) -> None:
    """Carry on the stay of the step before, or begin another."""
    now.place, now.stay = before.place, before.stay
    leader, bank = now.hypotheses[small.argmax(memory.weights)], memory.bank
    if leader.age:
        return
    offset = apart(leader.level, now.place, settings.period)
    stride = square(leader.slope) * now.pace**2
    near = square(offset) < min(100 * bank.calm_drift, _FURTHEST)
    stays = near and bank.calm_drift > 0.1 * bank.calm_noise and stride < 0.5 * bank.calm_drift
    now.stay = min(now.stay + 1, _MEMORY) if stays else 1
    now.place = leader.level - offset * (1 - 1 / now.stay)


@inline
def pull(step: Any, staying: int) -> float:
    """How much of the way to the step's `place` its estimate moves.

    The stay is known to last `staying` more steps, or else that is at least `_SETTLED`.
    """
    return min(max(step.stay / _SETTLED - 1, 0.0), 1.0) * min(staying / _SETTLED, 1.0)


@inline
def steps_staying(step: Any, staying: int) -> int:
    """That count for the step before this one."""
    return staying + 1 if step.stay > 1 else 0


ONGOING = _SETTLED  # the count at the latest step
