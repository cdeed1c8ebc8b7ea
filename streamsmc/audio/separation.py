"""Denoising in noise that is not known, by the variances that the source model infers."""

import numpy as np

from streamsmc.audio.sources import SourceModel

# Times are in ticks, a tick being the whole number of samples in a millisecond.
STEP, WINDOW = 12, 36
# Bins are 28 Hz apart. Up to 1.2 kHz each is a band, so that harmonics stand apart; 80 reach 8 kHz.
_WIDTHS = np.repeat([1, 2, 4, 10, 16, 32], [45, 14, 7, 6, 8, 256])
_WILD = 1e6  # times a frame's median sample: no sound, but a fault
_LEAST_HEARD = 0.4  # of a frame's weight; one with less teaches nothing


def taper(tick: int) -> np.ndarray:
    """Its squares, a step apart, sum to 1."""
    size = WINDOW * tick
    return np.sin(np.pi * (np.arange(size) + 0.5) / size) * np.sqrt(2 * STEP / WINDOW)


def band_starts(tick: int) -> np.ndarray:
    """The first bin of each band."""
    starts = np.cumsum(_WIDTHS) - _WIDTHS
    return starts[starts < WINDOW * tick // 2]


class Separator:
    """Scales each band of each frame by S / (S + N + T), which gives the speech's posterior mean.

    A frame is scaled once the next has been heard, so that a click can be told from a syllable.
    """

    hop, delay = STEP, WINDOW

    def __init__(self, tick: int) -> None:
        self._step, self._taper, self._starts = STEP * tick, taper(tick), band_starts(tick)
        self._shares = self._taper**2 / self._step  # of each sample in a frame's power
        self._widths = np.diff(self._starts, append=len(self._taper) // 2 + 1)
        self._model = SourceModel(len(self._starts))
        self._recent = np.full(len(self._taper) + self._step, np.nan)
        self._overlap = np.zeros(len(self._taper))
        self._gains = np.ones(len(self._starts))  # for the newest frame, as far as is known
        self._powers = np.zeros((3, self._widths.sum()))  # the speech's, in the last frames scaled

    @property
    def state(self) -> dict[str, np.ndarray]:
        own = {name: getattr(self, f"_{name}") for name in ("recent", "overlap", "gains", "powers")}
        return own | {f"model.{name}": array for name, array in self._model.state.items()}

    @property
    def power(self) -> np.ndarray:
        """The speech's over the last two hops of output, in equal bands of three bins."""
        bins = self._powers[:2].mean(axis=0) / self._step
        return ((bins[:-1] + bins[1:]) / 2).reshape(-1, 3).mean(axis=1)

    def learn(self, noise: np.ndarray) -> None:
        """Start from a sample of the noise alone."""
        frames = np.lib.stride_tricks.sliding_window_view(noise, len(self._taper))[:: self._step]
        powers = [power for frame in frames if (power := self._power(frame)) is not None]
        if powers:
            self._model.update(np.log(powers).astype(np.float32))

    def process(self, hop: np.ndarray) -> np.ndarray:
        """Take a hop of samples, and return the denoised hop that ended `delay` before."""
        step = self._step
        self._recent[:] = np.concatenate([self._recent[step:], hop])
        gains = self._infer(self._recent[step:]).repeat(self._widths)
        speech = gains * self._spectrum(self._recent[:-step])
        self._powers[:] = np.vstack([self._powers[1:], np.abs(speech) ** 2])
        summed = self._overlap + np.fft.irfft(speech) * self._taper
        self._overlap[:-step] = summed[step:]
        return summed[:step]

    def _infer(self, frame: np.ndarray) -> np.ndarray:
        """The gains for the frame before this one."""
        if (power := self._power(frame)) is None:
            return self._gains
        speech, steady, transient = self._model.update(np.log(power[None]).astype(np.float32))
        odds = np.logaddexp(steady[0, :, None], transient[0]) - speech[0]
        before, self._gains[:] = 1 / (1 + np.exp(odds.T, dtype=float))
        return before

    def _power(self, frame: np.ndarray) -> np.ndarray | None:
        """By band; or None for a gap, digital silence or a wild sample, which teach nothing."""
        sounding = np.flatnonzero(np.abs(frame) > 0)
        span = slice(sounding[0], sounding[-1] + 1) if len(sounding) else slice(0)
        if (heard := self._shares[span] @ ~np.isnan(frame[span])) < _LEAST_HEARD:
            return None
        sizes = np.sort(np.abs(frame[sounding]))
        if sizes[-1] > _WILD * sizes[len(sizes) // 2]:
            return None
        power = np.add.reduceat(np.abs(self._spectrum(frame)) ** 2, self._starts) / self._widths
        return power / (self._step * heard) + 1e-200

    def _spectrum(self, frame: np.ndarray) -> np.ndarray:
        return np.fft.rfft(np.where(np.isnan(frame), 0, frame) * self._taper)
