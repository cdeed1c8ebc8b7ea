"""Messages that the broker has delivered and the journal has not yet taken."""

import asyncio
import time
from collections import deque

from streamsmc.daemon.logs import log
from streamsmc.daemon.messages import IncomingMessage, Source
from streamsmc.daemon.monitoring.metrics import Metrics

_MOST_MESSAGES = 50_000  # For each QoS.
_MOST_BYTES = 32 * 2**20
_BATCH_MESSAGES = 1000
_BATCH_BYTES = 2**20
_GATHER_SECONDS = 0.2


class _Lane:
    def __init__(self) -> None:
        self.messages: deque[IncomingMessage] = deque()
        self.bytes = 0


class Inbox:
    """Bounded without ever pausing the socket, which also carries the answers to our output.

    When the QoS 0 lane is full, the newest are shed. The QoS 1 lane fills only if the broker sends
    without waiting for acknowledgements. Its surplus is left unacknowledged, and once the lane has
    drained the connection is ended, so that the broker sends it all again.
    """

    def __init__(self, metrics: Metrics, payload_bytes: int) -> None:
        self._metrics, self.payload_bytes = metrics, payload_bytes
        self._unreliable, self._reliable = _Lane(), _Lane()
        self._overrun: Source | None = None
        self._gathering_until = 0.0
        self.filled = asyncio.Event()

    def __len__(self) -> int:
        return len(self._unreliable.messages) + len(self._reliable.messages)

    def put(self, messages: list[IncomingMessage]) -> None:
        self._metrics.messages.inc(len(messages))
        if messages[0].duplicate and messages[0].packet == 1:  # They are judged together.
            self._gathering_until = time.monotonic() + _GATHER_SECONDS
        for message in messages:
            if len(message.payload) > self.payload_bytes:
                message = message._replace(payload=message.payload[: self.payload_bytes + 1])
            lane = self._reliable if message.packet else self._unreliable
            full = len(lane.messages) >= _MOST_MESSAGES or lane.bytes >= _MOST_BYTES
            if message.packet and (full or message.source is self._overrun):
                self._overrun = message.source
            elif full:
                self._metrics.shed.inc()
                log.warning("overloaded: shedding QoS 0 messages, such as one on %r", message.topic)
            else:
                lane.messages.append(message)
                lane.bytes += len(message.payload) + len(message.topic)
        self.filled.set()

    def take(self, *, hold: bool) -> list[IncomingMessage]:
        """The next batch, in order of arrival. To `hold` is to leave QoS 1 messages waiting."""
        if self._overrun and not self._reliable.messages:
            self._overrun.abort("it sent more than the inbox holds, and will send the rest again")
            self._overrun = None
        hold = hold or time.monotonic() < self._gathering_until
        lanes = [self._unreliable] if hold else [self._unreliable, self._reliable]
        lanes = [lane for lane in lanes if lane.messages]
        batch: list[IncomingMessage] = []
        total = 0
        while lanes and len(batch) < _BATCH_MESSAGES and total < _BATCH_BYTES:
            lane = lanes[0] if len(lanes) == 1 else min(lanes, key=lambda v: v.messages[0].arrival)
            batch.append(message := lane.messages.popleft())
            size = len(message.payload) + len(message.topic)
            lane.bytes -= size
            total += size
            if not lane.messages:
                lanes.remove(lane)
        if not (lanes or (self._overrun and not hold)):
            self.filled.clear()
        return batch
