"""A rough search for the parameters' sizes, so that the starting values hardly matter.

EM and gradients are local, and fail far from the answer: the filter collapses where a noise is far
too small, and a variance near zero is a plateau that takes them ages to cross. This looks along one
coordinate at a time, over many orders of magnitude, by the log-likelihood alone.
"""

from collections.abc import Callable

import numpy as np

from streamsmc.learning.series import Series

_READINGS, _SWEEPS = 1000, 8
_PLATEAU = 8  # rungs
_CURVED_RUNGS = np.array([0.7, 1.5, *np.arange(3, 46, 2.0)])
_STRAIGHT_RUNGS = 3e3 * 3.0 ** np.arange(28)  # in nudges


def search(
    whole: Series, point: np.ndarray, report: Callable[[float], None] = lambda _: None
) -> np.ndarray:
    seen = ~np.isnan(whole.steps[:, -whole.observation_size :]).all(axis=1)
    series = whole.head(int(np.searchsorted(seen.cumsum(), _READINGS)) + 1)
    point = _sweep(series, point, np.arange(len(point)), report)
    # A coefficient near its bound is often a lesser peak, which no single move can leave.
    if (odds := series.space.odds).any():
        other = _sweep(series, np.where(odds, 0.0, point), np.flatnonzero(~odds), report)
        other = _sweep(series, other, np.arange(len(point)), report)
        return max(point, other, key=whole.log_likelihood)
    return point


def _sweep(
    series: Series, point: np.ndarray, axes: np.ndarray, report: Callable[[float], None]
) -> np.ndarray:
    for _ in range(_SWEEPS):
        settled = True
        for k in axes:
            tolerance = 1 + 2 * np.nan_to_num(series.noise(point))
            point, before, after = _along(series, point, k, tolerance)
            settled &= abs(after - before) < 2 * tolerance and tolerance < 50
            report(after)
        if settled:
            break
    return point


def _along(
    series: Series, point: np.ndarray, k: int, tolerance: float
) -> tuple[np.ndarray, float, float]:
    """A good point on one axis, and the log-likelihood before and after the move."""

    def moved(offset: float) -> np.ndarray:
        return point + offset * (np.arange(len(point)) == k)

    def look(offset: float) -> float:
        tried[offset] = series.log_likelihood(moved(offset))
        return tried[offset]

    space, tried = series.space, dict[float, float]()
    rungs = _CURVED_RUNGS if space.curved[k] else _STRAIGHT_RUNGS * space.nudges(point)[k]
    look(0.0)
    flat = []  # the directions in which it never falls away
    for direction in (1, -1):
        best, falls, level = tried[0.0], 0, 0
        for offset in direction * rungs[np.abs(point[k] + direction * rungs) <= space.limit[k]]:
            level = level + 1 if abs(look(offset) - best) < 2 * tolerance else 0
            best = max(best, tried[offset])
            falls = falls + 1 if tried[offset] < best - 2 * tolerance else 0
            # Further down a plateau lie scales so small that rounding would pass for a good fit.
            if falls == 2 or (level == _PLATEAU and direction < 0 and space.curved[k]):
                break
        flat += [] if falls else [direction]
    if len(flat) == 1 and space.curved[k]:  # a low peak may hide just before the fall
        for _ in range(3):
            edge = _edge(tried, tolerance, flat[0])
            if beyond := [offset for offset in tried if (offset - edge) * flat[0] < 0]:
                look((edge + max(beyond, key=lambda offset: offset * flat[0])) / 2)
    for _ in range(2):
        if (vertex := _vertex(tried)) is not None:
            look(vertex)

    if len(flat) == 1 and space.curved[k]:
        # On a plateau, stand at its edge, where the parameter still has an effect.
        chosen = _edge(tried, tolerance, flat[0])
    elif flat:
        chosen = min(_good(tried, tolerance), key=abs)
    else:
        chosen = max(tried, key=tried.__getitem__)
    return moved(chosen), tried[0.0], tried[chosen]


def _good(tried: dict[float, float], tolerance: float) -> list[float]:
    best = max(tried.values())
    return [offset for offset, value in tried.items() if value >= best - tolerance]


def _edge(tried: dict[float, float], tolerance: float, flat: int) -> float:
    return min(_good(tried, tolerance), key=lambda offset: offset * flat)


def _vertex(tried: dict[float, float]) -> float | None:
    """The top of the parabola through the best offset and its neighbours."""
    offsets = sorted(tried)
    at = int(np.argmax([tried[offset] for offset in offsets]))
    if not 0 < at < len(offsets) - 1:
        return None
    left, middle, right = offsets[at - 1 : at + 2]
    rise = (tried[middle] - tried[left]) / (middle - left)
    fall = (tried[middle] - tried[right]) / (right - middle)
    if not 0 < rise + fall < np.inf:
        return None
    return (left + middle) / 2 + (right - left) / 2 * rise / (rise + fall)
