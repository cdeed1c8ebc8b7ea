"""Stays connected and subscribed, whatever the broker and the network do."""

import asyncio
import contextlib
import random
import time

from streamsmc.daemon.config import Config
from streamsmc.daemon.config.topics import Filter
from streamsmc.daemon.journal.store import Store
from streamsmc.daemon.logs import log
from streamsmc.daemon.messages import IncomingMessage, OutgoingMessage
from streamsmc.daemon.monitoring.metrics import Metrics
from streamsmc.daemon.mqtt import packets
from streamsmc.daemon.mqtt.connection import BrokerError, Connection, Refusals, Refused, connect
from streamsmc.daemon.mqtt.inbox import Inbox
from streamsmc.daemon.mqtt.outbox import Outbox
from streamsmc.daemon.mqtt.subscriptions import Subscriptions

ONLINE, OFFLINE = b"online", b"offline"

_FIRST_DELAY = 0.1
_LONGEST_DELAY = 10.0
_STEADY_SECONDS = 5.0  # A connection that lasted this long resets the delay.
_EMPTYING_SECONDS = 60.0
_WANTED_WINDOW, _MOST_AUXILIARIES = 100, 4
_UNSUBSCRIBED = "not subscribed at the broker"


class Link:
    """It outlives a reload, and so do its inbox and its outbox."""

    def __init__(self, config: Config, session: str, store: Store, metrics: Metrics) -> None:
        self._broker, self._session, self._metrics = config.broker, session, metrics
        self.inbox, self.outbox = Inbox(metrics, config.limits.payload_bytes), Outbox(metrics)
        self.subscriptions = Subscriptions(self._broker, session, store, self.inbox.filled.set)
        self._filters: list[str] = []
        self._status: str | None = None
        self._reconfigured = asyncio.Event()
        self._admitted = self._is_foreign = self._was_emptied = False
        self.redelivery_seconds = 0.0  # The intake's word on how late the broker redelivers.
        self.subscribed = False
        self.obstacle: str | None = _UNSUBSCRIBED  # Why not all of the filters are in force.

    def configure(self, config: Config, filters: list[str], status: str | None) -> None:
        """`status` is the topic that says whether we are there, if this link is to keep one."""
        if (filters, status) != (self._filters, self._status):
            self._filters, self._status, self.obstacle = filters, status, _UNSUBSCRIBED
            self._reconfigured.set()
        self.inbox.payload_bytes = config.limits.payload_bytes

    async def run(self) -> None:
        """A refusal ends the daemon only at its start, when somebody is there to read it."""
        delay = _FIRST_DELAY
        while True:
            started, status = time.monotonic(), self._status
            try:
                if self._is_foreign:
                    async with connect(self._broker, session=self._session, lasting=False):
                        self._is_foreign, self._was_emptied = False, True
                will = (status, OFFLINE) if status else None
                async with connect(
                    self._broker, self._receive, session=self._session, will=will
                ) as connection:
                    await self._serve(connection, status)
            except (BrokerError, ValueError) as error:
                if isinstance(error, Refused | ValueError) and not self._admitted:
                    raise
                if time.monotonic() - started > _STEADY_SECONDS:
                    delay = _FIRST_DELAY
                log.warning("%s; trying again in %.1f s", error, delay)
                await asyncio.sleep(delay * random.uniform(0.75, 1))
                delay = min(2 * delay, _LONGEST_DELAY)

    def _receive(self, messages: list[IncomingMessage]) -> None:
        self.inbox.put(self.subscriptions.marker.mark(messages))

    async def _serve(self, connection: Connection, status: str | None) -> None:
        """Returns if another connection is needed."""
        self._metrics.connections.inc()
        self._review(connection.terms)
        self.subscriptions.attach(connection)
        self.outbox.attach(connection)
        helpers: list[asyncio.Task] = [asyncio.create_task(self._widen(connection))]
        try:
            is_known = self.subscriptions.held or self._was_emptied
            if connection.terms.session_present and not is_known:
                log.info("the session's filters are unknown, so it is emptied and made anew")
                await connection.catch_up(_EMPTYING_SECONDS)
                self._is_foreign = True
                return
            helpers.append(lost := asyncio.create_task(connection.wait_lost()))
            while status == self._status:  # A will cannot be changed.
                self._reconfigured.clear()
                again = await self._subscribe(connection, status)
                helpers[2:] = [asyncio.create_task(self._reconfigured.wait())]
                await asyncio.wait(helpers[1:], timeout=again, return_when=asyncio.FIRST_COMPLETED)
                helpers[2].cancel()
                if lost.done():
                    lost.result()
        finally:
            self.subscribed, self.obstacle = False, _UNSUBSCRIBED
            self.outbox.attach(None)
            for task in helpers:
                task.cancel()
            await asyncio.gather(*helpers, return_exceptions=True)
            await sign_off(connection, status)

    async def _subscribe(self, connection: Connection, status: str | None) -> float | None:
        """Returns the seconds after which to do it again, if old filters must stay until then."""
        obstacle, again = None, None
        try:
            filters = await self.subscriptions.add(connection, self._filters)
            left = connection.opened + self.redelivery_seconds - time.time()
            if left > 0 and connection.is_resumed and self.subscriptions.replaces(filters):
                again = left
            else:
                await self.subscriptions.remove(connection, but=filters)
            log.info("subscribed at %s to %s", self._broker.url, ", ".join(filters))
        except Refused as error:
            if not self.subscribed:
                raise
            log.error("%s; the filters that it had stay in force", obstacle := str(error))
        if not self.subscribed:
            say_status(connection, status, ONLINE)
        self.subscribed = self._admitted = True
        if not self._reconfigured.is_set():
            self.obstacle = obstacle
        return again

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
        if self.subscriptions.held and not terms.session_present and not self._broker.embedded:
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
