"""The decode stage: messages become journal entries, or are turned away with a reason."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field

from prometheus_client import Counter

from streamsmc.daemon.config import Config
from streamsmc.daemon.config.topics import MARKS
from streamsmc.daemon.journal.records import Entry, seal
from streamsmc.daemon.journal.store import RECEIPTS, Changes, Store
from streamsmc.daemon.logs import log
from streamsmc.daemon.monitoring.metrics import Metrics
from streamsmc.daemon.mqtt.connection import Message
from streamsmc.daemon.pipelines.base import Found, Letter, Pipeline
from streamsmc.daemon.pipelines.streams import Stream, Streams
from streamsmc.formats import messages, payloads

_QUOTED_BYTES = 4096
_STREAM_SHARE = 0.1  # Of the backlog limit: past it, a stream's QoS 0 messages are shed.


@dataclass
class Batch:
    """What goes to disk in one transaction, and what follows once it is there."""

    messages: list[Message]
    backlog: int
    changes: Changes = field(default_factory=Changes)
    added: dict[Stream, int] = field(default_factory=dict)
    dead_letters: list[Letter] = field(default_factory=list)

    def append(self, stream: Stream, entry: Entry) -> None:
        weight = entry.weight
        self.changes.entries.append(
            (stream.id, stream.note(entry), entry.kind, weight, seal(entry))
        )
        self.added[stream] = self.added.get(stream, 0) + weight


class Decoder:
    """Runs on the journal's thread."""

    def __init__(
        self,
        config: Config,
        pipelines: list[Pipeline],
        streams: Streams,
        store: Store,
        metrics: Metrics,
    ) -> None:
        self._limits, self._dead_letter = config.limits, config.topics.dead_letter
        self._pipelines, self._streams = pipelines, streams
        self._store, self._metrics = store, metrics
        self._serial = store.last_serial()
        self._own = _own_topics(config, pipelines)
        self._takes = streams.shard.takes
        self._keyed = {p for p in pipelines if getattr(p.config, "key", None)}
        self._foreign = metrics.family(Counter, "ignored_messages", "").labels("other_shard")

    def decode(self, batch: Batch) -> None:
        for message in batch.messages:
            topic = message.topic
            matching = [p for p in self._pipelines if p.filter.match(topic) is not None]
            if not matching:
                self._metrics.ignored["unmatched"].inc()
            elif self._own(topic):
                self._metrics.ignored["own"].inc()
            elif message.packet and self._seen_before(message, batch.changes):
                self._metrics.ignored["redelivered"].inc()
            else:
                for pipeline in matching:
                    self._read(pipeline, message, batch)

    def _seen_before(self, message: Message, changes: Changes) -> bool:
        """A broker sends an unacknowledged message again under the same packet identifier."""
        content = message.topic.encode() + b"\0" + message.payload
        digest = hashlib.blake2b(content, digest_size=8).digest()
        seen = False
        if message.duplicate:
            receipt = changes.receipts.get(message.packet) or self._store.receipt(message.packet)
            seen = bool(receipt and receipt[1] == digest and receipt[0] > self._serial - RECEIPTS)
        if not seen:
            self._serial += 1
            changes.receipts[message.packet] = (self._serial, digest)
        return seen

    def _read(self, pipeline: Pipeline, message: Message, batch: Batch) -> None:
        # Of several shards that get a message, the one that has its bare topic reports on it.
        ours, found = self._takes(message.topic), []
        if ours or pipeline in self._keyed:
            found = self._found(pipeline, message, batch, report=ours)
        if pipeline in self._keyed and found:
            ours = bool(found := [each for each in found if self._takes(message.topic, each.key)])
        if not ours:
            self._foreign.inc()
        for readings in found:
            if stream := self._stream(pipeline, readings, message, batch):
                self._append(stream, readings.entries, message, batch)

    def _found(
        self, pipeline: Pipeline, message: Message, batch: Batch, report: bool
    ) -> list[Found]:
        if len(message.payload) > self._limits.payload_bytes:
            reason, detail = (
                "size",
                f"it is over limits.payload_bytes, {self._limits.payload_bytes:,}",
            )
        else:
            try:
                found = pipeline.read(message)
            except Exception as error:  # Whatever a payload provokes, the daemon goes on.
                reason = error.reason if isinstance(error, payloads.PayloadError) else "syntax"
                detail = str(error)
            else:
                if report and not found:
                    self._metrics.ignored["no_reading"].inc()
                return found
        if report:
            self._reject(pipeline, message, batch, reason, detail)
        return []

    def _stream(
        self, pipeline: Pipeline, readings: Found, message: Message, batch: Batch
    ) -> Stream | None:
        identity = (pipeline, message.topic, readings.key, readings.field)
        if stream := self._streams.find(*identity):
            return stream
        if self._streams.full:
            detail = f"there are {self._limits.streams:,} streams already; see limits.streams"
            self._reject(pipeline, message, batch, "streams", detail)
            return None
        try:
            stream, saved = self._streams.create(*identity)
        except ValueError as error:
            self._reject(pipeline, message, batch, "topic", str(error))
            return None
        batch.changes.streams.append(saved)
        return stream

    def _append(self, stream: Stream, entries: list[Entry], message: Message, batch: Batch) -> None:
        limit = self._limits.backlog
        flooded = stream.backlog + batch.added.get(stream, 0) >= _STREAM_SHARE * limit
        if not message.packet and (flooded or batch.backlog >= 2 * limit):
            self._metrics.shed.inc()
            log.warning("overloaded: shedding QoS 0 messages, such as one on %r", message.topic)
            return
        for entry in entries:
            batch.append(stream, entry)
        self._metrics.of(stream.pipeline).readings.inc(sum(entry.weight for entry in entries))

    def _reject(
        self, pipeline: Pipeline, message: Message, batch: Batch, reason: str, detail: str
    ) -> None:
        self._metrics.of(pipeline).rejections[reason].inc()
        topic = message.topic[:256]
        log.warning(
            "%s rejected a message on %r: %s", pipeline.name, topic, detail, extra={"kind": reason}
        )
        if self._dead_letter and len(batch.dead_letters) < 1000:
            letter = {
                "version": messages.VERSION,
                "pipeline": pipeline.name,
                "topic": message.topic,
                "time": message.arrival,
                "reason": reason,
                "detail": detail.encode(errors="backslashreplace").decode(),
                "payload": message.payload[:_QUOTED_BYTES].decode(errors="backslashreplace"),
            }
            batch.dead_letters.append(Letter(self._dead_letter, messages.pack(letter, "json")))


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
