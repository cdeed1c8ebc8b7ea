"""Onset strength, a hundred frames a second, from audio or from a list of events.

Both sources give each frame a row, with these columns:

- STRENGTH, in standard deviations from its recent mean, or NaN where samples were lost;
- STRUCK, which is 1 at a distinct onset;
- TONALITY, near 0 for noise and clatter, and 0.3 or more where notes are held;
- FRESH, which is 1 where music begins after a pause, and the source has forgotten its past;
- PUNCH, the onset's size on a scale that does not adapt;
- REGISTERS, the strength in the bass, the middle and the treble;
- CHROMA, how much each of the twelve pitch classes sounds.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.math.compiling import kernel
from streamsmc.models.beat_strength import FRAME_RATE

WINDOW = 0.046  # seconds of audio in a frame
STRENGTH, STRUCK, TONALITY, FRESH, PUNCH, REGISTERS = range(6)
CHROMA = REGISTERS + 3
COLUMNS = CHROMA + 12
PAUSE = 1.5  # seconds of quiet, which is longer than the slowest beat

_BANDS, _LOWEST, _HIGHEST = 64, 20.0, 8000.0  # evenly spaced in mels
_GROUPS = np.array([0, 3, 8, 16, 28, 44, _BANDS])  # each is standardised apart: bass to cymbals
_GROUP_WEIGHTS = np.array([2.0, 2.0, 1.0, 1.0, 0.7, 1.3])
_PUNCH_WEIGHT = 4.0
_CARRIED = 1 / 3  # of a frame's strength into the next, since players are not exact
# Plain windows, so that a loud song is quite forgotten a few seconds into a quiet one.
_LEVEL_FRAMES, _MEMORY_FRAMES = 250, 400
_PAUSE_FRAMES, _ATTACK_FRAMES = round(PAUSE * FRAME_RATE), 20
_STEADY = 1.6  # the loudest frame of a steady noise, over its mean
_ENTRANCE, _SUDDEN_ENTRANCE = 2.2, 8.0  # the rise that starts a piece: from steady noise, from any
_PITCHED = (100.0, 2100.0)  # Hz
_QUIET = 3e-7  # a band's level in the rounding noise of 16-bit audio
_CONTRAST = 1.6  # of a distinct onset's flux to the mean; steady noise stays below it
_LEAST_FLUX = 0.05
_HELD_FRAMES, _NOTE_BANDS = 10, 44


class _Memory(NamedTuple):
    bands: np.ndarray  # of the last two frames
    colour: np.ndarray  # each band's usual share of the level
    levels: np.ndarray
    fluxes: np.ndarray
    strength: np.ndarray  # of the last frame, before it was standardised
    history: np.ndarray  # of each group, and of the punch, the strength and the plain flux
    peaks: np.ndarray
    likeness: np.ndarray
    heard: np.ndarray  # frames since the start or the last pause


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
        hertz = np.fft.rfftfreq(self._fft_size, 1 / rate)
        places = np.log1p(hertz / 700)
        self._places = np.interp(places[places < mels[-1]], mels, np.arange(_BANDS + 2))
        hertz = hertz[:-3][hertz[:-3] < _PITCHED[1]]
        self._pitches = np.where(hertz > _PITCHED[0], 12 * np.log2(hertz.clip(1) / 440) % 12, -1)
        self._memory = _Memory(
            bands=np.zeros((2, _BANDS)),
            colour=np.ones(_BANDS),
            levels=np.zeros(_LEVEL_FRAMES),
            fluxes=np.zeros(3),
            strength=np.zeros(1),
            history=np.zeros((len(_GROUP_WEIGHTS) + 3, _MEMORY_FRAMES)),
            peaks=np.zeros((_HELD_FRAMES + 1, _NOTE_BANDS)),
            likeness=np.zeros(2),
            heard=np.zeros(1, np.int64),
        )
        self.state = {"recent": np.zeros(size), "samples": np.zeros(1, np.int64)}
        self.state |= self._memory._asdict()

    def extend(self, samples: np.ndarray) -> np.ndarray:
        """The frames that these samples complete."""
        recent, before = self.state["recent"], int(self.state["samples"][0])
        first, stop = (count * FRAME_RATE // self.rate for count in (before, before + len(samples)))
        ends = -(-np.arange(first + 1, stop + 1) * self.rate // FRAME_RATE) - before
        audio = np.concatenate([recent, np.where(np.abs(samples) < 1e12, samples, np.nan)])
        recent[:], self.state["samples"][0] = audio[-len(recent) :], before + len(samples)
        frames = np.zeros((len(ends), COLUMNS))
        if len(ends):
            pieces = np.lib.stride_tricks.sliding_window_view(audio, len(recent))[ends]
            spectra = np.fft.rfft(pieces * self._taper, self._fft_size)
            _describe(spectra, self._places, self._pitches, self._memory, frames)
        return frames

    def upgraded(self, old: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """From version 1, whose flux was not whitened. Its history is renewed within 4 s."""
        bands, fluxes = np.array([old["bands"]] * 2), old["fluxes"].sum(axis=1)
        history = np.insert(old["history"], len(_GROUP_WEIGHTS), 0.0, axis=0)
        added = {"colour": np.ones(_BANDS), "strength": np.zeros(1)}
        return old | added | {"bands": bands, "fluxes": fluxes, "history": history}


@kernel
def _describe(
    spectra: np.ndarray,
    places: np.ndarray,
    pitches: np.ndarray,
    memory: _Memory,
    frames: np.ndarray,
) -> None:
    bands, widths = np.empty(_BANDS + 2), np.empty(_BANDS + 2)
    magnitudes = np.zeros(len(places))
    for row in range(len(spectra)):
        for b in range(len(bands)):
            bands[b], widths[b] = 0.0, 1e-9
        for i in range(len(places)):
            b, share = int(places[i]), places[i] % 1
            magnitude = magnitudes[i] = np.sqrt(
                spectra[row, i].real ** 2 + spectra[row, i].imag ** 2
            )
            bands[b], widths[b] = bands[b] + (1 - share) * magnitude, widths[b] + 1 - share
            bands[b + 1], widths[b + 1] = bands[b + 1] + share * magnitude, widths[b + 1] + share
        level = 0.0
        for b in range(_BANDS):
            bands[b] = bands[b + 1] / widths[b + 1]
            level += bands[b] / _BANDS
        if level != level:
            frames[row, STRENGTH] = np.nan
            continue
        if _after_pause(level, memory):
            frames[row, FRESH], memory.heard[0] = 1.0, 0
            memory.likeness[0] = memory.likeness[1] = 0.0
        _flux(bands, level, memory, frames[row])
        frames[row, TONALITY] = _tonality(bands, memory.heard[0], memory.peaks, memory.likeness)
        _chroma(magnitudes, pitches, frames[row])
        memory.heard[0] += 1


@kernel
def _after_pause(level: float, memory: _Memory) -> bool:
    """Whether this level stands far above a pause, which may be silence or noise.

    A slight rise needs a longer and steady pause, or a loud beat after a held chord would pass.
    """
    count = memory.heard[0]
    if count < _PAUSE_FRAMES:
        return False
    span = min(count, _LEVEL_FRAMES) - _ATTACK_FRAMES
    lately = loudest = mean = _QUIET
    for back in range(_ATTACK_FRAMES, _ATTACK_FRAMES + span):
        earlier = memory.levels[(count - back) % _LEVEL_FRAMES]
        loudest, mean = max(loudest, earlier), mean + earlier / span
        lately = loudest if back < _PAUSE_FRAMES else lately
    steady = loudest < _STEADY * mean
    return level > lately * (_ENTRANCE if steady else _SUDDEN_ENTRANCE)


@kernel
def _flux(bands: np.ndarray, level: float, memory: _Memory, frame: np.ndarray) -> None:
    """How much the bands have risen, with loud ones compressed.

    For the strength, each band is measured against its own usual level, so that soft notes count
    and equalisation matters little. That makes a light off-beat as strong as a heavy beat, so the
    punch is added. For STRUCK the bands are as they come, or noise in empty ones would count.
    """
    count, history, fluxes = memory.heard[0], memory.history, memory.fluxes
    usual = _remember(memory.levels, count, level)[0] + _QUIET
    latest, earlier = memory.bands[0], memory.bands[1]
    begun = 1.0 * (count > WINDOW * FRAME_RATE)  # the first frames rise as the window fills
    strength = plain = 0.0
    for group in range(len(_GROUP_WEIGHTS)):
        whitened = 0.0
        for b in range(_GROUPS[group], _GROUPS[group + 1]):
            memory.colour[b] += (bands[b] / usual - memory.colour[b]) / min(count + 1, 125)
            own = usual * (2 * memory.colour[b] + 0.1)
            whitened += np.log(max((own + bands[b]) / (own + earlier[b]), 1.0))
            plain += np.log(max((2 * usual + bands[b]) / (2 * usual + latest[b]), 1.0))
            frame[PUNCH] += max(bands[b] - earlier[b], 0.0)
            earlier[b], latest[b] = latest[b], bands[b]
        score = min(_standardize(history[group], count, begun * whitened), 6.0)
        strength += _GROUP_WEIGHTS[group] * score
        frame[REGISTERS + group // 2] += score
    punch = _standardize(history[-3], count, begun * frame[PUNCH] / _QUIET)
    strength += _PUNCH_WEIGHT * min(punch, 6.0)
    carried, memory.strength[0] = begun * _CARRIED * memory.strength[0], strength
    frame[STRENGTH] = _standardize(history[-2], count, strength + carried)
    fluxes[count % 3] = begun * plain
    plain = begun * (fluxes[0] + fluxes[1] + fluxes[2] + fluxes[(count + 2) % 3]) / 4
    frame[STRUCK] = plain > _CONTRAST * _remember(history[-1], count, plain)[0] + _LEAST_FLUX


@kernel
def _chroma(magnitudes: np.ndarray, pitches: np.ndarray, frame: np.ndarray) -> None:
    """Each bin's height above those around it, shared between the two nearest pitch classes."""
    for i in range(3, len(pitches)):
        height = magnitudes[i]
        for k in range(i - 3, i + 4):
            height -= magnitudes[k] / 7
        if height > 0 and pitches[i] >= 0:
            below, share = int(pitches[i]), pitches[i] % 1
            frame[CHROMA + below % 12] += (1 - share) * np.sqrt(height)
            frame[CHROMA + (below + 1) % 12] += share * np.sqrt(height)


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
            "coming": np.zeros((len(self._BELL), COLUMNS)),  # what is known of the next frames
            "history": np.zeros(_MEMORY_FRAMES),
            "count": np.zeros(1, np.int64),
            "begun": np.zeros(1, np.int64),  # the frame that followed the last pause
        }

    def add(self, weight: float, pitch: float, fresh: bool) -> None:
        """An event in the frame that is under way. Its pitch may be NaN."""
        coming = self.state["coming"]
        columns = [STRENGTH, PUNCH] + [REGISTERS] * (not pitch >= 60)
        columns += [] if np.isnan(pitch) else [CHROMA + round(pitch) % 12]
        coming[:, columns] += weight * self._BELL[:, None]
        coming[len(self._BELL) // 2, STRUCK] = 1.0
        if fresh:
            coming[0, FRESH], self.state["begun"][:] = 1.0, self.state["count"]

    def advance(self, stop: int) -> np.ndarray:
        """The frames from that one up to frame `stop`."""
        coming, count = self.state["coming"], int(self.state["count"][0])
        frames, coming[:] = np.split(
            np.vstack([coming, np.zeros((stop - count, COLUMNS))]), [stop - count]
        )
        self.state["count"][0] = stop
        _compress(frames, self.state["history"], count - int(self.state["begun"][0]))
        return frames

    def upgraded(self, old: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """From version 1, which had only the first three columns."""
        coming = np.pad(old["coming"], [(0, 0), (0, COLUMNS - 3)])
        return old | {"coming": coming, "begun": np.zeros(1, np.int64)}


@kernel
def _compress(frames: np.ndarray, history: np.ndarray, count: int) -> None:
    for row in range(len(frames)):
        frames[row, STRENGTH] = _standardize(history, count + row, frames[row, STRENGTH] ** 0.75)
