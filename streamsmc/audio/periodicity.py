"""The support that the recent onsets give each beat period, from their running autocorrelation."""

import numpy as np

from streamsmc.math.compiling import kernel
from streamsmc.models.beat_strength import FRAME_RATE, PERIODS

# A beat's period shows at these multiples too: its subdivision, and half a bar or a whole one.
_MULTIPLES = np.array([0.5, 1.0, 2.0, 4.0])
_DECAY = 1 - 1 / (5.0 * FRAME_RATE)
_FAINT = 50.0  # is added to the variance, so that the support fades in silence
_FIRST = PERIODS[0]


class Periodicity:
    """`subdivision` is the weight of onsets half way between beats."""

    def __init__(self, subdivision: float) -> None:
        self._weights = np.array([subdivision, 1.0, 0.7, 0.5])
        size = 4 * PERIODS[-1] + 2
        self.state = {"recent": np.zeros(size), "products": np.zeros(size)}

    def extend(self, strengths: np.ndarray) -> np.ndarray:
        """An array [frame, period]."""
        support = np.empty((len(strengths), len(PERIODS)))
        recent, products = self.state["recent"], self.state["products"]
        _correlate(np.nan_to_num(strengths), self._weights, recent, products, support)
        return support

    def correlations(self, seconds: np.ndarray) -> np.ndarray:
        """The autocorrelation at these lags, each as the highest within a frame and a half."""
        products = self.state["products"]
        near = np.rint(seconds * FRAME_RATE).astype(int)[:, None] + np.arange(-1, 2)
        return products.take(near, mode="clip").max(axis=1) / (products[0] + _FAINT)


@kernel
def _correlate(
    strengths: np.ndarray,
    weights: np.ndarray,
    recent: np.ndarray,
    products: np.ndarray,
    support: np.ndarray,
) -> None:
    for row in range(len(strengths)):
        for lag in range(len(recent) - 1, 0, -1):
            recent[lag] = recent[lag - 1]
        recent[0] = strengths[row]
        for lag in range(len(recent)):
            products[lag] = _DECAY * products[lag] + strengths[row] * recent[lag]
        for p in range(support.shape[1]):
            total = 0.0
            for m in range(len(_MULTIPLES)):
                place = (_FIRST + p) * _MULTIPLES[m]
                below = products[int(place)]
                total += weights[m] * (below + place % 1 * (products[int(place) + 1] - below))
            support[row, p] = total / (products[0] + _FAINT)
