"""Stays connected and subscribed, whatever the broker and the network do."""

import asyncio
import contextlib
import random
import time

from streamsmc.daemon.config import Config
from streamsmc.daemon.config.topics import Filter
from streamsmc.daemon.journal.store import Changes, Store
from streamsmc.daemon.logs import log
from streamsmc.daemon.messages import OutgoingMessage
from streamsmc.daemon.monitoring.metrics import Metrics
from streamsmc.daemon.mqtt import packets
from streamsmc.daemon.mqtt.connection import BrokerError, Connection, Refusals, Refused, connect
from streamsmc.daemon.mqtt.inbox import Inbox
from streamsmc.daemon.mqtt.outbox import Outbox

ONLINE, OFFLINE = b"online", b"offline"

_FIRST_DELAY = 0.1
_LONGEST_DELAY = 10.0
_STEADY_SECONDS = 5.0  # A connection that lasted this long resets the delay.
_WANTED_WINDOW, _MOST_AUXILIARIES = 100, 4


class Link:
    """`status` is the topic that says whether we are there, if this link is to keep one."""

    def __init__(
        self,
        config: Config,
        session: str,
        filters: list[str],
        status: str | None,
        store: Store,
        metrics: Metrics,
    ) -> None:
        self._broker, self._session, self._filters = config.broker, session, filters
        self._status, self._metrics = status, metrics
        self._saved = self._former = (store.setting("filters") or "").splitlines()
        self._admitted = False
        self.inbox, self.outbox = Inbox(metrics, config.limits.payload_bytes), Outbox(metrics)
        self.subscribed = False

    async def run(self) -> None:
        """A refusal ends the daemon only at its start, when somebody is there to read it."""
        delay = _FIRST_DELAY
        will = (self._status, OFFLINE) if self._status else None
        while True:
            started = time.monotonic()
            try:
                async with connect(
                    self._broker, self.inbox.put, session=self._session, will=will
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

    def checkpoint(self, changes: Changes) -> None:
        """Note what the session is subscribed to, so that the next run can end what it drops."""
        if self._saved != self._former:
            changes.settings["filters"], self._saved = "\n".join(self._former), self._former

    async def _serve(self, connection: Connection) -> None:
        self._metrics.connections.inc()
        self._review(connection.terms)
        self.outbox.attach(connection)
        widening = asyncio.create_task(self._widen(connection))
        try:
            stale = [text for text in self._former if text not in self._filters]
            granted = await connection.listen(self._filters, instead_of=stale)
            if not all(granted):
                log.warning("the broker gives QoS 0 only: it will not keep readings for us")
            self._former, self.subscribed, self._admitted = self._filters, True, True
            say_status(connection, self._status, ONLINE)
            log.info("subscribed at %s to %s", self._broker.url, ", ".join(self._filters))
            await connection.wait_lost()
        finally:
            self.subscribed = False
            self.outbox.attach(None)
            widening.cancel()
            await asyncio.wait([widening])
            await sign_off(connection, self._status)

    async def _widen(self, main: Connection) -> None:
        """Once output backs up behind a small window, keep auxiliary connections for it."""
        count = min(_WANTED_WINDOW // main.terms.receive_maximum - 1, _MOST_AUXILIARIES)
        if count < 1 or main.terms.maximum_qos == 0:
            return
        self.outbox.backed_up.clear()
        await self.outbox.backed_up.wait()
        filters, topics = [Filter(text) for text in self._filters], self.outbox.topics()
        if any(each.match(topic) is not None for each in filters for topic in topics):
            return  # What went out by another connection would come back by this one.
        broker, losses = self._broker.model_copy(update={"protocol": "5"}), []
        async with contextlib.AsyncExitStack() as stack:
            try:
                names = [f"{self._session}-{number + 1}" for number in range(count)]
                opening = (connect(broker, session=name, lasting=False) for name in names)
                added = [await stack.enter_async_context(each) for each in opening]
                self.outbox.add_auxiliaries(added)
                losses = [asyncio.create_task(each.wait_lost()) for each in added]
                await next(asyncio.as_completed(losses))
            except (BrokerError, ValueError) as error:
                log.info("output goes on without auxiliary connections: %s", error)
                if losses:
                    self.outbox.attach(main)
            finally:
                for loss in losses:
                    loss.cancel()
                await asyncio.gather(*losses, return_exceptions=True)

    def _review(self, terms: packets.Terms) -> None:
        """Say where the broker's terms fall short of what the guarantees need."""
        if self._former and not terms.session_present and not self._broker.embedded:
            self._metrics.lost_sessions.inc()
            log.warning(
                "the broker has no session for %s, so readings that were sent while the daemon was "
                "away are lost; check its persistence and session expiry",
                self._session,
            )
        if terms.session_expiry not in (None, packets.FOREVER):
            log.warning(
                "the broker keeps our session for %d s only; readings sent during a longer "
                "absence are lost",
                terms.session_expiry,
            )
        if not terms.maximum_qos:
            log.warning("the broker takes QoS 0 only, so estimates may not reach subscribers")
        if not terms.retain_available:
            log.warning("the broker retains nothing, so late subscribers miss the status topic")


def say_status(connection: Connection, topic: str | None, status: bytes) -> None:
    if topic:
        connection.publish([OutgoingMessage(topic, status, retain=True)], _report_refusal)


async def sign_off(connection: Connection, topic: str | None) -> None:
    """A broker discards the will of a client that says goodbye."""
    with contextlib.suppress(BrokerError, TimeoutError):
        async with asyncio.timeout(1):
            say_status(connection, topic, OFFLINE)
            await connection.drain()


def _report_refusal(refusals: Refusals) -> None:
    for _, reason in refusals:
        log.error("the broker refused a message on the status topic: %s", reason)
