"""An orthonormal bank of equal bands: the modified discrete cosine transform, with a sine window.

Band k is the signal through a filter centred on (k + 1/2) / bands of the Nyquist frequency, kept
once in `bands` samples. White noise stays white, at the same level, and bands are independent.
"""

import numpy as np


class FilterBank:
    """Synthesis undoes analysis exactly, `bands` samples later (Princen and Bradley, 1986)."""

    def __init__(self, bands: int) -> None:
        self.bands = bands
        taps, centres = np.arange(2 * bands), np.arange(bands) + 0.5
        window = np.sqrt(2 / bands) * np.sin(np.pi * (taps + 0.5) / (2 * bands))
        self._before = window * np.exp(-0.5j * np.pi * taps / bands)
        self._after = np.exp(-1j * np.pi * centres * (bands + 1) / (2 * bands))
        self._shares = window**2 / np.sum(window**2)
        self.earlier, self.overlap = np.zeros(bands), np.zeros(bands)

    def analyse(self, samples: np.ndarray) -> np.ndarray:
        """Values [band, step] of a multiple of `bands` samples; NaN where most are missing."""
        rows = np.concatenate([self.earlier, samples]).reshape(-1, self.bands)
        self.earlier[:] = rows[-1]
        frames = np.concatenate([rows[:-1], rows[1:]], axis=1)
        missing = np.isnan(frames)
        frames[missing] = 0
        values = (np.fft.fft(frames * self._before)[:, : self.bands] * self._after).real
        values[missing @ self._shares > 0.6] = np.nan
        return values.T

    def synthesise(self, values: np.ndarray) -> np.ndarray:
        frames = (np.fft.fft(values.T * self._after, 2 * self.bands) * self._before).real
        rows = frames[:, : self.bands] + np.vstack([self.overlap, frames[:-1, self.bands :]])
        self.overlap[:] = frames[-1, self.bands :]
        return rows.ravel()
