"""Messages become journal entries, or are turned away with a reason."""

import struct
from collections.abc import Callable
from dataclasses import dataclass, field

import msgpack

from streamsmc.daemon.config import Config
from streamsmc.daemon.config.topics import MARKS
from streamsmc.daemon.intake.copies import Copies
from streamsmc.daemon.intake.silences import Silences
from streamsmc.daemon.journal.receipts import SETTING, Receipts
from streamsmc.daemon.journal.records import HAS_HELD, Entry, Kind, seal
from streamsmc.daemon.journal.store import UNIT, Changes, Saved, Store
from streamsmc.daemon.logs import log
from streamsmc.daemon.messages import IncomingMessage, OutgoingMessage
from streamsmc.daemon.monitoring.metrics import Metrics
from streamsmc.daemon.pipelines.base import Decoded, InUnit, Pipeline, Route, Stream
from streamsmc.daemon.pipelines.streams import Address, Streams
from streamsmc.daemon.scheduling.scheduler import Journaled
from streamsmc.formats import messages, payloads

_QUOTED_BYTES = 4096
_MOST_DEAD_LETTERS = 1000  # From one batch.
_STREAM_SHARE = 0.1  # Of the backlog limit: past it, a stream's QoS 0 messages are shed.

Takes = Callable[[str, str], bool]  # Whether the stream of a topic and a key is this shard's.


@dataclass
class Batch:
    """What goes to disk in one transaction, and what follows once it is there."""

    messages: list[IncomingMessage]
    backlog: int = 0  # The readings that wait to be estimated, of all streams and of one.
    backlog_of: Callable[[Stream], int] = lambda stream: 0
    changes: Changes = field(default_factory=Changes)
    added: dict[Stream, Journaled] = field(default_factory=dict)
    dead_letters: list[OutgoingMessage] = field(default_factory=list)


