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
    """What to do with the sound: `denoise` or `beats`."""
    format: Literal["auto"] | FrameFormat = "auto"
    """Of the frames that come in. `auto` tells them apart by content."""
    rate: int = 16000
    """Samples a second, for frames that do not say."""
    channels: int = 1
    """For frames that do not say."""
    sample_format: SampleFormat = "s16le"
    """For frames that do not say, and for frames that go out."""
    seed: int = 0
    """Fixes the random numbers."""
    timeout: Seconds | Literal["auto", "never"] = 2
    """The time without a frame, after which what is pending is published."""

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
    """How much of what follows a beat is heard before it is confirmed."""
    lead: Seconds = Field(0.1, le=LONGEST_LEAD)
    """How long before a beat it is predicted; at most 0.25 s."""
    model: Literal["strength", "binary"] = "strength"
    """`binary` uses only whether there is an onset."""
    seed: int = 0
    """Fixes the random numbers."""
    min_bpm: float | None = None
    """The slowest tempo; by default 55 beats a minute."""
    max_bpm: float | None = None
    """The fastest tempo; by default 214 beats a minute."""
    hold: Seconds = Field(0.0, le=LONGEST_HOLD)
    """Keep a steady beat for this long when it drops out."""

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
    """Follow the beat of events. `value` is the velocity, and `inputs.pitch` the MIDI note."""


class DenoiseConfig(AudioConfig):
    outputs: ClassVar = ("denoised", "spectrum")

    noise_std: float | None = Field(None, ge=0, lt=1)
    """Only for noise that is white and steady: its level, where full scale is 1."""
    noise_sample: Location | None = None
    """An audio file of the noise alone, from which each new stream starts."""
    output: FrameFormat = "msgpack"
    """Of the frames that go out. WAV has 16 bits."""
    spectrum: bool = False
    """Whether to publish the clean signal's spectrum."""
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
