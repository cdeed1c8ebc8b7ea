"""The random walk of the control points.

A control point is the coefficients, the log excitation level and the log noise level. A `law` is a
table [field, component]: each component moves to SLOPE * itself + OFFSET + STEP * a normal draw,
and with the probability JUMPS that step is JUMP_SIZE times as long. Coefficients that the form
forbids are drawn again. The first point has a law of its own, in which SLOPE is 0.
"""

import math

import numpy as np

from streamsmc.math.compiling import inline, kernel
from streamsmc.math.random import derive, generator

FORMS = ("walk", "stable", "parcor")
WALK, STABLE, PARCOR = range(3)
SLOPE, OFFSET, STEP, JUMPS, JUMP_SIZE = range(5)
_TRIES = 1000


@kernel
def move(law: np.ndarray, form: int, old: np.ndarray, new: np.ndarray, key: int) -> None:
    """Draw the control points `new` [component, particle] that follow `old`."""
    size, count = new.shape
    for c in range(size):
        slope, offset, step, own = law[SLOPE, c], law[OFFSET, c], law[STEP, c], derive(key, c, 0)
        jumps, long_step = law[JUMPS, c], step * law[JUMP_SIZE, c]
        source, target = old[c], new[c]
        if step == 0:
            for i in range(count):
                target[i] = slope * source[i] + offset
        elif jumps == 0:
            for i in range(count):
                target[i] = slope * source[i] + offset + step * generator(own, i).normal()
        else:
            for i in range(count):
                rng = generator(own, i)
                length = long_step if rng.uniform() < jumps else step
                target[i] = slope * source[i] + offset + length * rng.normal()
    if form == PARCOR:
        _redraw_parcor(law, old, new, derive(key, 0, 1))
    elif form == STABLE:
        _redraw_unstable(law, old, new, derive(key, 0, 1))


@kernel
def _redraw_parcor(law: np.ndarray, old: np.ndarray, new: np.ndarray, key: int) -> None:
    size, count = new.shape
    for c in range(size - 2):
        for i in range(count):
            if abs(new[c, i]) >= 1:
                rng, centre = generator(key, c * count + i), _centre(law, c, old[c, i])
                while abs(new[c, i]) >= 1:
                    new[c, i] = centre + law[STEP, c] * rng.normal()


@kernel
def _redraw_unstable(law: np.ndarray, old: np.ndarray, new: np.ndarray, key: int) -> None:
    order = len(new) - 2
    trial = np.empty((2, order))
    for i in range(new.shape[1]):
        rng = generator(key, i)
        for attempt in range(_TRIES + 1):
            for c in range(order):
                trial[0, c] = new[c, i]
            if _is_stable(trial):
                break
            for c in range(order):
                step = law[STEP, c] * rng.normal()
                new[c, i] = _centre(law, c, old[c, i]) + step if attempt < _TRIES else old[c, i]


@inline
def _is_stable(trial: np.ndarray) -> bool:
    """Whether the AR coefficients in `trial[0]` are stable. It overwrites both rows of `trial`."""
    for m in range(trial.shape[1] - 1, -1, -1):
        parcor = trial[0, m]
        if abs(parcor) >= 1:
            return False
        for j in range(m):
            trial[1, j] = (trial[0, j] + parcor * trial[0, m - 1 - j]) / (1 - parcor * parcor)
        for j in range(m):
            trial[0, j] = trial[1, j]
    return True


@inline
def _centre(law: np.ndarray, c: int, old: float) -> float:
    return law[SLOPE, c] * old + law[OFFSET, c]


@kernel
def add_log_density(
    law: np.ndarray, form: int, old: np.ndarray, new: np.ndarray, total: np.ndarray
) -> None:
    """Add each log f(new | old), up to a constant and to the stable form's normaliser."""
    size, count = new.shape
    for c in range(size):
        if law[STEP, c] == 0:  # a component without noise must match exactly
            for i in range(count):
                if abs(new[c, i] - _centre(law, c, old[c, i])) > 1e-6 * (1 + abs(new[c, i])):
                    total[i] = -np.inf
            continue
        scale, jumps, stretch = 0.5**0.5 / law[STEP, c], law[JUMPS, c], law[JUMP_SIZE, c]
        for i in range(count):
            centre = _centre(law, c, old[c, i])
            square = ((new[c, i] - centre) * scale) ** 2
            if jumps > 0:
                wide = square / stretch**2
                total[i] += math.log(jumps / stretch + (1 - jumps) * math.exp(wide - square)) - wide
            else:
                total[i] -= square
            if form == PARCOR and c < size - 2 and (1 - abs(centre)) * scale < 3:
                inside = math.erf((1 - centre) * scale) + math.erf((1 + centre) * scale)
                total[i] -= math.log(inside / 2)


@kernel
def add_stable_odds(
    law: np.ndarray, current: np.ndarray, proposed: np.ndarray, key: int, total: np.ndarray
) -> None:
    """Stand in for the ratio of the stable form's normalisers, which have no formula.

    The draws that a move rejects are made part of the state (Rao, Lin and Dunson, 2016), whose
    density then needs no normaliser. This draws them from `current`, and adds their log odds.
    """
    order = len(current) - 2
    trial = np.empty((2, order))
    for i in range(current.shape[1]):
        rng = generator(key, i)
        for _ in range(_TRIES):
            odds = 0.0
            for c in range(order):
                noise = rng.normal()
                trial[0, c] = _centre(law, c, current[c, i]) + law[STEP, c] * noise
                if law[STEP, c] > 0:
                    other = (trial[0, c] - _centre(law, c, proposed[c, i])) / law[STEP, c]
                    odds += (noise * noise - other * other) / 2
            if _is_stable(trial):
                break
            total[i] += odds
