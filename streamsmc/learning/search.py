"""A rough search for the parameters' sizes, so that the starting values hardly matter.

EM and gradients are local, and fail far from the answer: the filter collapses where a noise is far
too small, and a variance near zero is a plateau that takes them ages to cross. This looks along one
coordinate at a time, over many orders of magnitude, by the log-likelihood alone.
"""

from collections.abc import Callable

import numpy as np

from streamsmc.learning.series import Series

_READINGS, _SWEEPS = 1000, 8
_CURVED_RUNGS = np.array([0.7, 1.5, *np.arange(3, 46, 2.0)])
_STRAIGHT_RUNGS = 3e3 * 3.0 ** np.arange(28)  # in nudges


def search(whole: Series, report: Callable[[float], None]) -> np.ndarray:
    seen = ~np.isnan(whole.steps[:, -whole.compiled.outline.observation_size :]).all(axis=1)
    series = whole.head(int(np.searchsorted(seen.cumsum(), _READINGS)) + 1)
    point = _sweep(series, series.space.start, np.arange(len(series.space)), report)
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
            tolerance = 1 + 2 * series.noise(point)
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
        best, falls = tried[0.0], 0
        for offset in direction * rungs[np.abs(point[k] + direction * rungs) <= space.limit[k]]:
            best = max(best, look(offset))
            falls = falls + 1 if tried[offset] < best - 2 * tolerance else 0
            if falls == 2:
                break
        flat += [] if falls else [direction]
    for _ in range(2):
        if (vertex := _vertex(tried)) is not None:
            look(vertex)

    best = max(tried.values())
    good = [offset for offset, value in tried.items() if value >= best - tolerance]
    if len(flat) == 1 and space.curved[k]:
        # On a plateau, stand at its edge, where the parameter still has an effect.
        chosen = min(good, key=lambda offset: offset * flat[0])
    elif flat:
        chosen = min(good, key=abs)
    else:
        chosen = max(tried, key=tried.__getitem__)
    return moved(chosen), tried[0.0], tried[chosen]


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
