"""Whether a fit has really found the top, for each of its parameters.

Steps that have stopped prove nothing. EM's stop at once for a parameter that the states pin down,
such as a coefficient in a transition with next to no noise, and gradients are blind to a threshold.
So the log-likelihood itself is tried to either side, further and further, until it falls away.
A Newton step is tried too, as a ridge can rise although no single parameter can climb it.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.learning.series import Series
from streamsmc.learning.updates import Direct

_RUNGS = 30 * 4.0 ** np.arange(16)  # in nudges
_REPEATS = 4
_MOST_COORDINATES = 8  # for a Newton step by particles, whose cost grows as their square


class Verdict(NamedTuple):
    unmoved: tuple[str, ...]  # parameters that have no effect, or that would do better elsewhere
    better: np.ndarray | None  # a clearly likelier point, if one was found


def judge(series: Series, point: np.ndarray) -> Verdict:
    space, doubtful, rivals = series.space, [], []
    tolerance = 1 + 3 * np.nan_to_num(series.noise(point))
    for k, move in enumerate(np.diag(space.nudges(point))):
        height = series.log_likelihood(point)
        tried = [
            pair
            for side in (move, -move)
            for pair in _climb(series, point, side, height, tolerance)
        ]
        # One that is still at its start must show more of an effect than Monte Carlo noise could.
        least = tolerance if abs(point[k] - space.start[k]) <= move[k] else 1e-9 * abs(height)
        if not any(abs(rise) > least for rise, _ in tried):
            doubtful.append(k)
            continue
        rise, rival = max(tried, key=lambda pair: pair[0])
        if rise > tolerance and is_likelier(series, rival, point):
            doubtful.append(k)
            rivals.append((rise, rival))
    if not rivals and len(point) > 1 and (series.exact or len(point) <= _MOST_COORDINATES):
        _, rival = Direct(series, point)(point)
        if is_likelier(series, rival, point):
            doubtful += np.flatnonzero(np.abs(rival - point) > space.nudges(point)).tolist()
            rivals.append((0.0, rival))
    better = max(rivals, key=lambda pair: pair[0])[1] if rivals else None
    return Verdict(tuple(dict.fromkeys(space.owner(k) for k in doubtful)), better)


def _climb(
    series: Series, point: np.ndarray, nudge: np.ndarray, height: float, tolerance: float
) -> list[tuple[float, np.ndarray]]:
    """Rises of the log-likelihood in one direction, each with its point."""
    tried, best = [], 0.0
    for rung in _RUNGS:
        there = series.space.clip(point + rung * nudge)
        if not np.isfinite(rise := series.log_likelihood(there) - height):
            break
        tried.append((rise, there))
        best = max(best, rise)
        # Far down a plateau lie scales so small that rounding would pass for a good fit.
        if rise < best - tolerance or rung * np.abs(nudge[series.space.curved]).sum() > 3:
            break
    return tried


def is_likelier(series: Series, rival: np.ndarray, point: np.ndarray) -> bool:
    """With fresh random numbers, since the best of several noisy tries flatters itself."""
    gains = []
    for _ in range(_REPEATS):
        series.reseed()
        gains.append(series.log_likelihood(rival) - series.log_likelihood(point))
    return bool(np.mean(gains) > 0.5 + np.std(gains, ddof=1))
