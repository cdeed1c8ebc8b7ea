"""Decode, write to disk, and only then acknowledge. What the timers decide goes the same way."""

import asyncio
import contextlib
import math
import sqlite3
import time
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor

from streamsmc.daemon.config import Config
from streamsmc.daemon.homeassistant import births
from streamsmc.daemon.homeassistant.announcer import Announcer
from streamsmc.daemon.intake.decoder import Batch, Decoder
from streamsmc.daemon.journal.records import Entry, Kind
from streamsmc.daemon.journal.store import Replaced, Store
from streamsmc.daemon.logs import log
from streamsmc.daemon.messages import acknowledge
from streamsmc.daemon.monitoring.metrics import Metrics
from streamsmc.daemon.mqtt.link import Link
from streamsmc.daemon.pipelines.base import Stream
from streamsmc.daemon.pipelines.readings.discovery import objections
from streamsmc.daemon.pipelines.streams import Address
from streamsmc.daemon.scheduling.scheduler import Scheduler

_TICK_SECONDS = 0.25
_RETRY_SECONDS = 1.0
_SMALL_BATCH = 16  # Messages: fewer than a broker sends ahead of their acknowledgements.
_SMALL_BATCH_SECONDS = 0.002  # From one to the next, since each costs a millisecond on its way.
_QUEUED_SECONDS = 0.01  # Likewise while streams queue for turns, and would gain nothing by haste.
_CATCH_UP_SECONDS = 2.0  # For the broker to hand over what it queued while we were away.


