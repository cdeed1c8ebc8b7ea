"""Summaries of angles. `circles` has each component's full turn, or 0, and then its least value."""

import numpy as np

from streamsmc.core.engine import LOWER, MEAN, STD, UPPER
from streamsmc.core.summaries import summarize
from streamsmc.math import atan2, cos, pi, sin
from streamsmc.math.compiling import kernel


@kernel
def summarize_angles(
    states: np.ndarray, weights: np.ndarray, tail: float, circles: np.ndarray, out: np.ndarray
) -> None:
    """As `summarize`. An angle has its circular mean, and differences from it go the short way.

    So its band is one arc, whose ends may lie outside the range.
    """
    offsets, centres = states.copy(), np.zeros(len(states))
    for k in range(len(states)):
        turn, least, values = circles[0, k], circles[1, k], offsets[k]
        if turn:
            north = east = 0.0
            for i in range(len(weights)):
                angle = values[i] * (2 * pi / turn) if weights[i] > 0 else 0.0
                north, east = north + weights[i] * cos(angle), east + weights[i] * sin(angle)
            centre = centres[k] = least + (atan2(east, north) * turn / (2 * pi) - least) % turn
            for i in range(len(weights)):
                values[i] -= centre + turn * np.rint((values[i] - centre) / turn)
    summarize(offsets, weights, tail, out)
    for k in range(len(states)):
        if circles[0, k]:
            out[MEAN, k], out[STD, k] = centres[k], np.hypot(out[STD, k], out[MEAN, k])
            out[LOWER, k], out[UPPER, k] = out[LOWER, k] + centres[k], out[UPPER, k] + centres[k]


def whole_turns(differences: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """What to take from each difference, for it to go the short way round."""
    return turns * np.rint(differences / np.where(turns, turns, np.inf))


def fold(summaries: np.ndarray, circles: np.ndarray) -> None:
    """Move each angle's mean into its range, and its band with it."""
    turns, least = circles
    if turns.any() and len(summaries):
        shifts = whole_turns(summaries[:, MEAN] - (least + turns / 2), turns)
        summaries[:, [MEAN, LOWER, UPPER]] -= shifts[:, None]
