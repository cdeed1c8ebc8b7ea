"""Messages on their way to the broker. Each stays here until the broker has answered it.

A broker may allow few unanswered messages on a connection: Mosquitto's default is 20. A backlog is
then spread over auxiliary connections too. Order is kept, because a stream's messages share one
connection, and spreading starts or stops only while nothing is on its way.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from streamsmc.daemon.logs import log
from streamsmc.daemon.messages import OutgoingMessage
from streamsmc.daemon.monitoring.metrics import Metrics
from streamsmc.daemon.mqtt.connection import Connection, Refusals

_MOST_MESSAGES = 2_000
_ENOUGH_MESSAGES = 1_000
_SPREAD_MESSAGES = 200
_MOST_BYTES = 16 * 2**20


@dataclass(slots=True)
class _Batch:
    messages: Sequence[OutgoingMessage]
    size: int  # In bytes.
    then: Callable[[], None]
    unanswered: int = 0  # Its parts, of which each connection has one.


class Outbox:
    """Estimation pauses while it is `congested`, and dead letters stop while it is `full`."""

    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self._sent: deque[_Batch] = deque()
        self._unsent: deque[_Batch] = deque()
        self._count = self._bytes = 0
        self._connections: list[Connection] = []  # The main one first.
        self._spreading = self._sending = False
        self._attempt = 0  # Answers to an earlier one mean nothing.
        self.backed_up = asyncio.Event()  # Set when there is a backlog to spread.

    def __len__(self) -> int:
        return self._count

    @property
    def full(self) -> bool:
        return self._count >= _MOST_MESSAGES or self._bytes >= _MOST_BYTES

    @property
    def congested(self) -> bool:
        """More would only wait here. Readings do better in the journal, where they form batches."""
        return self._count >= _ENOUGH_MESSAGES or self._bytes >= _MOST_BYTES

    def topics(self) -> set[str]:
        return {m.topic for batch in (*self._sent, *self._unsent) for m in batch.messages}

    def put(self, messages: Sequence[OutgoingMessage], then: Callable[[], None]) -> None:
        """`then` is called once the broker has these messages and all before them."""
        batch = _Batch(messages, sum([len(message.payload) for message in messages]), then)
        self._unsent.append(batch)
        self._count += len(messages)
        self._bytes += batch.size
        if self._count >= _SPREAD_MESSAGES:
            self.backed_up.set()
        self._advance()

    def attach(self, connection: Connection | None) -> None:
        """Send by this connection alone from now on, starting with all that is unanswered."""
        self._connections, self._attempt = [connection] if connection else [], self._attempt + 1
        self._unsent.extendleft(reversed(self._sent))
        self._sent.clear()
        self._advance()

    def add_auxiliaries(self, connections: list[Connection]) -> None:
        """One that is refused a message is ended. If one ends, `attach` the main one again."""
        self._connections += connections

    def _advance(self) -> None:
        """Finish what has been answered, and send what can be."""
        while not self._sending:
            spread = len(self._connections) > 1 and self._count >= _SPREAD_MESSAGES
            if not self._sent:
                self._spreading = spread
            if self._sent and not self._sent[0].unanswered:
                batch = self._sent.popleft()
                self._count -= len(batch.messages)
                self._bytes -= batch.size
                batch.then()
            elif self._unsent and (self._connections or not self._unsent[0].messages):
                if spread and not self._spreading:
                    return
                self._send(self._unsent.popleft())
            else:
                return

    def _send(self, batch: _Batch) -> None:
        parts: Sequence[Sequence[OutgoingMessage]] = [batch.messages]
        if self._spreading:
            shares: list[list[OutgoingMessage]] = [[] for _ in self._connections]
            parts = shares
            for message in batch.messages:
                shares[hash(message.topic.rpartition("/")[0]) % len(shares)].append(message)
        used = [(self._connections[at], part) for at, part in enumerate(parts) if part]
        batch.unanswered = len(used)
        self._sent.append(batch)
        self._sending = True  # A message that is too large is answered at once.
        for connection, part in used:
            connection.publish(part, partial(self._answered, self._attempt, batch, connection))
        self._sending = False

    def _answered(self, attempt: int, batch: _Batch, by: Connection, refusals: Refusals) -> None:
        if attempt != self._attempt:
            return
        if refusals and by is not self._connections[0]:  # Permissions may go by client identifier.
            return by.abort(f"a message was refused: {refusals[0][1]}")
        for message, reason in refusals:
            self._metrics.refused.inc()
            log.error("the broker refused a message on %r: %s", message.topic, reason)
        batch.unanswered -= 1
        self._advance()
