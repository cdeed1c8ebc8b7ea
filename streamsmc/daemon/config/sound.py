"""The keys of pipelines that take sound or onsets."""

from typing import Any, ClassVar, Literal, Self

from pydantic import Field, PrivateAttr, model_validator

from streamsmc.audio.beats import LONGEST_HOLD, LONGEST_LAG, LONGEST_LEAD, periods_of
from streamsmc.audio.denoiser import SAMPLE_SECONDS, Denoiser
from streamsmc.daemon.config.common import StreamConfig
from streamsmc.daemon.config.settings import Location, Seconds, Section
from streamsmc.formats.audio_frames import Frame, FrameFormat, SampleFormat, check
from streamsmc.formats.audio_input import Excerpt, read_excerpt
from streamsmc.formats.payloads import PayloadFormat

BEAT_OUTPUTS = ("predicted", "confirmed", "tempo")


class AudioConfig(StreamConfig):
    """`rate`, `channels` and `sample_format` stand for what a frame does not say of itself."""

    outputs: ClassVar[tuple[str, ...]]  # The last levels of its topics, the main one first.

    audio: str
    format: Literal["auto"] | FrameFormat = "auto"
    rate: int = 16000
    channels: int = 1
    sample_format: SampleFormat = "s16le"
    seed: int = 0
    timeout: Seconds | Literal["auto", "never"] = 2

    @model_validator(mode="after")
    def _check_frame(self) -> Self:
        check(self.usual)
        return self

    @property
    def usual(self) -> Frame:
        return Frame(self.rate, self.channels, self.sample_format)

    def identity(self) -> dict[str, Any]:
        """The keys that saved state depends on."""
        return {"audio": self.audio, "seed": self.seed}


class _TrackerOptions(Section):
    lag: Seconds = Field(2.0, le=LONGEST_LAG)
    lead: Seconds = Field(0.1, le=LONGEST_LEAD)
    model: Literal["strength", "binary"] = "strength"
    seed: int = 0
    min_bpm: float | None = None
    max_bpm: float | None = None
    hold: Seconds = Field(0.0, le=LONGEST_HOLD)

    @model_validator(mode="after")
    def _check_tempos(self) -> Self:
        periods_of(self.min_bpm, self.max_bpm)
        return self

    def options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _TrackerOptions.model_fields}

    def binding_options(self) -> dict[str, Any]:
        """Those that saved state depends on. The others may change under a running stream."""
        return {name: getattr(self, name) for name in ("lag", "lead", "model", "seed")}


class BeatsConfig(_TrackerOptions, AudioConfig):
    outputs: ClassVar = BEAT_OUTPUTS

    def identity(self) -> dict[str, Any]:
        return super().identity() | self.binding_options()


class OnsetsConfig(_TrackerOptions, PayloadFormat, StreamConfig):
    """A reading is an event's velocity, and the input `pitch` its MIDI note."""

    onsets: Literal["beats"]


class DenoiseConfig(AudioConfig):
    outputs: ClassVar = ("denoised", "spectrum")

    noise_std: float | None = Field(None, ge=0, lt=1)
    noise_sample: Location | None = None
    output: FrameFormat = "msgpack"
    spectrum: bool = False
    _noise: Excerpt | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _read_noise(self) -> Self:
        if self.noise_sample:
            try:
                self._noise = read_excerpt(self.noise_sample, SAMPLE_SECONDS[1])
            except OSError as error:
                raise ValueError(f"noise_sample {self.noise_sample}: {error.strerror}") from None
            self.denoiser(self.rate, self.channels)  # which refuses a sample that is of no use
        return self

    def denoiser(self, rate: int, channels: int) -> Denoiser:
        noise = self._noise.like(rate, channels) if self._noise else None
        return Denoiser(
            rate, channels=channels, noise_sample=noise, noise_std=self.noise_std, seed=self.seed
        )

    def identity(self) -> dict[str, Any]:
        return super().identity() | {"noise_std": self.noise_std}
