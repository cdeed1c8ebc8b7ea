"""The audio pipeline that publishes denoised frames and their spectra."""

from typing import Any

import numpy as np

from streamsmc.audio import Denoised
from streamsmc.daemon.config.sound import DenoiseConfig
from streamsmc.daemon.pipelines.audio import previews
from streamsmc.daemon.pipelines.audio.listener import Origin
from streamsmc.daemon.pipelines.base import Event
from streamsmc.formats.audio_frames import to_bytes, to_wav


class Denoising:
    def __init__(self, config: DenoiseConfig, rate: int, channels: int, spectrogram: bool) -> None:
        self._config, self._spectrogram = config, spectrogram
        self._denoiser = config.denoiser(rate, channels)

    def hear(self, samples: np.ndarray, origin: Origin) -> list[Event]:
        return self._events(self._denoiser.extend(samples), origin)

    def flush(self, origin: Origin) -> list[Event]:
        return self._events(self._denoiser.flush(), origin)

    def preview(self, samples: np.ndarray, end: float) -> Event:
        return "noisy", previews.periodogram(samples, self._denoiser.rate, end)

    def snapshot(self) -> bytes:
        return self._denoiser.snapshot()

    def restore(self, data: bytes) -> None:
        self._denoiser.restore(data)

    def _events(self, found: Denoised, origin: Origin) -> list[Event]:
        if not len(found.samples):
            return []
        rate, frequencies = self._denoiser.rate, self._denoiser.frequencies
        events: list[Event] = [("denoised", self._frame(found, origin))]
        if self._spectrogram:
            times = origin.time + found.times
            events.append(("clean", previews.spectra(times, frequencies, found.spectra, rate)))
        step = 2 * float(frequencies[0])
        for time, spectrum in zip(found.times.tolist(), found.spectra, strict=True):
            if self._config.spectrum:
                decibels = np.round(10 * np.log10(spectrum + 1e-20), 1).tolist()
                place = {"index": origin.sample + round(time * rate), "time": origin.time + time}
                events.append(("spectrum", place | {"bandwidth": step, "decibels": decibels}))
        return events

    def _frame(self, found: Denoised, origin: Origin) -> bytes | dict[str, Any]:
        config, rate = self._config, self._denoiser.rate
        if config.output == "wav":
            return to_wav(found.samples, rate)
        samples = to_bytes(found.samples, config.sample_format)
        if config.output == "pcm":
            return samples
        return {
            "index": origin.sample + found.index,
            "time": origin.time + found.index / rate,
            "rate": rate,
            "channels": self._denoiser.channels,
            "sample_format": config.sample_format,
            "samples": samples,
        }
