"""Onset strength, a hundred frames a second, from audio or from a list of events.

Both sources give each frame a row of (strength, struck, tonality). The strength is in standard
deviations from its recent mean, or NaN where samples were lost. `struck` is 1 at a distinct onset.
The tonality is near 0 for noise and clatter, and 0.3 or more where notes are held.
"""

import numpy as np

from streamsmc.math.compiling import kernel
from streamsmc.models.beat_strength import FRAME_RATE

WINDOW = 0.046  # seconds of audio in a frame
STRENGTH, STRUCK, TONALITY = range(3)

_BANDS, _LOWEST, _HIGHEST = 64, 20.0, 8000.0  # evenly spaced in mels
_GROUPS = np.array([0, 3, 8, 16, 28, 44, _BANDS])  # each is standardised apart: bass to cymbals
_GROUP_WEIGHTS = np.array([1.0, 1.5, 1.0, 1.0, 1.0, 1.0])
# Plain windows, so that a loud song is quite forgotten a few seconds into a quiet one.
_LEVEL_FRAMES, _MEMORY_FRAMES = 250, 400
_QUIET = 3e-7  # a band's level in the rounding noise of 16-bit audio
_CONTRAST = 1.6  # of a distinct onset's flux to the mean; steady noise stays below it
_LEAST_FLUX = 0.05
_HELD_FRAMES, _NOTE_BANDS = 10, 44


