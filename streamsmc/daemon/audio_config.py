"""What the configs of all audio pipelines share, and what each kind must supply."""

from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self

import numpy as np
from pydantic import model_validator

from streamsmc.daemon import glimpses
from streamsmc.daemon.settings import Seconds
from streamsmc.daemon.stream_config import StreamConfig
from streamsmc.formats.audio_frames import Frame, FrameFormat, SampleFormat, check

# The last level of a topic, and either a ready payload or fields to go after version and stream.
# Or the name of one of the live page's tables, and rows for it, which are not published.
Said = tuple[str, bytes | dict[str, Any] | np.ndarray]


class Origin(NamedTuple):
    """The first sample that a listener heard: its index in the stream, and its Unix time."""

    sample: int
    time: float


class Listener(Protocol):
    """Hears sound of one rate and channel count. What it says must depend on nothing else."""

    def hear(self, samples: np.ndarray, origin: Origin) -> list[Said]:
        """Take samples [sample, channel], in which NaN stands for those that were lost."""

    def flush(self, origin: Origin) -> list[Said]:
        """Say what is pending. The sound may go on afterwards."""

    def snapshot(self) -> bytes: ...

    def restore(self, data: bytes) -> None: ...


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

    def listener(self, rate: int, channels: int) -> Listener:
        raise NotImplementedError

    def glimpse(self, samples: np.ndarray, rate: int, end: float) -> Said:
        """How the live page shows the sound that came in."""
        return "loudness", glimpses.loudness(samples, rate, end)

    def identity(self) -> dict[str, Any]:
        """The keys that saved state depends on."""
        return {"audio": self.audio, "seed": self.seed}
