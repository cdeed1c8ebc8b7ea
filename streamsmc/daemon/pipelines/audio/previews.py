"""Sound as the live page draws it: a row of numbers for every 20 ms or so, led by its time."""

import numpy as np

_SECONDS = 0.02
_BANDS = 96
_HIGHEST = 8000  # Hz. Speech has little above this.


def loudness(samples: np.ndarray, rate: int, end: float) -> np.ndarray:
    """Rows of time and decibels, for samples [sample, channel] that end at the time `end`."""
    times, parts = _cut(samples, rate, end)
    return np.column_stack([times, _decibels((parts**2).mean(axis=1))])


def periodogram(samples: np.ndarray, rate: int, end: float) -> np.ndarray:
    """The same samples, as the rows of `spectra`."""
    times, parts = _cut(samples, rate, end)
    window = np.hanning(parts.shape[1] + 2)[1:-1]
    densities = np.abs(np.fft.rfft(parts * window)) ** 2 * 2 / (rate * window @ window)
    return spectra(times, np.fft.rfftfreq(len(window), 1 / rate), densities, rate)


def spectra(
    times: np.ndarray, frequencies: np.ndarray, densities: np.ndarray, rate: int
) -> np.ndarray:
    """Rows of time, the top of the highest band in Hz, and whole decibels in equal bands from 0."""
    top = min(rate / 2, _HIGHEST)
    centres = (np.arange(_BANDS) + 0.5) * top / _BANDS
    bands = np.reshape([np.interp(centres, frequencies, row) for row in densities], (-1, _BANDS))
    return np.column_stack([times, np.full(len(times), top), _decibels(bands).round()])


def _cut(samples: np.ndarray, rate: int, end: float) -> tuple[np.ndarray, np.ndarray]:
    """Equal parts of the channels' mean, and the time of the middle of each."""
    count = max(round(len(samples) / rate / _SECONDS), 1)
    size = len(samples) // count
    mono = np.nan_to_num(samples[len(samples) - count * size :]).mean(axis=1)
    return end - (np.arange(count)[::-1] + 0.5) * size / rate, mono.reshape(count, size)


def _decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(power + 1e-16)
