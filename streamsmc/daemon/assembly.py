"""The daemon as a whole: its stages joined up, started, and stopped in order.

    link's inbox -> intake (decode, journal, acknowledge) -> scheduler -> link's outbox

The event loop moves batches and keeps the books. The disk has a thread, and so has each worker.
"""

import asyncio
import contextlib
import gc
import sqlite3
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import NamedTuple

from prometheus_client import Gauge

from streamsmc.core.reliability import AccuracyWarning
from streamsmc.daemon.config import Config
from streamsmc.daemon.control import channel
from streamsmc.daemon.control.desk import Desk
from streamsmc.daemon.control.requests import Request, Row
from streamsmc.daemon.intake.decoder import Decoder, Takes
from streamsmc.daemon.intake.stage import Intake
from streamsmc.daemon.journal.store import Changes, Store
from streamsmc.daemon.logs import log
from streamsmc.daemon.monitoring import web
from streamsmc.daemon.monitoring.metrics import Metrics
from streamsmc.daemon.mqtt.connection import new_client_id
from streamsmc.daemon.mqtt.link import Link
from streamsmc.daemon.pipelines.base import Pipeline
from streamsmc.daemon.scheduling.crashes import CrashLog
from streamsmc.daemon.scheduling.scheduler import Scheduler

_FINISH_SECONDS = 1.0  # At shutdown, for readings that are already in.
_SAVE_SECONDS = 3.0  # Then for snapshots. Whatever is left over is in the journal.
_SWITCH_SECONDS = 0.002  # The longest wait for the GIL. Python's 5 ms would starve the socket.
_YOUNG_OBJECTS = 50_000  # Between collections of garbage. A batch's objects are gone by then.


class Share(NamedTuple):
    """A shard's part of the work."""

    session: str
    folder: str
    filters: list[str]
    takes: Takes | None


class Daemon:
    """Made by `assemble`."""

    def __init__(
        self,
        config: Config,
        pipelines: list[Pipeline],
        store: Store,
        crashes: CrashLog,
        share: Share | None,
    ) -> None:
        self._pipelines, self._store = pipelines, store
        self._compiled = False
        self.broker_lives: Callable[[], bool] = lambda: True
        session, _, filters, takes = share or _whole(config, store)
        status = None if share else config.topics.status  # The shards' driver keeps theirs.
        self._metrics = metrics = Metrics(pipelines)
        self._link = link = Link(config, session, filters, status, store, metrics)
        self._scheduler = scheduler = Scheduler(config, store, link.outbox, metrics, crashes)
        decoder = Decoder(config, pipelines, store, metrics, takes)
        self._intake = Intake(config, link, decoder, store, scheduler, metrics)
        self._desk = Desk(config, store, link, decoder, self._intake, scheduler)
        self._is_shard = share is not None  # Then the driver keeps the socket for requests.
        self._streams = decoder.streams
        for stream, saved in decoder.resume(store):
            scheduler.resume(stream, saved)
        sources = web.Sources(
            self._streams, store, scheduler.residency.active, scheduler.position_of
        )
        self.site = web.Site(metrics.registry, self.obstacles, sources)
        self._add_gauges()

    def obstacles(self) -> list[str]:
        """Why the daemon is not ready; nothing if it is."""
        found = [
            not self._compiled and "compiling the models",
            not self._link.subscribed and "not subscribed at the broker",
            self._intake.disk_error,
        ]
        return [text for text in found if text]

    async def handle(self, request: Request) -> list[Row]:
        """An operator's request."""
        return await self._desk.handle(request)

    async def run(self, stop: asyncio.Event) -> None:
        """Until `stop` is set, or a stage fails."""
        intake = asyncio.create_task(self._intake.run())
        jobs = [self._link.run(), self._estimate(), until_stopped(stop, self.broker_lives)]
        jobs.append(self._desk.forget_the_silent())
        if not self._is_shard:
            jobs.append(channel.serve(self._store.directory, self.handle))
        others = [asyncio.create_task(job) for job in jobs]
        try:
            ended, _ = await asyncio.wait([intake, *others], return_when=asyncio.FIRST_COMPLETED)
            for task in ended:
                task.result()
            await self._wind_down()
        finally:
            self._intake.close()
            await asyncio.wait([intake])
            for task in others:
                task.cancel()
            await asyncio.wait(others)
        intake.result()
        log.info("stopped")

    async def _estimate(self) -> None:
        log.info("compiling the models; this is slow only the first time")
        warnings.simplefilter("ignore", AccuracyWarning)  # The log names the stream instead.
        for each in self._pipelines:
            await _in_background(each.compile)
        _tune_interpreter()
        self._compiled = True
        log.info("the models are compiled")
        await self._scheduler.run()

    async def _wind_down(self) -> None:
        if self._compiled:
            await _until(self._settled, _FINISH_SECONDS)
            self._scheduler.close()
            await _until(self._settled, _SAVE_SECONDS)

    def _settled(self) -> bool:
        delivered = not len(self._link.outbox) or not self._link.subscribed
        return self._scheduler.idle and delivered and not self._scheduler.snapshots_waiting

    def _add_gauges(self) -> None:
        link, scheduler, family = self._link, self._scheduler, self._metrics.family
        active = scheduler.residency.active
        for name, about, read in (
            ("connected", "1 while subscribed at the broker.", lambda: link.subscribed),
            ("ready", "1 while /readyz succeeds.", lambda: not self.obstacles()),
            ("state_bytes", "Size of the journal and snapshots on disk.", self._store.size),
        ):
            family(Gauge, name, about).set_function(read)
        depth = family(Gauge, "queue_depth", "Messages waiting; readings, in the journal.", "queue")
        depth.labels("inbox").set_function(lambda: len(link.inbox))
        depth.labels("journal").set_function(lambda: scheduler.backlog)
        depth.labels("outbox").set_function(lambda: len(link.outbox))
        streams = family(Gauge, "streams", "Streams in memory, and parked on disk.", "state")
        streams.labels("active").set_function(lambda: len(active))
        streams.labels("parked").set_function(lambda: len(self._streams) - len(active))


