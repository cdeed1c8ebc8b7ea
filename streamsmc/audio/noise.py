"""The noise in each band, as its mean power while that is near its recent minimum.

This is recursive averaging controlled by minima, after Cohen and Berdugo (2002). It takes any
sound that holds steady for longer than its window as noise. Times are in hops of about 24 ms.
"""

import numpy as np

_WINDOW = 64  # over which the minimum is taken
_MEMORY = 48  # of the mean
_SMOOTHING = 0.4
_QUIET = 3.0  # times the minimum
_STEADY = 3.5  # times the mean, or that much less
_TRUST_HOPS, _TRUST_STEADY_HOPS = 14, 1.5


class NoiseTracker:
    def __init__(self, bands: int) -> None:
        self.recent = np.full((_WINDOW, bands), np.inf)
        self.smoothed, self.mean, self.evidence = np.zeros((3, bands))
        self.hops, self.steady_hops, self.trust = np.zeros(()), np.zeros(()), np.zeros(())

    def update(self, power: np.ndarray) -> None:
        """Take in the mean power of each band over one hop."""
        self.hops += 1
        hops, padded = int(self.hops), np.concatenate([power[:1], power, power[-1:]])
        around = (padded[:-2] + padded[1:-1] + padded[2:]) / 3
        self.smoothed += (around - self.smoothed) * max(1 - _SMOOTHING, 1 / hops)
        np.minimum(self.smoothed, 1e3 * around, out=self.smoothed)  # forgets a click at once
        if hops <= 3:  # these have had too little smoothing to stand as minima for long
            self.recent[:] = np.inf
        self.recent[hops % _WINDOW] = self.smoothed
        if hops < _WINDOW:
            steady = (around < _STEADY * self.mean) & (self.mean < _STEADY * around)
            self.steady_hops[...] = (self.steady_hops + 1) * (steady.mean() > 0.9)
            self.trust[...] = max(self.trust, self.steady_hops / _TRUST_STEADY_HOPS)

        floor = self.recent.min(axis=0)
        limit = _QUIET * floor
        quiet = (self.smoothed <= limit) & (around <= 1.5 * limit)
        self.evidence[(self.mean > limit) | (self.mean < floor / 2)] *= 0.5
        np.minimum(self.evidence + quiet, _MEMORY, out=self.evidence)
        self.mean += quiet * (power - self.mean) / np.maximum(self.evidence, 1)
        np.minimum(self.mean, 1.5 * limit, out=self.mean)

    @property
    def variance(self) -> np.ndarray:
        """A stream may open in mid-word, so colour is believed only with time, or after a pause."""
        trust = max(float(self.trust), float(self.hops) / _TRUST_HOPS)
        if trust > 4:
            return self.mean
        return np.minimum(self.mean, 1.5 * np.median(self.mean) * np.exp(trust**2))
