"""The speech denoiser: the mean of particle smoothers that run at several resolutions."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsmc.audio.resumable import Resumable
from streamsmc.audio.subbands import DELAY, HOP, Design, Subbands
from streamsmc.math.random import derive, resolve_seed

_RATES = (1000, 384_000)
_OFFSET_MEMORY = 40  # hops
_LOUDEST = 1e30  # a sample beyond this is no sample


@dataclass(slots=True, eq=False)
class Denoised:
    """Consecutive samples from number `index` on, shaped as the input was.

    `spectra` [row, frequency] is the clean signal's one-sided power density per Hz, as the mean of
    the channels. Each row is centred on one of `times`, in seconds from the stream's start.
    """

    index: int
    samples: np.ndarray
    times: np.ndarray
    spectra: np.ndarray


class Denoiser(Resumable):
    """Removes noise from a stream of speech, in constant memory, with a delay of 48 ms at most.

    >>> denoiser = Denoiser(16000, seed=1)
    >>> noisy = np.random.default_rng(0).normal(0, 0.01, 4000)
    >>> len(denoiser.extend(noisy).samples), len(denoiser.flush().samples)
    (3456, 544)

    Args:
        channels: each is denoised by itself.
        noise_std: the level of white noise, in the units of the samples. Without it, the noise
            and its colour are tracked.
        seed: fixes every number, however the stream is cut into calls.
    """

    _design = Design()

    def __init__(
        self,
        rate: int,
        *,
        channels: int = 1,
        noise_std: float | None = None,
        seed: int | None = None,
    ) -> None:
        if not _RATES[0] <= rate <= _RATES[1]:
            raise ValueError(f"rate is {rate!r}; it must be from {_RATES[0]} to {_RATES[1]} Hz")
        if not isinstance(channels, int | np.integer) or channels < 1:
            raise ValueError(f"channels is {channels!r}; it must be a whole number, 1 or more")
        if noise_std is not None and not 0 <= noise_std < _LOUDEST:
            raise ValueError(f"noise_std is {noise_std!r}; it must be 0 or more, and finite")
        self.rate, self.channels = rate, channels
        tick, seed, design = int(rate // 1000), resolve_seed(seed), self._design
        self._hop, self._delay = HOP * tick, DELAY * tick
        self._banks = [
            [Subbands(design, s, tick, noise_std, derive(seed, c, s)) for s in design.steps]
            for c in range(channels)
        ]
        bands = design.steps[-1] * tick
        self.frequencies = (np.arange(bands) + 0.5) * rate / 2 / bands
        given = None if noise_std is None else float(noise_std)
        self._identity = {"model": "Denoiser", "rate": float(rate), "channels": int(channels)}
        self._identity |= {"noise_std": given}
        self._waiting = np.zeros((self._hop, channels))
        # The DC offset that was taken out of each sample in the banks, to be put back.
        self._offsets = np.zeros((self._delay + self._hop, channels))
        self._means = np.full((channels, _OFFSET_MEMORY), np.nan)
        self._counts = np.zeros(2, np.int64)  # samples taken, and samples returned
        self._flat = np.array(channels == 1)  # whether the samples come without an axis of channels

    @property
    def delay(self) -> float:
        """The longest that a sample waits for later ones, in seconds."""
        return (self._hop + self._delay) / self.rate

    def extend(self, samples: Any) -> Denoised:
        """Take samples, shaped (k,) or (k, channels), and return those that became final.

        NaN is a missing sample, for which the model's estimate is returned.
        """
        samples = np.asarray(samples, float)
        if samples.shape[1:] != (self.channels,) and (samples.ndim, self.channels) != (1, 1):
            raise ValueError(f"samples has the shape {samples.shape}, not (k, {self.channels})")
        self._flat[...] = samples.ndim == 1
        samples = np.where(np.abs(samples) < _LOUDEST, samples, np.nan)
        return self._run(samples.reshape(-1, self.channels), math.inf)

    def flush(self) -> Denoised:
        """Return the samples that are not final yet. The stream may go on afterwards."""
        state, taken = self._state, int(self._counts[0])
        saved = {name: array.copy() for name, array in state.items()}
        rest = self._run(np.full((self._hop + self._delay, self.channels), np.nan), taken)
        for name, array in saved.items():
            state[name][...] = array
        self._counts[1] = taken
        return rest

    @property
    def _state(self) -> dict[str, np.ndarray]:
        names = ("waiting", "offsets", "means", "counts", "flat")
        state = {name: getattr(self, f"_{name}") for name in names}
        for channel, banks in enumerate(self._banks):
            for number, bank in enumerate(banks):
                state |= {f"{channel}.{number}.{k}": array for k, array in bank.state.items()}
        return state

    def _run(self, samples: np.ndarray, limit: float) -> Denoised:
        (taken, returned), hop = self._counts.tolist(), self._hop
        index, parts, times, spectra = returned, [samples[:0]], [], []
        while len(samples):
            filled = taken % hop
            part, samples = samples[: hop - filled], samples[hop - filled :]
            self._waiting[filled : filled + len(part)] = part
            taken += len(part)
            if taken % hop:
                break
            start, denoised = taken - hop - self._delay, self._process(self._waiting)
            stop = int(min(start + hop, limit))
            if stop > returned:
                if start >= returned:
                    times.append((start + hop / 2) / self.rate)
                    spectra.append(sum(banks[-1].power for banks in self._banks))
                parts.append(denoised[returned - start : stop - start])
                returned = stop
        self._counts[:] = taken, returned
        joined = np.concatenate(parts)
        density = (
            np.array(spectra).reshape(-1, len(self.frequencies)) * 2 / self.rate / self.channels
        )
        return Denoised(index, joined[:, 0] if self._flat else joined, np.array(times), density)

    def _process(self, hop: np.ndarray) -> np.ndarray:
        self._offsets[: self._delay] = self._offsets[self._hop :]
        denoised = np.zeros(hop.shape)
        for channel, banks in enumerate(self._banks):
            offset = self._offsets[self._delay :, channel] = self._find_offset(channel, hop)
            for bank in banks:
                denoised[:, channel] += bank.process(hop[:, channel] - offset) / len(banks)
        return denoised + self._offsets[: self._hop]

    def _find_offset(self, channel: int, hop: np.ndarray) -> float:
        """The median of recent hops' means. A constant hop is all offset, so silence stays so."""
        seen, means = hop[~np.isnan(hop[:, channel]), channel], self._means[channel]
        if len(seen) > 1 and seen.min() == seen.max():
            return seen[0]
        if len(seen):
            means[:] = np.append(means[1:], seen.mean())
        return 0.0 if np.isnan(means[-1]) else float(np.median(means[~np.isnan(means)]))