class OnsetDetector:
    """Spectral flux in mel bands, at the audio's own rate.

    Frame k is made of the `WINDOW` that ends at (k + 1) / 100 s, and of the frames before it.
    """

    delay = 0.02  # from an onset to the end of the frame in which it is strongest

    def __init__(self, rate: int) -> None:
        self.rate, size = rate, round(WINDOW * rate)
        self._taper = np.hanning(size + 2)[1:-1] * 2 / (size + 1)
        self._fft_size = min(n << (-(-size // n) - 1).bit_length() for n in (2, 3, 5))
        mels = np.linspace(np.log1p(_LOWEST / 700), np.log1p(_HIGHEST / 700), _BANDS + 2)
        places = np.log1p(np.fft.rfftfreq(self._fft_size, 1 / rate) / 700)
        self._places = np.interp(places[places < mels[-1]], mels, np.arange(_BANDS + 2))
        self.state = {
            "recent": np.zeros(size),
            "samples": np.zeros(1, np.int64),
            "bands": np.zeros(_BANDS),
            "levels": np.zeros(_LEVEL_FRAMES),
            "fluxes": np.zeros((3, len(_GROUP_WEIGHTS))),
            "history": np.zeros((len(_GROUP_WEIGHTS) + 2, _MEMORY_FRAMES)),
            "peaks": np.zeros((_HELD_FRAMES + 1, _NOTE_BANDS)),
            "likeness": np.zeros(2),
            "heard": np.zeros(1, np.int64),
        }

    def extend(self, samples: np.ndarray) -> np.ndarray:
        """The frames that these samples complete."""
        recent, before = self.state["recent"], int(self.state["samples"][0])
        first, stop = (count * FRAME_RATE // self.rate for count in (before, before + len(samples)))
        ends = -(-np.arange(first + 1, stop + 1) * self.rate // FRAME_RATE) - before
        audio = np.concatenate([recent, np.where(np.abs(samples) < 1e12, samples, np.nan)])
        recent[:], self.state["samples"][0] = audio[-len(recent) :], before + len(samples)
        frames = np.zeros((len(ends), 3))
        if len(ends):
            pieces = np.lib.stride_tricks.sliding_window_view(audio, len(recent))[ends]
            spectra = np.fft.rfft(pieces * self._taper, self._fft_size)
            names = ("bands", "levels", "fluxes", "history", "peaks", "likeness", "heard")
            _flux(spectra, self._places, *(self.state[name] for name in names), frames)
        return frames


@kernel
def _flux(
    spectra: np.ndarray,
    places: np.ndarray,
    previous: np.ndarray,
    levels: np.ndarray,
    fluxes: np.ndarray,
    history: np.ndarray,
    peaks: np.ndarray,
    likeness: np.ndarray,
    heard: np.ndarray,
    frames: np.ndarray,
) -> None:
    """How much each band has risen since the frame before, with loud bands compressed."""
    bands, widths = np.empty(_BANDS + 2), np.empty(_BANDS + 2)
    for row in range(len(spectra)):
        for b in range(len(bands)):
            bands[b], widths[b] = 0.0, 1e-9
        for i in range(len(places)):
            b, share = int(places[i]), places[i] % 1
            magnitude = np.sqrt(spectra[row, i].real ** 2 + spectra[row, i].imag ** 2)
            bands[b], widths[b] = bands[b] + (1 - share) * magnitude, widths[b] + 1 - share
            bands[b + 1], widths[b + 1] = bands[b + 1] + share * magnitude, widths[b + 1] + share
        level = 0.0
        for b in range(_BANDS):
            bands[b] = bands[b + 1] / widths[b + 1]
            level += bands[b] / _BANDS
        if level != level:
            frames[row, STRENGTH] = np.nan
            continue
        count = heard[0]
        heard[0] += 1
        scale = 2 * (_remember(levels, count, level)[0] + _QUIET)
        strength = total = 0.0
        for group in range(len(_GROUP_WEIGHTS)):
            flux = 0.0
            for b in range(_GROUPS[group], _GROUPS[group + 1]):
                flux += max(np.log((scale + bands[b]) / (scale + previous[b])), 0.0)
                previous[b] = bands[b]
            # The first frames rise only because the window is filling.
            fluxes[count % 3, group] = flux if count > WINDOW * FRAME_RATE else 0.0
            flux = (fluxes[0, group] + fluxes[1, group] + fluxes[2, group]) / 4
            flux += fluxes[(count + 2) % 3, group] / 4
            strength += _GROUP_WEIGHTS[group] * _standardize(history[group], count, flux)
            total += flux
        frames[row, STRENGTH] = _standardize(history[-2], count, strength)
        usual = _remember(history[-1], count, total)[0]
        frames[row, STRUCK] = total > _CONTRAST * usual + _LEAST_FLUX
        frames[row, TONALITY] = _tonality(bands, count, peaks, likeness)


@kernel
def _tonality(bands: np.ndarray, count: int, peaks: np.ndarray, likeness: np.ndarray) -> float:
    """How the spectrum's peaks correlate with those of a moment ago, leaving out any that stay."""
    earlier, usual = peaks[count % _HELD_FRAMES], peaks[_HELD_FRAMES]
    likeness[0], likeness[1] = 0.998 * likeness[0], 0.998 * likeness[1]
    for b in range(2, _NOTE_BANDS):
        around = (bands[b] + _QUIET) * (bands[b + 2] + _QUIET)
        peak = np.log((bands[b + 1] + _QUIET) ** 2 / around)
        usual[b] += (peak - usual[b]) / min(count + 1, 200)
        peak -= usual[b]
        likeness[0] += peak * earlier[b]
        likeness[1] += peak * peak
        earlier[b] = peak
    return likeness[0] / (likeness[1] + 100.0)


@kernel
def _remember(ring: np.ndarray, count: int, value: float) -> tuple[float, float]:
    """Add the value that follows `count` others. Returns the mean and std of those held."""
    ring[count % len(ring)] = value
    held, mean, square = min(count + 1, len(ring)), 0.0, 0.0
    for i in range(held):
        mean += ring[i]
        square += ring[i] * ring[i]
    return mean / held, np.sqrt(max(square / held - (mean / held) ** 2, 0.0))


@kernel
def _standardize(ring: np.ndarray, count: int, value: float) -> float:
    mean, std = _remember(ring, count, value)
    return (value - mean) / (std + 1e-4)


class EventFrames:
    """Each event is spread over a few frames, so that the notes of a chord add up."""

    delay = 0.045
    _BELL = np.hanning(11)[1:-1]

    def __init__(self) -> None:
        self.state: dict[str, np.ndarray] = {
            "coming": np.zeros((len(self._BELL), 3)),  # what is known of the next frames
            "history": np.zeros(_MEMORY_FRAMES),
            "count": np.zeros(1, np.int64),
        }

    def add(self, weight: float) -> None:
        """An event in the frame that is under way."""
        self.state["coming"][:, STRENGTH] += weight * self._BELL
        self.state["coming"][len(self._BELL) // 2, STRUCK] = 1.0

    def advance(self, stop: int) -> np.ndarray:
        """The frames from that one up to frame `stop`."""
        coming, count = self.state["coming"], int(self.state["count"][0])
        frames, coming[:] = np.split(
            np.vstack([coming, np.zeros((stop - count, 3))]), [stop - count]
        )
        self.state["count"][0] = stop
        _compress(frames, self.state["history"], count)
        return frames


@kernel
def _compress(frames: np.ndarray, history: np.ndarray, count: int) -> None:
    for row in range(len(frames)):
        frames[row, STRENGTH] = _standardize(history, count + row, frames[row, STRENGTH] ** 0.75)
