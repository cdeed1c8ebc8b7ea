"""The speech denoiser: it cuts a stream into hops, and hands each channel to an estimator."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsmc.audio.filterbank import FilterBank
from streamsmc.audio.resumable import Resumable
from streamsmc.audio.separation import Separator
from streamsmc.audio.subbands import HOP, Design, Resolutions
from streamsmc.core.snapshots import Arrays, Stored
from streamsmc.math.random import resolve_seed

SAMPLE_SECONDS = (0.1, 10.0)  # the least noise to learn from, and the most that is used
_RATES = (1000, 384_000)
_OFFSET_MEMORY = 960  # ticks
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

    >>> denoiser = Denoiser(16000)
    >>> noisy = np.random.default_rng(0).normal(0, 0.01, 4000)
    >>> len(denoiser.extend(noisy).samples), len(denoiser.flush().samples)
    (3264, 736)

    Args:
        channels: each is denoised by itself.
        noise_sample: a recording of the noise alone, at this rate and scale, shaped (k,) or
            (k, channels). The noise is tracked from there on, so it helps the first seconds.
        noise_std: the level of noise that is truly white and steady, in the units of the samples.
            Particle smoothers then remove that and keep all else. On other noise it does harm.
        seed: of those smoothers. Results never depend on how the stream is cut into calls.
    """

    _design = Design()

    def __init__(
        self,
        rate: int,
        *,
        channels: int = 1,
        noise_sample: Any = None,
        noise_std: float | None = None,
        seed: int | None = None,
    ) -> None:
        if not _RATES[0] <= rate <= _RATES[1]:
            raise ValueError(f"rate is {rate!r}; it must be from {_RATES[0]} to {_RATES[1]} Hz")
        if not isinstance(channels, int | np.integer) or channels < 1:
            raise ValueError(f"channels is {channels!r}; it must be a whole number, 1 or more")
        if noise_std is not None and not 0 <= noise_std < _LOUDEST:
            raise ValueError(f"noise_std is {noise_std!r}; it must be 0 or more, and finite")
        if noise_std is not None and noise_sample is not None:
            raise ValueError("give a sample of the noise or its standard deviation, not both")
        self.rate, self.channels = rate, channels
        tick, seed, design = int(rate // 1000), resolve_seed(seed), self._design
        self._estimators: list[Any] = [
            Separator(tick) if noise_std is None else Resolutions(design, tick, noise_std, seed, c)
            for c in range(channels)
        ]
        if noise_sample is not None:
            self._learn(np.asarray(noise_sample, float))
        first = self._estimators[0]
        self._hop, self._delay, self._row = first.hop * tick, first.delay * tick, HOP * tick
        self.frequencies = (np.arange(len(first.power)) + 0.5) * rate / 2 / len(first.power)
        given = None if noise_std is None else float(noise_std)
        self._identity = {"model": "Denoiser", "rate": float(rate), "channels": int(channels)}
        self._identity |= {"noise_std": given}
        self._waiting = np.zeros((self._hop, channels))
        # The DC offset that was taken out of each sample in the estimators, to be put back.
        self._offsets = np.zeros((self._delay + self._hop, channels))
        self._means = np.full((channels, _OFFSET_MEMORY // first.hop), np.nan)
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
        taken, saved = int(self._counts[0]), {k: array.copy() for k, array in self._state.items()}
        rest = self._run(np.full((self._row + self._delay, self.channels), np.nan), taken)
        for name, array in self._state.items():
            array[...] = saved[name]
        self._counts[1] = taken
        return rest

    @property
    def _state(self) -> dict[str, np.ndarray]:
        names = ("waiting", "offsets", "means", "counts", "flat")
        state = {name: getattr(self, f"_{name}") for name in names}
        for channel, estimator in enumerate(self._estimators):
            state |= {f"{channel}.{name}": array for name, array in estimator.state.items()}
        return state

    def _learn(self, noise: np.ndarray) -> None:
        if not noise.ndim or noise.shape[1:] not in ((), (1,), (self.channels,)):
            wanted = f"(k,) or (k, {self.channels})"
            raise ValueError(f"noise_sample has the shape {noise.shape}, not {wanted}")
        least, most = SAMPLE_SECONDS
        noise = np.where(np.abs(noise) < _LOUDEST, noise, np.nan)[: int(most * self.rate)]
        if (seconds := len(noise) / self.rate) < least:
            raise ValueError(f"the noise sample lasts {seconds:.3f} s; it needs {least} s or more")
        if not (np.abs(np.diff(noise, axis=0)) > 0).any():
            raise ValueError("the noise sample is silent; it must be a recording of the noise")
        for channel, separator in enumerate(self._estimators):
            own = noise if noise.ndim == 1 else noise[:, channel % noise.shape[1]]
            separator.learn(own - np.nan_to_num(own).mean())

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
            end, denoised = taken - self._delay, self._process(self._waiting)
            if not end % self._row and returned <= end - hop < limit:
                times.append((end - self._row / 2) / self.rate)
                spectra.append(sum(estimator.power for estimator in self._estimators))
            if (stop := int(min(end, limit))) > returned:
                parts.append(denoised[returned - end + hop : stop - end + hop])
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
        for channel, estimator in enumerate(self._estimators):
            offset = self._offsets[self._delay :, channel] = self._find_offset(channel, hop)
            denoised[:, channel] = estimator.process(hop[:, channel] - offset)
        return denoised + self._offsets[: self._hop]

    def _find_offset(self, channel: int, hop: np.ndarray) -> float:
        """The median of recent hops' means, as far as it stands out of their spread.

        What does not is rumble. A constant hop is all offset, so that silence stays so.
        """
        seen, means = hop[~np.isnan(hop[:, channel]), channel], self._means[channel]
        if len(seen) > 1 and seen.min() == seen.max():
            return seen[0]
        if len(seen):
            means[:-1], means[-1] = means[1:], seen.mean()
        if not len(known := np.sort(means[~np.isnan(means)])):
            return 0.0
        low, median, high = known[np.arange(1, 4) * len(known) // 4]
        doubt = 9 * (high - low) ** 2 / len(known)  # about three standard errors, squared
        return float(median - doubt / median) if median**2 > doubt else 0.0

    def _add_source_model(self, stored: Stored) -> Arrays:
        """Version 1 tracked the noise by its minima, for particle smoothers in banks of bands.

        The last bank holds the latest 36 ms of input. A new denoiser hears that again, after a
        noise of the spectrum that had been learnt.
        """
        old = stored.arrays
        if stored.identity["noise_std"] is not None:
            return old
        new, heard = Denoiser(self.rate, channels=self.channels), old["offsets"][self._hop :].copy()
        for channel, separator in enumerate(new._estimators):
            values, newest, noise = (old[f"{channel}.3.{k}"] for k in ("values", "earlier", "mean"))
            bands, normal = len(noise), np.random.default_rng(0).normal
            separator.learn(FilterBank(bands).synthesise(normal(0, noise**0.5, (200, bands)).T))
            recent = FilterBank(bands).synthesise(np.nan_to_num(values))[bands:]
            heard[:, channel] += np.concatenate([recent, newest])
        new._means[:] = old["means"].repeat(2, axis=1)
        new._flat[...] = old["flat"]
        waiting = old["waiting"][: old["counts"][0] % len(old["waiting"])]
        new._run(np.concatenate([heard, waiting]), 0)
        return new._state | {"counts": old["counts"]}

    migrations = (_add_source_model,)
