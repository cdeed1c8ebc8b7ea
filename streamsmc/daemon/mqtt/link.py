"""Stays connected and subscribed, whatever the broker and the network do."""

import asyncio
import contextlib
import random
import sqlite3
import time

from streamsmc.daemon.cluster.layout import Shard
from streamsmc.daemon.config import Config
from streamsmc.daemon.intake.stage import Intake
from streamsmc.daemon.journal.store import Store
from streamsmc.daemon.logs import log
from streamsmc.daemon.monitoring.metrics import Metrics
from streamsmc.daemon.mqtt.connection import BrokerError, Connection, Refused, connect
from streamsmc.daemon.mqtt.outbox import Outbox
from streamsmc.daemon.pipelines.readings.discovery import OFFLINE, ONLINE

_FIRST_DELAY = 0.1
_LONGEST_DELAY = 10.0
_STEADY_SECONDS = 5.0  # A connection that lasted this long resets the delay.


class Link:
    def __init__(
        self,
        config: Config,
        shard: Shard,
        store: Store,
        intake: Intake,
        outbox: Outbox,
        metrics: Metrics,
    ) -> None:
        self._broker, self._session = config.broker, shard.session
        self._status = config.topics.status if shard.alone else None  # Or the driver keeps it.
        self._store, self._intake, self._outbox, self._metrics = store, intake, outbox, metrics
        self._filters = shard.subscriptions(config)
        self._former = (store.setting("filters") or "").splitlines()
        self._admitted = False

    async def run(self) -> None:
        """A refusal ends the daemon only at its start, when somebody is there to read it."""
        delay = _FIRST_DELAY
        will = (self._status, OFFLINE) if self._status else None
        while True:
            started = time.monotonic()
            try:
                async with connect(
                    self._broker, self._intake.inbox.put, session=self._session, will=will
                ) as connection:
                    await self._serve(connection)
            except (BrokerError, ValueError) as error:
                if isinstance(error, Refused | ValueError) and not self._admitted:
                    raise
                if time.monotonic() - started > _STEADY_SECONDS:
                    delay = _FIRST_DELAY
                log.warning("%s; trying again in %.1f s", error, delay)
            await asyncio.sleep(delay * random.uniform(0.75, 1))
            delay = min(2 * delay, _LONGEST_DELAY)

    async def _serve(self, connection: Connection) -> None:
        self._metrics.connections.inc()
        delivery = asyncio.create_task(self._outbox.deliver(connection))
        try:
            stale = [text for text in self._former if text not in self._filters]
            await connection.listen(self._filters, instead_of=stale)
            await self._say(connection, ONLINE)
            self._intake.subscribed = self._admitted = True
            log.info("subscribed at %s to %s", self._broker.url, ", ".join(self._filters))
            if self._former != self._filters:
                with contextlib.suppress(sqlite3.Error):  # The intake reports a full disk.
                    text = "\n".join(self._filters)
                    await self._intake.on_disk(self._store.remember, "filters", text)
                    self._former = self._filters
            await connection.wait_lost()
        finally:
            self._intake.subscribed = False
            delivery.cancel()
            await asyncio.gather(delivery, return_exceptions=True)
            # A broker discards the will of a client that says goodbye.
            with contextlib.suppress(BrokerError, TimeoutError):
                async with asyncio.timeout(1):
                    await self._say(connection, OFFLINE)
                    await connection.drain()

    async def _say(self, connection: Connection, status: bytes) -> None:
        if self._status:
            await connection.send(self._status, status, retain=True, confirm=report_status)


def report_status(refusal: str | None) -> None:
    if refusal:
        log.error("the broker refused a message on the status topic: %s", refusal)
