"""The keys of pipelines that take sound or onsets."""

from typing import Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from streamsmc.audio.beats import LONGEST_LAG, LONGEST_LEAD
from streamsmc.daemon.config.common import StreamConfig
from streamsmc.daemon.config.settings import Seconds, Section
from streamsmc.formats.audio_frames import Frame, FrameFormat, SampleFormat, check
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

    def options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _TrackerOptions.model_fields}


class BeatsConfig(_TrackerOptions, AudioConfig):
    outputs: ClassVar = BEAT_OUTPUTS

    def identity(self) -> dict[str, Any]:
        return super().identity() | self.options()


class OnsetsConfig(_TrackerOptions, PayloadFormat, StreamConfig):
    """A reading is an event's velocity, and the input `pitch` its MIDI note."""

    onsets: Literal["beats"]


class DenoiseConfig(AudioConfig):
    outputs: ClassVar = ("denoised", "spectrum")

    noise_std: float | None = Field(None, ge=0, lt=1)
    output: FrameFormat = "msgpack"
    spectrum: bool = False

    def identity(self) -> dict[str, Any]:
        return super().identity() | {"noise_std": self.noise_std}
