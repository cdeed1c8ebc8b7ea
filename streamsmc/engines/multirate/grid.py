"""Interpolation between control points.

The steps are cut into segments of `every`. Within segment s, the parameters are a weighted mean of
points s to s + span - 1, so a filter draws one new point a segment. The spline is the cubic
B-spline, whose weights are never negative: it keeps within any convex set that holds the points.
"""

import numpy as np

INTERPOLATIONS = ("hold", "linear", "spline")


def control_weights(every: int, interpolation: str) -> np.ndarray:
    """The weights [step in the segment, control point], taken at the middle of each step."""
    if not isinstance(every, int | np.integer) or every < 1:
        raise ValueError(f"every is {every!r}; it must be a whole number, 1 or more")
    if interpolation not in INTERPOLATIONS:
        choices = ", ".join(INTERPOLATIONS)
        raise ValueError(f"interpolation is {interpolation!r}; it must be one of {choices}")
    gone = (np.arange(every) + 0.5) / every
    left = 1 - gone
    if interpolation == "hold":
        return np.ones((every, 1))
    if interpolation == "linear":
        return np.stack([left, gone], axis=1)
    inner = [4 - 6 * u**2 + 3 * u**3 for u in (gone, left)]
    return np.stack([left**3, *inner, gone**3], axis=1) / 6


def interpolate(controls: np.ndarray, weights: np.ndarray, first: int, stop: int) -> np.ndarray:
    """The parameters at steps `first` to `stop - 1`, from control points along the first axis."""
    segments, phases = np.divmod(np.arange(first, stop), len(weights))
    around = controls[segments[:, None] + np.arange(weights.shape[1])]
    return np.einsum("tk,tk...->t...", weights[phases], around)
