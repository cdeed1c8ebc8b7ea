"""A list of knots, from the chance of one at each step."""

from typing import NamedTuple

import numpy as np

from streamsmc.filtering.estimates import Estimates


class Knots(NamedTuple):
    """For each knot: the mean and std of its time, and the probability that it is there."""

    time: np.ndarray
    std: np.ndarray
    probability: np.ndarray


def find_knots(estimates: Estimates, *, within: int = 9, probability: float = 0.5) -> Knots:
    """The knots of a variable-rate model that can be placed `within` so many readings.

    A knot's `probability` is the expected number in that span, up to 1.
    """
    if "knot" not in estimates.names:
        raise ValueError("estimates has no component 'knot'; it must be of a variable-rate model")
    if within < 1:
        raise ValueError(f"within is {within}; it must be 1 or more")
    if not 0 < probability <= 1:
        raise ValueError(f"probability is {probability}; it must be above 0 and at most 1")
    chances = estimates.mean[:, estimates.names.index("knot")].copy()
    widths = np.diff(estimates.time, prepend=estimates.time[:1])
    middles = estimates.time - widths / 2  # a knot is somewhere between two readings
    found, spans = [], np.convolve(np.append(chances, 0), np.ones(within))
    for end in np.argsort(-spans, kind="stable"):
        if spans[end] < probability:
            break
        span = slice(max(end + 1 - within, 0), end + 1)
        if (total := chances[span].sum()) >= probability:
            time = chances[span] @ middles[span] / total
            spread = chances[span] @ ((middles[span] - time) ** 2 + widths[span] ** 2 / 12)
            found.append((time, np.sqrt(spread / total), min(total, 1.0)))
            chances[span] = 0.0
    return Knots(*np.reshape(sorted(found), (-1, 3)).T)
