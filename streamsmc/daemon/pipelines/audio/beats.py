"""What beat pipelines publish, and the listener that finds beats in sound."""

from collections.abc import Callable
from typing import Any

import numpy as np

from streamsmc.audio import Beats, BeatTracker
from streamsmc.daemon.config.sound import BeatsConfig
from streamsmc.daemon.pipelines.audio import previews
from streamsmc.daemon.pipelines.audio.listener import Origin
from streamsmc.daemon.pipelines.base import Event


class BeatListener:
    """A message's index is that of the sample at its time."""

    def __init__(self, config: BeatsConfig, rate: int) -> None:
        self._tracker = tracker = BeatTracker(rate, **config.options())
        self.snapshot, self.restore = tracker.snapshot, tracker.restore

    def hear(self, samples: np.ndarray, origin: Origin) -> list[Event]:
        return self._events(self._tracker.extend(samples), origin)

    def flush(self, origin: Origin) -> list[Event]:
        return self._events(self._tracker.flush(), origin)

    def preview(self, samples: np.ndarray, end: float) -> Event:
        return "loudness", previews.loudness(samples, self._tracker.rate, end)

    def _events(self, beats: Beats, origin: Origin) -> list[Event]:
        rate = self._tracker.rate
        return beat_events(beats, origin.time, lambda _, time: origin.sample + round(time * rate))


def beat_events(beats: Beats, start: float, index: Callable[[str, float], int]) -> list[Event]:
    """A message for each beat and tempo. `index` numbers one from its kind and its time."""
    found: list[tuple[str, float, dict[str, Any]]] = []
    for kind in ("predicted", "confirmed"):
        rows = np.column_stack([getattr(beats, kind), getattr(beats, f"{kind}_details")]).tolist()
        for time, bpm, position, meter, confidence in rows:
            bar = {
                "position": int(position),
                "meter": int(meter),
                "bar_confidence": round(confidence, 3),
            }
            found.append((kind, time, {"bpm": round(bpm, 2)} | bar))
    for time, bpm, confidence in beats.tempo.tolist():
        tempo = {"bpm": round(bpm, 2) if confidence else None, "confidence": round(confidence, 3)}
        found.append(("tempo", time, tempo))
    return [
        (kind, {"index": index(kind, time), "time": start + time} | more)
        for kind, time, more in found
    ]
