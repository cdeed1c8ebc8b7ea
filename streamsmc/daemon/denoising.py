"""The audio pipeline that publishes denoised frames and their spectra."""

from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from streamsmc.audio import Denoised, Denoiser
from streamsmc.daemon import glimpses
from streamsmc.daemon.audio_config import AudioConfig, Origin, Said
from streamsmc.formats.audio_frames import FrameFormat, to_bytes, to_wav


class DenoiseConfig(AudioConfig):
    outputs: ClassVar = ("denoised", "spectrum")

    noise_std: float | None = Field(None, ge=0, lt=1)
    output: FrameFormat = "msgpack"
    spectrum: bool = False

    def listener(self, rate: int, channels: int) -> "Denoising":
        return Denoising(self, rate, channels)

    def glimpse(self, samples: np.ndarray, rate: int, end: float) -> Said:
        return "noisy", glimpses.periodogram(samples, rate, end)

    def identity(self) -> dict[str, Any]:
        return super().identity() | {"noise_std": self.noise_std}


class Denoising:
    def __init__(self, config: DenoiseConfig, rate: int, channels: int) -> None:
        self._config = config
        self._denoiser = Denoiser(
            rate, channels=channels, noise_std=config.noise_std, seed=config.seed
        )

    def hear(self, samples: np.ndarray, origin: Origin) -> list[Said]:
        return self._say(self._denoiser.extend(samples), origin)

    def flush(self, origin: Origin) -> list[Said]:
        return self._say(self._denoiser.flush(), origin)

    def snapshot(self) -> bytes:
        return self._denoiser.snapshot()

    def restore(self, data: bytes) -> None:
        self._denoiser.restore(data)

    def _say(self, found: Denoised, origin: Origin) -> list[Said]:
        if not len(found.samples):
            return []
        rate, frequencies = self._denoiser.rate, self._denoiser.frequencies
        clean = glimpses.spectra(origin.time + found.times, frequencies, found.spectra, rate)
        said: list[Said] = [("denoised", self._frame(found, origin)), ("clean", clean)]
        step = 2 * float(frequencies[0])
        for time, spectrum in zip(found.times.tolist(), found.spectra, strict=True):
            if self._config.spectrum:
                decibels = np.round(10 * np.log10(spectrum + 1e-20), 1).tolist()
                place = {"index": origin.sample + round(time * rate), "time": origin.time + time}
                said.append(("spectrum", place | {"bandwidth": step, "decibels": decibels}))
        return said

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
