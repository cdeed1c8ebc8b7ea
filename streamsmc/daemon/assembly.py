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
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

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
from streamsmc.daemon.mqtt.subscriptions import FILTERS
from streamsmc.daemon.pipelines.base import Pipeline
from streamsmc.daemon.scheduling.crashes import CrashLog
from streamsmc.daemon.scheduling.scheduler import Scheduler

_FINISH_SECONDS = 1.0  # At shutdown, for readings that are already in.
_SAVE_SECONDS = 3.0  # Then for snapshots. Whatever is left over is in the journal.
_SWITCH_SECONDS = 0.002  # The longest wait for the GIL. Python's 5 ms would starve the socket.
_YOUNG_OBJECTS = 50_000  # Between collections of garbage. A batch's objects are gone by then.

_Result = TypeVar("_Result")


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
        self._store, self._crashes = store, crashes
        self._compiled = self._begun = False  # Every pipeline, and the first.
        self._reload: tuple[Config, list[Pipeline], Share | None] | None = None
        self._reloading, self._reloaded = asyncio.Event(), asyncio.Event()
        self.broker_lives: Callable[[], bool] = lambda: True
        self._is_shard = share is not None  # Then the driver keeps the status and the socket.
        self._session = share.session if share else _session(config, store)
        self._metrics = Metrics(pipelines)
        self._link = Link(config, self._session, store, self._metrics)
        sources = self._configure(config, pipelines, share)
        self.site = web.Site(self._metrics.registry, self.obstacles, sources)

    def obstacles(self) -> list[str]:
        """Why the daemon is not ready; nothing if it is."""
        found = [
            not self._compiled and "compiling the models",
            self._link.obstacle,
            self.disk_error,
        ]
        return [text for text in found if text]

    @property
    def estimating(self) -> bool:
        """Whether the first pipeline answers readings, while others may still be compiling."""
        return self._begun and self._link.subscribed

    @property
    def disk_error(self) -> str | None:
        return self._intake.disk_error

    async def handle(self, request: Request) -> list[Row]:
        """An operator's request."""
        return await self._desk.handle(request)

    async def reload(
        self, config: Config, pipelines: list[Pipeline], share: Share | None = None
    ) -> None:
        """The stages stop as at a shutdown and start anew, while the link goes on."""
        if self.disk_error:
            raise OSError(self.disk_error)
        self._reload = config, pipelines, share
        self._reloaded.clear()
        self._reloading.set()
        await self._reloaded.wait()

    async def run(self, stop: asyncio.Event, *helpers: Coroutine[Any, Any, None]) -> None:
        """Until `stop` is set, or a stage fails. The `helpers` run as long."""
        jobs = [self._link.run(), until_stopped(stop, self.broker_lives), *helpers]
        if not self._is_shard:
            jobs.append(channel.serve(self._store.directory, self.handle))
        lasting = [asyncio.create_task(job) for job in jobs]
        try:
            await self._run_stages(lasting)
            while self._reload and not any(task.done() for task in lasting):
                with _using(self._store):
                    self.site.show(self._configure(*self._reload))
                self._reload = None
                self._reloading.clear()
                self._reloaded.set()
                await self._run_stages(lasting)
        finally:
            for task in lasting:
                task.cancel()
            await asyncio.wait(lasting)
        for task in lasting:
            if not task.cancelled():
                task.result()
        log.info("stopped")

    def _configure(
        self, config: Config, pipelines: list[Pipeline], share: Share | None
    ) -> web.Sources:
        """Make the stages, from the state as the last ones left it."""
        store, link, metrics = self._store, self._link, self._metrics
        if not share:
            config.default_status(self._session)
        status = None if share else config.topics.status
        link.configure(config, share.filters if share else config.filters, status)
        metrics.configure(pipelines)
        self._pipelines = pipelines
        self._scheduler = scheduler = Scheduler(config, store, link.outbox, metrics, self._crashes)
        for pipeline in pipelines:
            scheduler.hold(pipeline)
        decoder = Decoder(config, pipelines, store, metrics, share.takes if share else None)
        self._intake = Intake(config, link, decoder, store, scheduler, metrics)
        self._desk = Desk(config, store, link, decoder, self._intake, scheduler)
        self._streams = decoder.streams
        for stream, saved in decoder.resume(store):
            scheduler.resume(stream, saved)
        self._add_gauges()
        return web.Sources(self._streams, store, scheduler.residency.active, scheduler.position_of)

    async def _run_stages(self, lasting: list[asyncio.Task]) -> None:
        """Until a reload is asked for, or any task ends."""
        intake = asyncio.create_task(self._intake.run())
        jobs = self._estimate(), self._desk.forget_the_silent(), self._reloading.wait()
        others: list[asyncio.Task] = [asyncio.create_task(job) for job in jobs]
        try:
            tasks = [intake, *others, *lasting]
            ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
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

    async def _estimate(self) -> None:
        say = log.debug if self._compiled else log.info
        say("compiling the models; this is slow only the first time")
        warnings.simplefilter("ignore", AccuracyWarning)  # The log names the stream instead.
        running = asyncio.create_task(self._scheduler.run())
        try:
            for each in self._pipelines:
                await in_background(each.compile)
                self._scheduler.admit(each)
                self._begun = True
            _tune_interpreter()
            self._compiled = True
            say("the models are compiled")
            await running
        finally:
            running.cancel()

    async def _wind_down(self) -> None:
        if self._begun:
            await _until(self._settled, _FINISH_SECONDS)
            self._scheduler.close()
            await _until(self._settled, _SAVE_SECONDS)

    def _settled(self) -> bool:
        delivered = not len(self._link.outbox) or not self._link.subscribed
        return self._scheduler.idle and delivered and not self._scheduler.snapshots_waiting

    def _add_gauges(self) -> None:
        link, scheduler, metrics = self._link, self._scheduler, self._metrics
        active, depth, streams = scheduler.residency.active, metrics.depth, metrics.streams
        metrics.connected.set_function(lambda: link.subscribed)
        metrics.ready.set_function(lambda: not self.obstacles())
        metrics.size.set_function(self._store.size)
        depth.labels("inbox").set_function(lambda: len(link.inbox))
        depth.labels("journal").set_function(lambda: scheduler.backlog)
        depth.labels("outbox").set_function(lambda: len(link.outbox))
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
        with _using(store):
            _retire_culprit(store, crashes)
            daemon = Daemon(config, pipelines, store, crashes, share)
        yield daemon
        store.empty_log()


@contextlib.contextmanager
def _using(store: Store) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise OSError(f"the state in {store.directory} cannot be used: {error}") from None


async def until_stopped(stop: asyncio.Event, broker_lives: Callable[[], bool]) -> None:
    while not stop.is_set():
        if not broker_lives():
            raise OSError("the embedded broker has died")
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), 0.1)


def _session(config: Config, store: Store) -> str:
    session = config.broker.client_id or store.setting("client_id") or new_client_id()
    if session != store.setting("client_id"):
        store.commit(Changes(settings={"client_id": session, FILTERS: ""}))
    return session


def _tune_interpreter() -> None:
    sys.setswitchinterval(_SWITCH_SECONDS)
    gc.unfreeze()  # What a reload has replaced.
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


async def in_background(action: Callable[[], _Result]) -> _Result:
    """Like asyncio.to_thread, but shutdown does not wait for it."""
    result: Future[_Result] = Future()

    def work() -> None:
        result.set_running_or_notify_cancel()
        try:
            result.set_result(action())
        except Exception as error:
            result.set_exception(error)
        except SystemExit:
            result.set_exception(ValueError("a model's code called exit()"))

    threading.Thread(target=work, name="compile", daemon=True).start()
    return await asyncio.wrap_future(result)
