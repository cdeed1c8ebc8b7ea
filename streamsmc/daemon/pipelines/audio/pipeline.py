"""Pipelines of sound: frames go into the journal, and from there to a listener."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any

import msgpack
import numpy as np

from streamsmc.daemon.config import Topics
from streamsmc.daemon.config.sound import AudioConfig
from streamsmc.daemon.journal.records import Entry, Kind, seal, unseal
from streamsmc.daemon.mqtt.connection import Message
from streamsmc.daemon.pipelines.audio.beats import BeatListener
from streamsmc.daemon.pipelines.audio.denoising import Denoising
from streamsmc.daemon.pipelines.audio.listener import Listener, Origin
from streamsmc.daemon.pipelines.audio.timeline import Timeline
from streamsmc.daemon.pipelines.base import Found, Letter, Pipeline, Progress
from streamsmc.formats import messages
from streamsmc.formats.audio_frames import Frame, decode

VERSION = 1

_ENTRY_SECONDS = 0.25  # A longer frame is cut, so that other streams get turns in between.
_FILLED_SECONDS = 5  # After a longer gap the listener starts afresh, at the right index.
_LISTENERS: dict[str, Any] = {"beats": BeatListener, "denoise": Denoising}


def _listener(config: AudioConfig, rate: int, channels: int) -> Listener:
    return _LISTENERS[config.audio](config, rate, channels)


class AudioPipeline(Pipeline):
    config: AudioConfig

    def __init__(self, name: str, config: AudioConfig) -> None:
        super().__init__(name, config, config.outputs, [])
        self.title, self.names, self.size = config.audio, (), 0

    def compile(self) -> None:
        config, origin = self.config, Origin(0, 0.0)
        try:
            listener = _listener(config, config.rate, config.channels)
        except ValueError as error:
            raise ValueError(f"pipelines.{self.name}: {error}") from None
        noise = np.random.default_rng(0).normal(0, 0.1, (config.rate, config.channels))
        listener.hear(noise, origin)
        listener.flush(origin)

    def identity(self, field: str) -> list[Any]:
        return [self.config.identity()]

    def read(self, message: Message) -> list[Found]:
        """An entry's rows are msgpack: the frame's length, where this piece starts, the piece."""
        if message.retained:  # Old sound, which the broker repeats to each new subscription.
            return []
        frame = decode(message.payload, self.config.format, self.config.usual)
        entries, step = [], int(_ENTRY_SECONDS * frame.rate)
        for start in range(0, frame.length, step):
            piece = frame.samples[start * frame.stride : (start + step) * frame.stride]
            rows = msgpack.packb([frame.length, start, frame._replace(samples=piece)])
            entries.append(Entry(Kind.READINGS.value, message.arrival, rows=rows))
        return [Found("", "", entries)] if entries else []

    def estimator(self, careful: bool) -> "AudioEstimator":
        return AudioEstimator(self.config, careful)

    def output(self, name: str, prefix: str, topics: Topics) -> "AudioOutput":
        return AudioOutput(self.config, name, prefix)


class AudioEstimator:
    """A careful one leaves out the frame that its listener fails on, and gets a new listener."""

    deadline = sample_size = None

    def __init__(self, config: AudioConfig, careful: bool) -> None:
        self._config, self._careful = config, careful
        self._timeline, self._refused = Timeline(), False
        self._listener: Listener | None = None
        self._first = self._rate = self._channels = 0  # Of what the listener has heard.

    def snapshot(self) -> bytes:
        state = {"version": VERSION, "timeline": asdict(self._timeline), "refused": self._refused}
        heard = [self._first, self._rate, self._channels]
        return seal(
            state | {"heard": heard, "listener": self._listener and self._listener.snapshot()}
        )

    def restore(self, data: bytes) -> None:
        state = unseal(data)
        if state["version"] != VERSION:
            raise ValueError(f"it has version {state['version']}, not {VERSION}")
        self._timeline, self._refused = Timeline(**state["timeline"]), state["refused"]
        self._first, self._rate, self._channels = state["heard"]
        if state["listener"]:
            self._listener = _listener(self._config, self._rate, self._channels)
            self._listener.restore(state["listener"])

    def pending(self) -> None:
        return None

    def apply(self, entries: Iterable[Entry]) -> Progress:
        progress = Progress()
        for entry in entries:
            try:
                if entry.kind == Kind.READINGS:
                    self._take(entry, progress)
                elif entry.kind == Kind.FLUSH:
                    self._timeline.paused = True
                    self._flush(self._timeline, progress)
            except Exception as error:
                if not self._careful:
                    raise
                self._listener, progress.failure = None, f"{type(error).__name__}: {error}"
                progress.skipped["model"] += 1
        return progress

    def _take(self, entry: Entry, progress: Progress) -> None:
        length, start, fields = msgpack.unpackb(entry.rows)
        frame, timeline, lost = Frame(*fields), self._timeline, 0
        if start == 0:
            reason = timeline.refusal(frame)
            self._refused = reason is not None
            if reason:
                progress.skipped[reason] += 1
        if self._refused:
            return
        before = replace(timeline)
        if start == 0:
            lost = timeline.begin(frame, length, entry.arrival)
            progress.lost_seconds += lost / frame.rate
        first = timeline.position
        timeline.advance(frame.length, frame.rate)

        changed = (frame.rate, frame.channels) != (self._rate, self._channels)
        if self._listener is None or changed or lost > _FILLED_SECONDS * frame.rate:
            self._flush(before, progress)
            self._first, self._rate, self._channels, lost = first, frame.rate, frame.channels, 0
            self._listener = _listener(self._config, frame.rate, frame.channels)
        origin, step = self._origin(timeline), int(_ENTRY_SECONDS * frame.rate)
        for done in range(0, lost, step):
            gap = np.full((min(step, lost - done), frame.channels), np.nan)
            progress.said += self._listener.hear(gap, origin)
        values = frame.values()
        values[np.isinf(values)] = np.nan
        progress.said += self._listener.hear(values, origin)
        progress.sound_seconds += (lost + frame.length) / frame.rate
        progress.said.append(self._listener.preview(values, timeline.time or 0.0))

    def _flush(self, timeline: Timeline, progress: Progress) -> None:
        if self._listener:
            progress.said += self._listener.flush(self._origin(timeline))

    def _origin(self, timeline: Timeline) -> Origin:
        heard = (timeline.position - self._first) / self._rate
        return Origin(self._first, (timeline.time or 0.0) - heard)


class AudioOutput:
    def __init__(self, config: AudioConfig, name: str, prefix: str) -> None:
        self._config, self._prefix = config, prefix
        self._header = {"version": messages.VERSION, "stream": name}

    def write(self, progress: Progress, estimator: Any) -> tuple[list[Letter], Counter[str]]:
        said = [(kind, what) for kind, what in progress.said if not isinstance(what, np.ndarray)]
        letters = [Letter(f"{self._prefix}/{kind}", self._pack(what)) for kind, what in said]
        return letters, Counter(kind for kind, _ in said)

    def _pack(self, what: bytes | dict[str, Any]) -> bytes:
        if isinstance(what, bytes):
            return what
        binary = any(isinstance(value, bytes) for value in what.values())  # JSON has no bytes.
        return messages.pack(self._header | what, "msgpack" if binary else self._config.encoding)