@contextlib.contextmanager
def assemble(
    config: Config, pipelines: list[Pipeline], share: Share | None = None
) -> Iterator[Daemon]:
    """A shard's daemon, or a plain one. The caller has locked its folder."""
    folder = config.state.directory / (share.folder if share else "")
    with (
        contextlib.closing(Store(folder)) as store,
        contextlib.closing(CrashLog(folder)) as crashes,
    ):
        try:
            _retire_culprit(store, crashes)
            daemon = Daemon(config, pipelines, store, crashes, share)
        except sqlite3.Error as error:
            raise OSError(f"the state in {folder} cannot be used: {error}") from None
        yield daemon


async def until_stopped(stop: asyncio.Event, broker_lives: Callable[[], bool]) -> None:
    while not stop.is_set():
        if not broker_lives():
            raise OSError("the embedded broker has died")
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), 0.1)


def _whole(config: Config, store: Store) -> Share:
    session = config.broker.client_id or store.setting("client_id") or new_client_id()
    if session != store.setting("client_id"):
        store.commit(Changes(settings={"client_id": session, "filters": ""}))
    config.default_status(session)
    return Share(session, "", config.filters, None)


def _tune_interpreter() -> None:
    sys.setswitchinterval(_SWITCH_SECONDS)
    gc.collect()
    gc.freeze()  # The compiler's objects are many, and here to stay.
    gc.set_threshold(_YOUNG_OBJECTS)


def _retire_culprit(store: Store, crashes: CrashLog) -> None:
    if crashes.culprit:
        topic = store.retire(crashes.culprit)
        log.error("replaying %r crashed the daemon; its state is kept, and it starts afresh", topic)


async def _until(condition: Callable[[], bool], seconds: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            while not condition():
                await asyncio.sleep(0.01)


async def _in_background(action: Callable[[], None]) -> None:
    """Like asyncio.to_thread, but shutdown does not wait for it."""
    result: Future[None] = Future()

    def work() -> None:
        result.set_running_or_notify_cancel()
        try:
            action()
            result.set_result(None)
        except Exception as error:
            result.set_exception(error)

    threading.Thread(target=work, name="compile", daemon=True).start()
    await asyncio.wrap_future(result)
