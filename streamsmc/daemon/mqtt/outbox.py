"""Messages on their way to the broker. Each stays here until the broker has answered it."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from streamsmc.daemon.logs import log
from streamsmc.daemon.messages import OutgoingMessage
from streamsmc.daemon.monitoring.metrics import Metrics
from streamsmc.daemon.mqtt.connection import Connection, Refusals

_MOST_MESSAGES = 2_000
_ENOUGH_MESSAGES = 1_000
_MOST_BYTES = 16 * 2**20


class _Batch(NamedTuple):
    messages: Sequence[OutgoingMessage]
    size: int  # In bytes.
    then: Callable[[], None]


class Outbox:
    """Estimation pauses while it is `congested`, and dead letters stop while it is `full`."""

    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self._batches: deque[_Batch] = deque()
        self._count = self._bytes = 0
        self._connection: Connection | None = None

    def __len__(self) -> int:
        return self._count

    @property
    def full(self) -> bool:
        return self._count >= _MOST_MESSAGES or self._bytes >= _MOST_BYTES

    @property
    def congested(self) -> bool:
        """More would only wait here. Readings do better in the journal, where they form batches."""
        return self._count >= _ENOUGH_MESSAGES or self._bytes >= _MOST_BYTES

    def put(self, messages: Sequence[OutgoingMessage], then: Callable[[], None]) -> None:
        """`then` is called once the broker has these messages and all before them."""
        if not (messages or self._batches):
            return then()
        batch = _Batch(messages, sum([len(message.payload) for message in messages]), then)
        self._batches.append(batch)
        self._count += len(messages)
        self._bytes += batch.size
        if self._connection:
            self._connection.publish(messages, self._confirm)

    def attach(self, connection: Connection | None) -> None:
        """Send by this connection from now on, starting with what the last one left open."""
        self._connection = connection
        if connection:
            for batch in list(self._batches):
                connection.publish(batch.messages, self._confirm)

    def _confirm(self, refusals: Refusals) -> None:
        batch = self._batches.popleft()
        self._count -= len(batch.messages)
        self._bytes -= batch.size
        for message, reason in refusals:
            self._metrics.refused.inc()
            log.error("the broker refused a message on %r: %s", message.topic, reason)
        batch.then()
