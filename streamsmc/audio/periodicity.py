"""The support that the recent onsets give each beat period, from their running autocorrelation."""

import numpy as np

from streamsmc.math.compiling import kernel
from streamsmc.models.beat_strength import FRAME_RATE, PERIODS

_MULTIPLES = np.array([1 / 3, 1 / 2, 2 / 3, 1.0, 2.0, 3.0, 4.0])  # of a period
_DECAY = 1 - 1 / (5.0 * FRAME_RATE)
_FAINT = 50.0  # is added to the variance, so that the support fades in silence
_FIRST = PERIODS[0]


class Periodicity:
    """A period is supported at its own lag, at its subdivision and at its bar.

    The subdivision is in two or three and the bar in four or three, whichever fits better.
    `subdivision` is the weight of onsets between beats.
    """

    def __init__(self, subdivision: float) -> None:
        self._subdivision = subdivision
        size = 4 * PERIODS[-1] + 2
        self.state = {"recent": np.zeros(size), "products": np.zeros(size)}

    def extend(self, strengths: np.ndarray) -> np.ndarray:
        """An array [frame, period]."""
        support = np.empty((len(strengths), len(PERIODS)))
        recent, products = self.state["recent"], self.state["products"]
        _correlate(np.nan_to_num(strengths), self._subdivision, recent, products, support)
        return support

    def correlations(self, seconds: np.ndarray) -> np.ndarray:
        """The autocorrelation at these lags, each as the highest within a frame and a half."""
        products = self.state["products"]
        near = np.rint(seconds * FRAME_RATE).astype(int)[:, None] + np.arange(-1, 2)
        return products.take(near, mode="clip").max(axis=1) / (products[0] + _FAINT)


@kernel
def _correlate(
    strengths: np.ndarray,
    subdivision: float,
    recent: np.ndarray,
    products: np.ndarray,
    support: np.ndarray,
) -> None:
    at = np.empty(len(_MULTIPLES))
    for row in range(len(strengths)):
        for lag in range(len(recent) - 1, 0, -1):
            recent[lag] = recent[lag - 1]
        recent[0] = strengths[row]
        for lag in range(len(recent)):
            products[lag] = _DECAY * products[lag] + strengths[row] * recent[lag]
        for p in range(support.shape[1]):
            for m in range(len(_MULTIPLES)):
                place = (_FIRST + p) * _MULTIPLES[m]
                below = products[int(place)]
                at[m] = below + place % 1 * (products[int(place) + 1] - below)
            between, bar = (
                max(at[1], (at[0] + at[2]) / 2),
                max(0.7 * at[4] + 0.5 * at[6], 1.2 * at[5]),
            )
            total = subdivision * between + at[3] + bar
            support[row, p] = total / (products[0] + _FAINT)
