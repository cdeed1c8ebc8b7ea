"""Pipelines of onset events: each reading is a note or a tap, and a beat tracker takes them."""

import contextlib
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from streamsmc.audio import Beats, OnsetBeatTracker
from streamsmc.daemon.config.sound import BEAT_OUTPUTS, OnsetsConfig
from streamsmc.daemon.journal.records import Entry, Kind, seal, unseal
from streamsmc.daemon.messages import IncomingMessage
from streamsmc.daemon.pipelines.audio.beats import beat_events
from streamsmc.daemon.pipelines.base import Decoded, Pipeline, Progress
from streamsmc.daemon.pipelines.events import EventProcessor, recipe_of
from streamsmc.daemon.pipelines.recipes import Recipe, format_1_fingerprint
from streamsmc.formats.payloads import decode

VERSION = 1

_ENTRY_EVENTS = 16  # A longer batch is cut, so that other streams get turns in between.
_TIMER_SECONDS = 0.3  # The daemon's timers fire a little more often than this.
_GRACE_SECONDS = 0.05  # For an event that is still on its way.
_LATE_SECONDS = 0.25  # An event this far behind would be heard at the wrong time.
_STEP_SECONDS = 10.0  # One this far behind shows that the sender's clock was set back.


class OnsetsPipeline(Pipeline):
    config: OnsetsConfig

    def __init__(self, name: str, config: OnsetsConfig) -> None:
        parts = ["key"] * bool(config.key) + ["field"] * bool(config.fields)
        super().__init__(name, config, BEAT_OUTPUTS, parts)
        self.title, self.reorders = config.onsets, True
        if isinstance(config.value, list):
            raise ValueError(f"pipelines.{name}.value must be one path, to the velocity")
        for key in config.inputs.keys() - {"pitch"}:
            raise ValueError(f"pipelines.{name}.inputs.{key} is not an input; onsets take pitch")

    def recipe(self, field: str) -> Recipe:
        return self._recipe(field, self.config.binding_options())

    def format_1_recipes(self, field: str) -> dict[str, Recipe]:
        config = self.config
        options = config.binding_options()
        identity = [config.onsets, options, config.value, config.fields.get(field)]
        return {format_1_fingerprint(identity): self._recipe(field, options)}

    def read(self, message: IncomingMessage) -> list[Decoded]:
        if message.retained:  # An old event, which the broker repeats to each new subscription.
            return []
        found = []
        for events in decode(self.config, message.payload, message.arrival):
            pitches = events.inputs.get("pitch", np.full(len(events.times), np.nan))
            table = np.column_stack([events.times, events.values, pitches]).astype("<f8")
            table = table[np.argsort(events.times, kind="stable")]
            facts = (Kind.READINGS.value, message.arrival, events.stamped, False)
            parts = np.split(table, range(_ENTRY_EVENTS, len(table), _ENTRY_EVENTS))
            entries = [Entry(*facts, part[:, 0].tobytes(), part[:, 1:].tobytes()) for part in parts]
            found.append((events.key or "", events.field or "", entries))
        return found

    def _new_processor(self, field: str, former_defaults: dict[str, Any]) -> "OnsetsProcessor":
        return OnsetsProcessor(self, self.config.options() | former_defaults)

    def _recipe(self, field: str, options: dict[str, Any]) -> Recipe:
        config = self.config
        source = {"onsets": config.onsets, "value": config.value, "path": config.fields.get(field)}
        return recipe_of(config, source | options | {"records": [config.key, config.where]})


class OnsetsProcessor(EventProcessor):
    names = ("velocity",)

    def __init__(self, pipeline: Pipeline, options: dict[str, Any]) -> None:
        super().__init__(pipeline)
        self._options = options

    def compile(self) -> None:
        OnsetBeatTracker(**self._options).extend(np.arange(4) / 2)

    def reads(self, entry: Entry) -> bool:
        return len(entry.rows) == 2 * len(entry.times)

    def estimator(
        self, isolate_failures: bool = False, previews: bool = False
    ) -> "OnsetsEstimator":
        return OnsetsEstimator(self._options, isolate_failures)


