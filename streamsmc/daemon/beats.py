"""What beat pipelines are told and what they publish, and the one that hears audio."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from streamsmc.audio import Beats, BeatTracker
from streamsmc.audio.beats import LONGEST_LAG, LONGEST_LEAD
from streamsmc.daemon.audio_config import AudioConfig, Origin, Said
from streamsmc.daemon.settings import Seconds, Section
from streamsmc.daemon.stream_config import StreamConfig
from streamsmc.formats.payloads import PayloadFormat

OUTPUTS = ("predicted", "confirmed", "tempo")


class _TrackerOptions(Section):
    lag: Seconds = Field(2.0, le=LONGEST_LAG)
    lead: Seconds = Field(0.1, le=LONGEST_LEAD)
    model: Literal["strength", "binary"] = "strength"
    seed: int = 0

    def options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _TrackerOptions.model_fields}


class BeatsConfig(_TrackerOptions, AudioConfig):
    outputs: ClassVar = OUTPUTS

    def listener(self, rate: int, channels: int) -> "BeatListener":
        return BeatListener(BeatTracker(rate, **self.options()))

    def identity(self) -> dict[str, Any]:
        return super().identity() | self.options()


class OnsetsConfig(_TrackerOptions, PayloadFormat, StreamConfig):
    """A reading is an event's velocity, and the input `pitch` its MIDI note."""

    onsets: Literal["beats"]


class BeatListener:
    """A message's index is that of the sample at its time."""

    def __init__(self, tracker: BeatTracker) -> None:
        self._tracker = tracker
        self.snapshot, self.restore = tracker.snapshot, tracker.restore

    def hear(self, samples: np.ndarray, origin: Origin) -> list[Said]:
        return self._say(self._tracker.extend(samples), origin)

    def flush(self, origin: Origin) -> list[Said]:
        return self._say(self._tracker.flush(), origin)

    def _say(self, beats: Beats, origin: Origin) -> list[Said]:
        rate = self._tracker.rate
        return say(beats, origin.time, lambda _, time: origin.sample + round(time * rate))


def say(beats: Beats, start: float, index: Callable[[str, float], int]) -> list[Said]:
    """A message for each beat and tempo. `index` numbers one from its kind and its time."""
    found: list[tuple[str, float, dict[str, Any]]] = []
    for kind in ("predicted", "confirmed"):
        found += [(kind, time, {}) for time in getattr(beats, kind).tolist()]
    for time, bpm, confidence in beats.tempo.tolist():
        tempo = {"bpm": round(bpm, 2) if confidence else None, "confidence": round(confidence, 3)}
        found.append(("tempo", time, tempo))
    return [
        (kind, {"index": index(kind, time), "time": start + time} | more)
        for kind, time, more in found
    ]
