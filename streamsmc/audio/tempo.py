"""The tempo that the particles favour, and the chance that it is the one a listener would tap.

The particles soon agree, even on double or half the tempo, so their weight alone says little. A
multinomial logistic regression gives the odds of each way to be wrong. A way that the range of
tempos rules out is left out.
"""

import numpy as np

from streamsmc.audio.periodicity import Periodicity
from streamsmc.engines.variable_rate.filter import KnotFilter
from streamsmc.models.beat_strength import FRAME_RATE

TOLERANCE = 0.04
RIVALS = np.array([0.5, 2.0, 1.0])  # the true period over ours: twice as fast, half, or any other
_LAGS = np.array([1 / 4, 1 / 3, 1 / 2, 1, 3 / 2, 2, 3, 4])  # in periods

# Fitted by `training/beats.py`: a row for each of RIVALS, and a column for each of `cues`.
WEIGHTS = np.array(
    [
        [-1.76, 0.16, -0.65, 2.07, 0.05, 0.68, -1.03, -0.01, 1.29, -0.5, 0.33, 0.71],
        [0.61, 0.3, -2.7, -1.67, -0.65, -0.19, -2.31, 1.05, 0.99, -0.78, -0.11, -0.39],
        [2.23, 1.1, 0.68, -2.78, 5.19, -1.88, -1.42, -0.67, -0.26, -1.35, -0.86, -0.28],
    ]
)


def estimate(
    source: KnotFilter, periodicity: Periodicity, punches: np.ndarray
) -> tuple[float, float]:
    """Beats a minute, and the chance. `punches` are those of the last few seconds' frames."""
    log_periods, weights, model = source.cloud[0, 1], source.weights, source.model
    bins = ((log_periods - log_periods.min()) * (2 / TOLERANCE)).astype(np.intp)
    best = np.convolve(np.bincount(bins, weights), np.ones(4)).argmax()
    near = weights * ((best - 4 < bins) & (bins <= best))
    period = np.exp((near * log_periods).sum() / near.sum()).clip(model.shortest, model.longest)
    odds = np.exp(WEIGHTS @ cues(period, near.sum(), periodicity, punches))
    rivals = period * RIVALS
    allowed = (rivals > model.shortest * (1 - TOLERANCE)) & (
        rivals < model.longest * (1 + TOLERANCE)
    )
    return 60 / period, max(1 / (1 + odds @ allowed), 0.001)


def cues(period: float, weight: float, periodicity: Periodicity, punches: np.ndarray) -> np.ndarray:
    correlations = periodicity.correlations(period * _LAGS).clip(0) ** 0.5
    return np.r_[
        1.0,
        np.log(max(1 - weight, 0.01)),
        np.log(period / 0.5),
        correlations,
        off_beat_share(period, punches),
    ]


def off_beat_share(period: float, punches: np.ndarray) -> float:
    """How hard off-beats are struck beside beats, from 0 to 1. Onset strengths hide that."""
    punches = np.convolve(punches - punches.mean(), np.hanning(7), "valid")
    lags = (round(period * FRAME_RATE / parts) for parts in (2, 1))
    off, on = (max(punches[lag:] @ punches[:-lag] / (len(punches) - lag), 0) for lag in lags)
    return min(off / (on + 1e-30), 1.0)
