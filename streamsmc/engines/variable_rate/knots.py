"""A list of knots, from the chance of one at each step."""

from typing import NamedTuple

import numpy as np

from streamsmc.core.estimates import Estimates

_LEVELS = (0.16, 0.5, 0.84)


class Knots(NamedTuple):
    """Each knot's median time, half of its central 68% interval, and the chance that it exists."""

    time: np.ndarray
    std: np.ndarray
    probability: np.ndarray


def find_knots(estimates: Estimates, *, within: int = 9, probability: float = 0.5) -> Knots:
    """The knots of a variable-rate model that can be placed `within` so many readings.

    A knot's `probability` is the expected number in that span, up to 1. Only those with at least
    the `probability` given are listed.
    """
    if "knot" not in estimates.names:
        raise ValueError("estimates has no component 'knot'; it must be of a variable-rate model")
    if within < 1:
        raise ValueError(f"within is {within}; it must be 1 or more")
    if not 0 < probability <= 1:
        raise ValueError(f"probability is {probability}; it must be above 0 and at most 1")
    chances = estimates.mean[:, estimates.names.index("knot")].copy()
    edges = np.append(estimates.time[:1], estimates.time)  # a knot is between two readings
    found, spans = [], np.convolve(np.append(chances, 0), np.ones(within))
    for end in np.argsort(-spans, kind="stable"):
        if spans[end] < probability:
            break
        span = slice(max(end + 1 - within, 0), end + 1)
        if (total := chances[span].sum()) >= probability:
            reached = np.cumsum(np.append(0.0, chances[span])) / total
            low, time, high = np.interp(_LEVELS, reached, edges[span.start : span.stop + 1])
            found.append((time, (high - low) / 2, min(total, 1.0)))
            chances[span] = 0.0
    return Knots(*np.reshape(sorted(found), (-1, 3)).T)
