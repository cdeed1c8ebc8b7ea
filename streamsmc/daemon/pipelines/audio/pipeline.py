"""Pipelines of sound: frames go into the journal, and from there to a listener."""

from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any

import msgpack
import numpy as np

from streamsmc.daemon.config.sound import AudioConfig, BeatsConfig, DenoiseConfig
from streamsmc.daemon.journal.records import Entry, Kind, seal, unseal
from streamsmc.daemon.messages import IncomingMessage
from streamsmc.daemon.pipelines.audio.beats import BeatListener
from streamsmc.daemon.pipelines.audio.denoising import Denoising
from streamsmc.daemon.pipelines.audio.listener import Listener, Origin
from streamsmc.daemon.pipelines.audio.timeline import Timeline
from streamsmc.daemon.pipelines.base import Decoded, Pipeline, Progress
from streamsmc.daemon.pipelines.events import EventProcessor, recipe_of
from streamsmc.daemon.pipelines.recipes import Recipe, format_1_fingerprint
from streamsmc.formats.audio_frames import Frame, decode

VERSION = 1

_ENTRY_SECONDS = 0.25  # A longer frame is cut, so that other streams get turns in between.
_FILLED_SECONDS = 5  # After a longer gap the listener starts afresh, at the right index.
_FORMAT_1_KEYS = ("audio", "seed", "lag", "lead", "model", "noise_std")


class AudioPipeline(Pipeline):
    config: AudioConfig

    def __init__(self, name: str, config: AudioConfig) -> None:
        super().__init__(name, config, config.outputs, [])
        self.title = config.audio

    def recipe(self, field: str) -> Recipe:
        return recipe_of(self.config, self.config.identity())

    def format_1_recipes(self, field: str) -> dict[str, Recipe]:
        values = {k: v for k, v in self.config.identity().items() if k in _FORMAT_1_KEYS}
        return {format_1_fingerprint([values]): recipe_of(self.config, values)}

    def read(self, message: IncomingMessage) -> list[Decoded]:
        """An entry's rows are msgpack: the frame's length, where this piece starts, the piece."""
        if message.retained:  # Old sound, which the broker repeats to each new subscription.
            return []
        frame = decode(message.payload, self.config.format, self.config.usual)
        entries, step = [], int(_ENTRY_SECONDS * frame.rate)
        for start in range(0, frame.length, step):
            piece = frame.samples[start * frame.stride : (start + step) * frame.stride]
            rows = msgpack.packb([frame.length, start, frame._replace(samples=piece)])
            entries.append(Entry(Kind.READINGS.value, message.arrival, rows=rows))
        return [("", "", entries)] if entries else []

    def _new_processor(self, field: str, former_defaults: dict[str, Any]) -> "AudioProcessor":
        return AudioProcessor(self, self.config.model_copy(update=former_defaults))


class AudioProcessor(EventProcessor):
    def __init__(self, pipeline: Pipeline, config: AudioConfig) -> None:
        super().__init__(pipeline)
        self._config = config

    def compile(self) -> None:
        config, origin = self._config, Origin(0, 0.0)
        listener = _listener(config, config.rate, config.channels, False)
        noise = np.random.default_rng(0).normal(0, 0.1, (config.rate, config.channels))
        listener.hear(noise, origin)
        listener.flush(origin)

    def reads(self, entry: Entry) -> bool:
        return not entry.times

    def estimator(self, isolate_failures: bool = False, previews: bool = False) -> "AudioEstimator":
        return AudioEstimator(self._config, isolate_failures, previews)


class AudioEstimator:
    """To isolate a failure, it leaves out the frame and gets a new listener."""

    deadline = None

    def __init__(self, config: AudioConfig, isolate_failures: bool, previews: bool) -> None:
        self._config, self._isolate_failures, self._previews = config, isolate_failures, previews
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
            self._listener = _listener(self._config, self._rate, self._channels, self._previews)
            self._listener.restore(state["listener"])

    def salvage(self, data: bytes) -> None:
        self._timeline = Timeline(**unseal(data)["timeline"])

    def succeed(self, former: "AudioEstimator", carries: bool) -> None:
        self._timeline, self._refused = former._timeline, former._refused
        if former._listener and former._config.identity() == self._config.identity():
            self.restore(former.snapshot())

    def pending(self) -> None:
        return None

    def apply(self, entries: Iterable[Entry], progress: Progress) -> None:
        for entry in entries:
            try:
                if entry.kind == Kind.READINGS:
                    self._take(entry, progress)
                elif entry.kind == Kind.FINISH:
                    self._flush(self._timeline, progress)
                elif entry.kind in (Kind.FLUSH, Kind.RESET):
                    self._timeline.paused = True
                    self._flush(self._timeline, progress)
                    self._listener = self._listener if entry.kind == Kind.FLUSH else None
            except Exception as error:
                if not self._isolate_failures:
                    raise
                self._listener, progress.failure = None, f"{type(error).__name__}: {error}"
                progress.tally.skipped["model"] += 1

    def _take(self, entry: Entry, progress: Progress) -> None:
        length, start, fields = msgpack.unpackb(entry.rows)
        frame, timeline, lost = Frame(*fields), self._timeline, 0
        if start == 0:
            reason = timeline.refusal(frame)
            self._refused = reason is not None
            if reason:
                progress.tally.skipped[reason] += 1
        if self._refused:
            return
        before = replace(timeline)
        if start == 0:
            lost = timeline.begin(frame, length, entry.arrival)
            progress.tally.lost_seconds += lost / frame.rate
        first = timeline.position
        timeline.advance(frame.length, frame.rate)

        changed = (frame.rate, frame.channels) != (self._rate, self._channels)
        if self._listener is None or changed or lost > _FILLED_SECONDS * frame.rate:
            self._flush(before, progress)
            self._first, self._rate, self._channels, lost = first, frame.rate, frame.channels, 0
            self._listener = _listener(self._config, frame.rate, frame.channels, self._previews)
        origin, step = self._origin(timeline), int(_ENTRY_SECONDS * frame.rate)
        for done in range(0, lost, step):
            gap = np.full((min(step, lost - done), frame.channels), np.nan)
            progress.events += self._listener.hear(gap, origin)
        values = frame.values()
        values[np.isinf(values)] = np.nan
        progress.events += self._listener.hear(values, origin)
        progress.tally.sound_seconds += (lost + frame.length) / frame.rate
        if self._previews:
            progress.events.append(self._listener.preview(values, timeline.time or 0.0))

    def _flush(self, timeline: Timeline, progress: Progress) -> None:
        if self._listener:
            progress.events += self._listener.flush(self._origin(timeline))

    def _origin(self, timeline: Timeline) -> Origin:
        heard = (timeline.position - self._first) / self._rate
        return Origin(self._first, (timeline.time or 0.0) - heard)


def _listener(config: AudioConfig, rate: int, channels: int, previews: bool) -> Listener:
    if isinstance(config, BeatsConfig):
        return BeatListener(config, rate)
    assert isinstance(config, DenoiseConfig)
    return Denoising(config, rate, channels, spectrogram=previews)
