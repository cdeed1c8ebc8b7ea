"""The journal stage: decode, write to disk, and only then acknowledge. Timers live here too."""

import asyncio
import math
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from streamsmc.daemon.config import Config
from streamsmc.daemon.intake.decoder import Batch, Decoder
from streamsmc.daemon.journal.records import Entry, Kind
from streamsmc.daemon.journal.store import Store
from streamsmc.daemon.logs import log
from streamsmc.daemon.monitoring.metrics import Metrics
from streamsmc.daemon.mqtt.inbox import Inbox
from streamsmc.daemon.mqtt.outbox import Outbox
from streamsmc.daemon.pipelines.base import Pipeline
from streamsmc.daemon.pipelines.streams import Streams
from streamsmc.daemon.scheduling.workers import Workers

_TICK_SECONDS = 0.25
_RETRY_SECONDS = 1.0
_CATCH_UP_SECONDS = 2.0  # For the broker to hand over what it queued while we were away.


class Intake:
    """The only writer of the store. Whatever arrives during one commit goes into the next."""

    def __init__(
        self,
        config: Config,
        pipelines: list[Pipeline],
        streams: Streams,
        store: Store,
        workers: Workers,
        outbox: Outbox,
        metrics: Metrics,
    ) -> None:
        self._config, self._streams, self._store = config, streams, store
        self._workers, self._outbox, self._metrics = workers, outbox, metrics
        self._decoder = Decoder(config, pipelines, streams, store, metrics)
        self._thread = ThreadPoolExecutor(1, "journal")
        self._ticked = -math.inf
        self._hearing_since = math.inf
        self._closing = False
        self.inbox = Inbox(metrics, config.limits.payload_bytes)
        self.subscribed = False
        self.disk_error: str | None = None

    async def run(self) -> None:
        """Until `close` is called and the last checkpoint is written."""
        loop = asyncio.get_running_loop()
        try:
            while not self._closing:
                if not (self.inbox.filled.is_set() or self._workers.snapshots_waiting):
                    alarm = loop.call_later(_TICK_SECONDS, self.inbox.filled.set)
                    await self.inbox.filled.wait()
                    alarm.cancel()
                await self._step()
            await self._step()
        finally:
            self._thread.shutdown()

    def close(self) -> None:
        self._closing = True
        self.inbox.filled.set()

    async def on_disk(self, action: Callable[..., Any], *arguments: Any) -> Any:
        return await asyncio.get_running_loop().run_in_executor(self._thread, action, *arguments)

    async def _step(self) -> None:
        workers = self._workers
        hold = workers.backlog >= self._config.limits.backlog
        if hold:
            log.warning("overloaded: QoS 1 messages wait at the broker; see limits.backlog")
        batch = Batch(self.inbox.take(hold=hold), workers.backlog)
        tick = time.monotonic() - self._ticked >= _TICK_SECONDS
        if tick:
            self._ticked = time.monotonic()
            self._fire_timers(batch, hearing=self.subscribed and not hold)
        if tick or workers.snapshots_waiting or self._closing:
            workers.checkpoint(batch.changes)
        if not (batch.messages or batch.changes) or not await self._write(batch):
            return
        for message in batch.messages:
            message.acknowledge()
        streams = {stream.id: stream for stream in batch.added}
        for number, position, _, weight, sealed in batch.changes.entries:
            streams[number].keep_fresh((position, weight, sealed))
        for stream, weight in batch.added.items():
            stream.last = stream.numbered
            stream.backlog += weight
            workers.backlog += weight
            self._streams.watched.add(stream)
            workers.wake(stream)
        if batch.dead_letters and not self._outbox.full:
            self._outbox.put(batch.dead_letters, workers.dispatch)

    async def _write(self, batch: Batch) -> bool:
        """Try until it works. Meanwhile nothing is acknowledged, so the broker keeps the rest."""
        error = await self.on_disk(self._decode_and_commit, batch)
        while error:
            self.disk_error = f"cannot write to {self._store.directory}: {error}"
            self._hearing_since = math.inf
            log.error("%s; no message is acknowledged until it can", self.disk_error)
            if self._closing:
                return False
            await asyncio.sleep(_RETRY_SECONDS)
            error = await self.on_disk(self._commit, batch)
        if self.disk_error:
            self.disk_error = None
            log.info("the state directory can be written again")
        return True

    def _decode_and_commit(self, batch: Batch) -> str | None:
        if batch.messages:
            with self._metrics.stages["decode"].time():
                self._decoder.decode(batch)
        return self._commit(batch) if batch.changes else None

    def _commit(self, batch: Batch) -> str | None:
        try:
            with self._metrics.stages["journal"].time():
                self._store.commit(batch.changes)
        except (sqlite3.Error, OSError) as error:
            return str(error)
        if batch.changes.snapshots:
            self._metrics.snapshot_time = time.time()
        return None

    def _fire_timers(self, batch: Batch, hearing: bool) -> None:
        """Silence counts only while we could have heard, and only up to what is yet to be read."""
        now = batch.messages[0].arrival if batch.messages else time.time()
        since = self._hearing_since = min(self._hearing_since, now) if hearing else math.inf
        if now < since + _CATCH_UP_SECONDS:
            return
        for stream in list(self._streams.watched):
            if stream.busy:
                continue
            silence = now - max(stream.heard, since)
            if not stream.flushed and silence >= stream.timeout:
                batch.append(stream, Entry(Kind.FLUSH.value, now))
            elif stream.deadline is not None and now >= stream.deadline:
                batch.append(stream, Entry(Kind.RELEASE.value, now))
            elif stream.runner is not None:
                if silence >= self._config.state.park_after:
                    self._workers.park(stream)
            elif stream.flushed and stream.deadline is None:
                self._streams.watched.discard(stream)
