"""Letters on their way to the broker. Each stays here until the broker has answered it."""

import asyncio
from collections import deque
from collections.abc import Callable, Iterable

from streamsmc.daemon.logs import log
from streamsmc.daemon.monitoring.metrics import Metrics
from streamsmc.daemon.mqtt.connection import Connection
from streamsmc.daemon.pipelines.base import Letter

_MOST_LETTERS = 2_000
_ENOUGH_LETTERS = 100
_MOST_BYTES = 16 * 2**20


class Outbox:
    """Estimation pauses while it is `stocked`, and dead letters stop while it is `full`."""

    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self._letters: deque[Letter] = deque()
        self._bytes = 0
        self._sent = 0  # How many of the letters the present connection has.
        self._answered = 0
        self._waiting: deque[tuple[int, Callable[[], None]]] = deque()
        self._filled = asyncio.Event()

    def __len__(self) -> int:
        return len(self._letters)

    @property
    def full(self) -> bool:
        return len(self._letters) >= _MOST_LETTERS or self._bytes >= _MOST_BYTES

    @property
    def stocked(self) -> bool:
        """More would only wait here. Readings do better in the journal, where they form batches."""
        return len(self._letters) >= _ENOUGH_LETTERS or self.full

    def put(self, letters: Iterable[Letter], then: Callable[[], None]) -> None:
        """`then` is called once the broker has these letters and all before them."""
        for letter in letters:
            self._letters.append(letter)
            self._bytes += len(letter.payload)
        if self._letters:
            self._waiting.append((self._answered + len(self._letters), then))
            self._filled.set()
        else:
            then()

    async def deliver(self, connection: Connection) -> None:
        """Send letters while the connection lasts, starting with those the last one left open."""
        self._sent = 0
        while True:
            while self._sent < len(self._letters):
                topic, payload, retain = self._letters[self._sent]
                await connection.send(topic, payload, retain=retain, confirm=self._confirm)
                self._sent += 1
            self._filled.clear()
            await self._filled.wait()

    def _confirm(self, refusal: str | None) -> None:
        letter = self._letters.popleft()
        self._bytes -= len(letter.payload)
        self._sent -= 1
        self._answered += 1
        if refusal:
            self._metrics.refused.inc()
            log.error("the broker refused a message on %r: %s", letter.topic, refusal)
        while self._waiting and self._waiting[0][0] <= self._answered:
            self._waiting.popleft()[1]()
