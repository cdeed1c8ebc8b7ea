"""Announces each stream's sensors, and withdraws those that are no more.

A note in the state says what was announced of a stream. So its device keeps its identity whatever
becomes of the config, and its sensors can be withdrawn when the pipeline is gone.

Home Assistant makes a sensor unavailable after `expire_after` seconds without an estimate. But on
its own restart it would take the retained one for new, so a stream that has been silent for so long
is announced again, to expire at once.
"""

import json
import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from functools import partial
from itertools import islice

from streamsmc.daemon.journal.store import ANNOUNCED, Changes, Store
from streamsmc.daemon.messages import OutgoingMessage
from streamsmc.daemon.mqtt.outbox import Outbox
from streamsmc.daemon.pipelines.base import Stream
from streamsmc.daemon.pipelines.readings import discovery

_FIRST_EXPIRY, _LONGEST_EXPIRY = 3600, 32 * 3600
_AT_ONCE = 500  # Streams that are announced again in a tick.
_SCANNED_PER_SECOND = 10_000


@dataclass(slots=True)
class _Note:
    stream: str
    node: str
    topics: list[str] = field(default_factory=list)  # Where the broker may retain a config.
    expiry: int = _FIRST_EXPIRY  # Seconds, as learnt from its silences.
    is_dead: bool = False


@dataclass(slots=True)
class _Device:
    sensors: discovery.Sensors
    note: _Note
    heard: float = math.inf  # In this run.


class Announcer:
    """It runs on the event loop."""

    def __init__(self, store: Store, outbox: Outbox) -> None:
        self._outbox = outbox
        self._stored = {n: _Note(**json.loads(text)) for n, text in store.notes(ANNOUNCED).items()}
        self._devices: dict[Stream, _Device] = {}
        self._nodes: set[str] = set()
        self._numbers: set[int] = set()  # Of the streams that have a device.
        self._due: dict[Stream, None] = {}  # To be announced again, in this order.
        self._unsaved: dict[int, _Note | None] = {}
        self._next_scan = 0.0

    def resume(self, streams: Iterable[Stream]) -> None:
        """Take up the streams of an earlier run, and withdraw what it announced of any others."""
        announced = [stream for stream in streams if _sensors(stream)]
        notes = {
            stream: self._stored.pop(stream.id)
            for stream in announced
            if stream.id in self._stored and self._stored[stream.id].stream == stream.name
        }
        self._nodes = {note.node for note in notes.values()}
        for number, note in self._stored.items():
            self._withdraw(number, note)
        self._stored = {}
        for stream in announced:
            self._add(stream, notes.get(stream))
        self.repeat()

    def repeat(self) -> None:
        self._due = dict.fromkeys(self._devices)

    def hear(self, streams: Iterable[Stream], now: float, since: float) -> None:
        """These have had readings. The daemon has been listening `since` then."""
        for stream in streams:
            if device := self._devices.get(stream) or self._add(stream, None):
                note, expiry = device.note, device.note.expiry
                if device.sensors.expire_after == "auto":
                    wanted = device.sensors.patience(now - max(device.heard, since))
                    while note.expiry < min(wanted, _LONGEST_EXPIRY):
                        note.expiry *= 2
                device.heard = now
                if note.is_dead or note.expiry != expiry or stream in self._due:
                    note.is_dead = False
                    self._announce(stream)

    def remove(self, stream: Stream) -> None:
        if device := self._devices.pop(stream, None):
            self._due.pop(stream, None)
            self._nodes.discard(device.note.node)
            self._numbers.discard(stream.id)
            self._withdraw(stream.id, device.note)

    def tick(self, now: float, since: float) -> None:
        if now >= self._next_scan:
            self._next_scan = now + len(self._devices) / _SCANNED_PER_SECOND
            for stream, device in self._devices.items():
                heard = max(device.heard, since) if device.heard < math.inf else since
                if not device.note.is_dead and now - heard > (_expiry(device) or math.inf):
                    self._announce(stream, dies=True)
        for stream in [] if self._outbox.congested else list(islice(self._due, _AT_ONCE)):
            self._announce(stream)

    def checkpoint(self, changes: Changes) -> None:
        for number, note in self._unsaved.items():
            changes.notes[number, ANNOUNCED] = json.dumps(asdict(note)) if note else None
        self._unsaved = {}

    def _add(self, stream: Stream, note: _Note | None) -> _Device | None:
        if not (sensors := _sensors(stream)):
            return None
        if note is None:
            node = discovery.node_of(f"{stream.prefix}/smoothed")
            while node in self._nodes:  # Another stream once published there.
                node = discovery.node_of(f"{node}/{stream.name}")
            self._nodes.add(node)
            note = _Note(stream.name, node)
        device = self._devices[stream] = _Device(sensors, note)
        self._due[stream] = None
        self._numbers.add(stream.id)
        return device

    def _announce(self, stream: Stream, dies: bool = False) -> None:
        """One that is long dead is left be: its user may have deleted it in Home Assistant."""
        device = self._devices[stream]
        note = device.note
        self._due.pop(stream, None)
        note.is_dead |= dies
        expiry = 1 if note.is_dead else _expiry(device)
        configs = device.sensors.configs(stream.name, stream.prefix, note.node, expiry)
        payloads = {topic: b"" for topic in note.topics if topic not in configs}
        if dies or not note.is_dead:
            payloads |= configs
        if topics := [*note.topics, *(t for t in payloads if t not in note.topics)]:
            note.topics, self._unsaved[stream.id] = topics, note
        messages = [OutgoingMessage(*each, retain=True) for each in payloads.items()]
        self._outbox.put(messages, partial(self._announced, stream, list(configs)))

    def _announced(self, stream: Stream, topics: list[str]) -> None:
        if (device := self._devices.get(stream)) and not set(device.note.topics) <= set(topics):
            device.note.topics, self._unsaved[stream.id] = topics, device.note

    def _withdraw(self, number: int, note: _Note) -> None:
        def withdrawn() -> None:
            if number not in self._numbers:  # A new stream may have been given it.
                self._unsaved[number] = None

        self._outbox.put([OutgoingMessage(t, b"", retain=True) for t in note.topics], withdrawn)


def _sensors(stream: Stream) -> discovery.Sensors | None:
    return getattr(stream.processor, "sensors", None)


def _expiry(device: _Device) -> int | None:
    chosen = device.sensors.expire_after
    if isinstance(chosen, str):
        return device.note.expiry if chosen == "auto" else None
    return math.ceil(chosen)