class Decoder:
    """It numbers each stream's entries, and so one thread at a time may use it."""

    def __init__(
        self,
        config: Config,
        pipelines: list[Pipeline],
        store: Store,
        metrics: Metrics,
        takes: Takes | None = None,
    ) -> None:
        self._limits, self._dead_letter = config.limits, config.topics.dead_letter
        self._pipelines, self._metrics, self._takes = pipelines, metrics, takes
        self._config, self._is_own = config, _own_topics(config, pipelines)
        wait, self._pack = config.broker.redelivery_wait, msgpack.Packer().pack
        self.receipts = Receipts(store.stored_receipts(), store.setting(SETTING), wait)
        self._holds: dict[Stream, float] = {}  # What the last HOLD entry of each said.
        self._copies = Copies(store)
        self._routes: dict[str, list[Route]] = {}  # Only of topics that have a stream.
        self._positions: dict[Stream, int] = {}
        self._units = store.notes(UNIT)  # By stream.
        self._readings: dict[Pipeline, int] = {}  # In the present batch.
        self.streams, self.silences = Streams(pipelines, config.limits.streams), Silences()

    def resume(self, store: Store) -> list[tuple[Stream, Saved]]:
        resumed = self.streams.resume(store)
        finishing = {era.stream.processor.pipeline for stream, _ in resumed for era in stream.eras}
        self._is_own = _own_topics(self._config, [*self._pipelines, *finishing])
        for stream, saved in resumed:
            self._positions[stream] = saved.last
            if not saved.flushed:
                self.silences.watch(stream)
        return resumed

    def decode(self, batch: Batch) -> None:
        ignored, is_redelivery = self._metrics.ignored, self.receipts.is_redelivery
        self.receipts.expect(batch.messages)
        self._readings = dict.fromkeys(self._pipelines, 0)
        for message in batch.messages:
            routes = self._routes.get(message.topic) or self._route(message.topic)
            if (message.packet and is_redelivery(message)) or (
                message.copies != 1 and self._copies.is_surplus(message)
            ):
                ignored["redelivered"].inc(bool(routes))
            else:
                for route in routes:
                    self._read(route, message, batch)
        batch.changes.receipts += self.receipts.take_unsaved()
        batch.changes.settings |= self.receipts.take_setting()
        if batch.messages:
            self._copies.checkpoint(batch.changes, batch.messages[-1].arrival)
        for pipeline, count in self._readings.items():
            if count:
                self._metrics.of(pipeline).readings.inc(count)

    def append(self, stream: Stream, entry: Entry, batch: Batch) -> int:
        """Give an entry its position in the journal, and return its weight."""
        if entry.arrival < self.receipts.stragglers_until:
            self._hold(stream, entry, batch)
        position = self._positions[stream] = self._positions.get(stream, 0) + 1
        weight, sealed = entry.weight, seal(entry, self._pack)
        batch.changes.entries.append((stream.id, position, entry.kind, weight, sealed))
        if added := batch.added.get(stream):
            added.entries.append(entry)
            added.last = position
            added.weight += weight
            added.size += len(sealed)
        else:
            batch.added[stream] = Journaled([entry], position, weight, len(sealed))
        return weight

    def position_of(self, stream: Stream) -> int:
        """That of its last entry."""
        return self._positions.get(stream, 0)

    def reset(self, stream: Stream, now: float, batch: Batch) -> None:
        self.append(stream, Entry(Kind.RESET.value, now), batch)
        self._units.pop(stream.id, None)
        batch.changes.notes[stream.id, UNIT] = None

    def remove(self, stream: Stream, address: Address) -> None:
        self.streams.remove(stream, address)
        self.silences.remove(stream)
        self._holds.pop(stream, None)
        self._positions.pop(stream, None)
        self._units.pop(stream.id, None)
        self._routes.clear()

    def _hold(self, stream: Stream, entry: Entry, batch: Batch) -> None:
        """Readings with timestamps wait for older ones that the broker has yet to redeliver."""
        until = self.receipts.stragglers_until
        releases = entry.stamped or entry.kind == Kind.RELEASE
        if releases and stream.processor.pipeline.holds and self._holds.get(stream) != until:
            self._holds[stream], batch.changes.settings[HAS_HELD] = until, "yes"
            hold = Entry(Kind.HOLD.value, entry.arrival, rows=struct.pack("<d", until))
            self.append(stream, hold, batch)

    def _route(self, topic: str) -> list[Route]:
        matching = [route for pipeline in self._pipelines for route in pipeline.routes(topic)]
        if matching and not self._is_own(topic):
            return matching
        self._metrics.ignored["own" if matching else "unmatched"].inc()
        return []

    def _read(self, route: Route, message: IncomingMessage, batch: Batch) -> None:
        pipeline, topic, _ = route
        for key, name, entries in (
            self._read_share(route, message, batch, self._takes)
            if self._takes
            else self._decoded(route, message, batch, report=True)
        ):
            stream = self.streams.by_address.get((pipeline.name, topic, key, name))
            stream = stream or self._create(route, key, name, message, batch)
            if pipeline.tells_units and stream and not self._fits(stream, entries, message, batch):
                continue
            if stream and (message.packet or self._has_room(stream, message, batch)):
                for entry in entries:
                    self._readings[pipeline] += self.append(stream, entry, batch)
                self.silences.hear(stream, message.arrival)
                if message.topic not in self._routes:
                    self._routes[message.topic] = self._route(message.topic)

    def _read_share(
        self, route: Route, message: IncomingMessage, batch: Batch, takes: Takes
    ) -> list[Decoded]:
        """Of several shards that get a message, the one that has its bare topic reports on it."""
        pipeline, topic, _ = route
        ours, keyed, found = takes(topic, ""), getattr(pipeline.config, "key", None), []
        if ours or keyed:
            found = self._decoded(route, message, batch, report=ours)
        if keyed and found:
            ours = bool(found := [each for each in found if takes(topic, each[0])])
        if not ours:
            self._metrics.ignored["other_shard"].inc()
        return found

    def _decoded(
        self, route: Route, message: IncomingMessage, batch: Batch, report: bool
    ) -> list[Decoded]:
        if len(message.payload) > self._limits.payload_bytes:
            reason = "size"
            detail = f"it is over limits.payload_bytes, {self._limits.payload_bytes:,}"
        else:
            try:
                found = route.read(message)
            except Exception as error:  # Whatever a payload provokes, the daemon goes on.
                reason = error.reason if isinstance(error, payloads.PayloadError) else "syntax"
                detail = str(error)
            else:
                if report and not found:
                    self._metrics.ignored["no_reading"].inc()
                return found
        if report:
            self._reject(route.pipeline, message, batch, reason, detail)
        return []

    def _create(
        self, route: Route, key: str, name: str, message: IncomingMessage, batch: Batch
    ) -> Stream | None:
        pipeline, topic, _ = route
        if self.streams.full:
            detail = f"there are {self._limits.streams:,} streams already; see limits.streams"
            self._reject(pipeline, message, batch, "streams", detail)
            return None
        try:
            return self.streams.create((pipeline.name, topic, key, name), batch.changes)
        except ValueError as error:
            self._reject(pipeline, message, batch, "topic", str(error))
            return None

    def _fits(
        self, stream: Stream, entries: list[Entry], message: IncomingMessage, batch: Batch
    ) -> bool:
        """A stream keeps to the first unit that it was sent in."""
        unit = entries.unit if isinstance(entries, InUnit) else ""
        if unit and stream.id not in self._units:
            self._units[stream.id] = batch.changes.notes[stream.id, UNIT] = unit
        if not unit or unit == self._units[stream.id]:
            return True
        detail = (
            f"{stream.name!r} is in {self._units[stream.id]!r}, and this reading in {unit!r}; "
            "give each unit a field, as NAME@UNIT, or reset the stream if it has changed for good"
        )
        self._reject(stream.processor.pipeline, message, batch, "value", detail)
        return False

    def _has_room(self, stream: Stream, message: IncomingMessage, batch: Batch) -> bool:
        """For a QoS 0 message, which the broker would not keep for us."""
        limit, added = self._limits.backlog, batch.added.get(stream)
        waiting = batch.backlog_of(stream) + (added.weight if added else 0)
        if waiting < _STREAM_SHARE * limit and batch.backlog < 2 * limit:
            return True
        self._metrics.shed.inc()
        log.warning("overloaded: shedding QoS 0 messages, such as one on %r", message.topic)
        return False

    def _reject(
        self, pipeline: Pipeline, message: IncomingMessage, batch: Batch, reason: str, detail: str
    ) -> None:
        self._metrics.of(pipeline).rejections[reason].inc()
        topic = message.topic[:256]
        log.warning(
            "%s rejected a message on %r: %s", pipeline.name, topic, detail, extra={"kind": reason}
        )
        if self._dead_letter and len(batch.dead_letters) < _MOST_DEAD_LETTERS:
            letter = {
                "version": messages.VERSION,
                "pipeline": pipeline.name,
                "topic": message.topic,
                "time": message.arrival,
                "reason": reason,
                "detail": detail.encode(errors="backslashreplace").decode(),
                "payload": message.payload[:_QUOTED_BYTES].decode(errors="backslashreplace"),
            }
            payload = messages.pack(letter, "json")
            batch.dead_letters.append(OutgoingMessage(self._dead_letter, payload))


def _own_topics(config: Config, pipelines: list[Pipeline]) -> Callable[[str], bool]:
    """Tells whether this daemon might have published on a topic."""
    topics = config.topics
    fixed = {topics.status, topics.dead_letter, MARKS}
    announcements = f"{topics.discovery}/sensor/streamsmc_"

    def is_own(topic: str) -> bool:
        prefix, _, kind = topic.rpartition("/")
        if any(kind in p.outputs and p.template.can_give(prefix) for p in pipelines):
            return True
        return topic in fixed or topic.startswith(announcements)

    return is_own