class Intake:
    """The only writer of the store. Whatever arrives during one commit goes into the next."""

    def __init__(
        self,
        config: Config,
        link: Link,
        decoder: Decoder,
        store: Store,
        scheduler: Scheduler,
        metrics: Metrics,
    ) -> None:
        self._limits, self._link, self._decoder = config.limits, link, decoder
        self._store, self._scheduler, self._metrics = store, scheduler, metrics
        self._config, self._announcer = config, Announcer(store, link.outbox)
        self._announces = config.announces
        link.redelivery_seconds = decoder.receipts.wait
        self._thread = ThreadPoolExecutor(1, "journal")
        self._writing = asyncio.Lock()
        self._pauses = 0
        self._timers_due = False
        self._hearing_since = math.inf
        self._closing = False
        self.disk_error: str | None = None

    async def run(self) -> None:
        """Until `close` is called and the last checkpoint is written."""
        filled = self._link.inbox.filled
        helpers = [asyncio.create_task(self._tick())]
        self._announcer.resume(self._decoder.streams.by_address.values())
        if self._announces:
            helpers.append(asyncio.create_task(births.listen(self._config, self._announcer.repeat)))
            for text in objections(self._config):
                log.warning("Home Assistant may refuse a sensor: %s", text)
        try:
            while not self._closing:
                if not self._scheduler.snapshots_waiting:
                    await filled.wait()
                async with self._writing:
                    started, count = time.monotonic(), await self._step()
                pace = _SMALL_BATCH_SECONDS if 1 < count < _SMALL_BATCH else 0
                pace = _QUEUED_SECONDS if self._scheduler.queued else pace
                if (rest := started + pace - time.monotonic()) > 0:
                    await asyncio.sleep(rest)
            async with self._writing:
                await self._step()
        finally:
            for task in helpers:
                task.cancel()
            self._thread.shutdown()
            await asyncio.wait(helpers)

    def close(self) -> None:
        self._closing = True
        self._link.inbox.filled.set()

    def has_heard_for(self, seconds: float) -> bool:
        """Whether the broker's messages have been taken for so long, without a break."""
        return time.time() - self._hearing_since >= seconds

    @contextlib.asynccontextmanager
    async def amending(self) -> AsyncIterator[Batch]:
        """A batch to fill, which is committed between two others. Meanwhile nothing is decoded."""
        if self.disk_error:
            raise OSError(self.disk_error)
        async with self._writing:
            if self._closing:
                raise OSError("the daemon is stopping or reloading; run this again")
            yield (batch := Batch([]))
            if batch.changes and not await self._write(batch):
                raise OSError(self.disk_error)
            self._scheduler.accept(batch.added)

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Meanwhile QoS 1 messages wait, unacknowledged, and so do the timers."""
        self._pauses += 1
        try:
            yield
        finally:
            self._pauses -= 1
            self._link.inbox.filled.set()

    def remove(self, stream: Stream, address: Address) -> None:
        """Call it while `amending` a batch that deletes the stream from the store."""
        self._decoder.remove(stream, address)
        self._scheduler.remove(stream)
        self._announcer.remove(stream)

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            self._timers_due = True
            self._link.inbox.filled.set()

    async def _step(self) -> int:
        """Commit one batch, and return the number of its messages."""
        link, scheduler = self._link, self._scheduler
        hold = scheduler.backlog >= self._limits.backlog
        if hold:
            log.warning("overloaded: QoS 1 messages wait at the broker; see limits.backlog")
        receipts = self._decoder.receipts
        if self._timers_due and not (hold or self._pauses):
            receipts.settle(time.time())
            link.redelivery_seconds = receipts.wait
        messages = link.inbox.take(hold=hold or self._pauses > 0)
        batch = Batch(messages, scheduler.backlog, scheduler.backlog_of)
        tick, self._timers_due = self._timers_due, False
        if tick and not self._pauses:
            self._fire_timers(batch, hearing=link.subscribed and not hold)
        if tick or scheduler.snapshots_waiting or self._closing:
            scheduler.checkpoint(batch.changes)
            batch.changes.settings |= receipts.take_setting()
            self._announcer.checkpoint(batch.changes)
        link.subscriptions.checkpoint(batch.changes)
        if not (batch.messages or batch.changes) or not await self._write(batch):
            return 0
        link.subscriptions.saved(batch.changes)
        if self._announces and batch.messages:
            read = [
                s for s, added in batch.added.items() if added.entries[-1].kind == Kind.READINGS
            ]
            self._announcer.hear(read, batch.messages[-1].arrival, self._hearing_since)
        scheduler.accept(batch.added)
        acknowledge(batch.messages)
        if batch.dead_letters and not link.outbox.full:
            link.outbox.put(batch.dead_letters, scheduler.dispatch)
        return len(batch.messages)

    async def _write(self, batch: Batch) -> bool:
        """Try until it works. Meanwhile nothing is acknowledged, so the broker keeps the rest."""
        run = asyncio.get_running_loop().run_in_executor
        error = await run(self._thread, self._decode_and_commit, batch)
        while error:
            self.disk_error = f"cannot write to {self._store.directory}: {error}"
            self._hearing_since = math.inf
            log.error("%s; no message is acknowledged until it can", self.disk_error)
            if self._closing:
                return False
            await asyncio.sleep(_RETRY_SECONDS)
            error = await run(self._thread, self._commit, batch)
        if self.disk_error:
            self.disk_error = None
            log.info("the state directory can be written again")
        return True

    def _decode_and_commit(self, batch: Batch) -> str | None:
        if batch.messages:
            started = time.perf_counter()
            self._decoder.decode(batch)
            self._metrics.stages["decode"].observe(time.perf_counter() - started)
        return self._commit(batch) if batch.changes else None

    def _commit(self, batch: Batch) -> str | None:
        started = time.perf_counter()
        try:
            self._store.commit(batch.changes)
        except Replaced:
            raise
        except (sqlite3.Error, OSError) as error:
            return str(error)
        self._metrics.stages["journal"].observe(time.perf_counter() - started)
        if batch.changes.snapshots:
            self._metrics.snapshot_time = time.time()
        return None

    def _fire_timers(self, batch: Batch, hearing: bool) -> None:
        """Silence counts only while we could have heard, and only up to what is yet to be read."""
        now = batch.messages[0].arrival if batch.messages else time.time()
        since = self._hearing_since = min(self._hearing_since, now) if hearing else math.inf
        if self._announces and hearing:
            self._announcer.tick(now, since)
        if now >= since + _CATCH_UP_SECONDS:
            for stream in self._scheduler.take_due(now):
                self._decoder.append(stream, Entry(Kind.RELEASE.value, now), batch)
            since = max(since, self._decoder.receipts.stragglers_until)
            for stream in self._decoder.silences.take_quiet(now, since):
                self._decoder.append(stream, Entry(Kind.FLUSH.value, now), batch)