@dataclass
class _Clock:
    latest: float = -np.inf  # The last event's time, by the sender's clock.
    offset: float = 0.0  # From that to its arrival.
    arrival: float = 0.0  # Of the last entry.
    counts: dict[str, int] = field(default_factory=lambda: dict.fromkeys(BEAT_OUTPUTS, 0))


class OnsetsEstimator:
    """Between events it asks for RELEASE entries, which tell the tracker that time has passed.

    To isolate a failure, it leaves out the entry and gets a new tracker.
    """

    def __init__(self, options: dict[str, Any], isolate_failures: bool) -> None:
        self._options, self._isolate_failures, self._clock = options, isolate_failures, _Clock()
        self._tracker = OnsetBeatTracker(**self._options)

    @property
    def deadline(self) -> float | None:
        return None if self._tracker.idle else self._clock.arrival + 2 * _GRACE_SECONDS

    def snapshot(self) -> bytes:
        state = {"clock": asdict(self._clock), "tracker": self._tracker.snapshot()}
        return seal({"version": VERSION} | state)

    def restore(self, data: bytes) -> None:
        state = unseal(data)
        if state["version"] != VERSION:
            raise ValueError(f"it has version {state['version']}, not {VERSION}")
        self._tracker.restore(state["tracker"])
        self._clock = _Clock(**state["clock"])

    def salvage(self, data: bytes) -> None:
        self._clock = _Clock(**unseal(data)["clock"])

    def succeed(self, former: "OnsetsEstimator", carries: bool) -> None:
        self._clock = former._clock
        if carries:
            with contextlib.suppress(ValueError):  # It had other options.
                self._tracker.restore(former._tracker.snapshot())

    def pending(self) -> None:
        return None

    def apply(self, entries: Iterable[Entry], progress: Progress) -> None:
        for entry in entries:
            try:
                progress.events += beat_events(self._take(entry, progress), 0.0, self._number)
            except Exception as error:
                if not self._isolate_failures:
                    raise
                self._tracker = OnsetBeatTracker(**self._options)
                progress.failure = f"{type(error).__name__}: {error}"
                progress.tally.skipped["model"] += 1

    def _take(self, entry: Entry, progress: Progress) -> Beats:
        clock, parts = self._clock, []
        clock.arrival = entry.arrival
        if entry.kind in (Kind.FLUSH, Kind.FINISH):
            return self._tracker.flush()
        if entry.kind == Kind.RESET:
            former, clock.latest = self._tracker, -np.inf
            self._tracker = OnsetBeatTracker(**self._options)
            return former.flush()
        rows = np.frombuffer(entry.rows, "<f8").reshape(-1, 2)
        for time, (velocity, pitch) in zip(np.frombuffer(entry.times, "<f8"), rows, strict=True):
            if time < clock.latest - _STEP_SECONDS:
                parts.append(self._tracker.flush())
                self._tracker, clock.latest = OnsetBeatTracker(**self._options), -np.inf
                progress.tally.clock_steps += 1
            elif time < clock.latest - _LATE_SECONDS:
                progress.tally.skipped["late"] += 1
                continue
            clock.latest = max(clock.latest, float(time))
            clock.offset = entry.arrival - clock.latest
            parts.append(self._tracker.extend(time, velocity, pitch))
            progress.readings.append((np.array([time]), np.array([[velocity]])))
        now = max(entry.arrival - clock.offset - _GRACE_SECONDS, clock.latest)
        beats = Beats.concatenate([*parts, self._tracker.wait(now, next_call=_TIMER_SECONDS)])
        coming = beats.predicted > now + _GRACE_SECONDS
        beats.predicted, beats.predicted_details = (
            beats.predicted[coming],
            beats.predicted_details[coming],
        )
        return beats

    def _number(self, kind: str, time: float) -> int:
        self._clock.counts[kind] += 1
        return self._clock.counts[kind] - 1
