"""The daemon as a whole: its stages joined up, started, and stopped in order.

    link -> inbox -> intake (decode, journal, acknowledge) -> workers -> outbox -> link

The event loop moves messages and keeps the books. The disk has a thread, and so has each worker.
"""

import asyncio
import contextlib
import sqlite3
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import Future

from prometheus_client import Gauge

from streamsmc.daemon.cluster.layout import Layout, Shard
from streamsmc.daemon.cluster.moving import tidy
from streamsmc.daemon.config import Config
from streamsmc.daemon.intake.stage import Intake
from streamsmc.daemon.journal.store import Store, locked
from streamsmc.daemon.logs import log
from streamsmc.daemon.monitoring import web
from streamsmc.daemon.monitoring.metrics import Metrics
from streamsmc.daemon.mqtt.connection import new_client_id
from streamsmc.daemon.mqtt.embedded import embedded
from streamsmc.daemon.mqtt.link import Link
from streamsmc.daemon.mqtt.outbox import Outbox
from streamsmc.daemon.pipelines import kinds
from streamsmc.daemon.pipelines.base import Pipeline
from streamsmc.daemon.pipelines.streams import Streams
from streamsmc.daemon.scheduling.crashes import CrashLog
from streamsmc.daemon.scheduling.workers import Workers

_FINISH_SECONDS = 1.0  # At shutdown, for readings that are already in.
_SAVE_SECONDS = 3.0  # Then for snapshots. Whatever is left over is in the journal.


class Daemon:
    """Made by `open_daemon`, or for a shard by `assemble`."""

    def __init__(
        self,
        config: Config,
        pipelines: list[Pipeline],
        store: Store,
        crashes: CrashLog,
        shard: Shard,
    ) -> None:
        self._pipelines, self._store = pipelines, store
        self._compiled = False
        self.broker_lives: Callable[[], bool] = lambda: True
        self._metrics = metrics = Metrics(pipelines)
        self._streams = streams = Streams(pipelines, store.streams(), config.limits.streams, shard)
        self._outbox = outbox = Outbox(metrics)
        self._workers = workers = Workers(config, store, outbox, metrics, crashes)
        self._intake = Intake(config, pipelines, streams, store, workers, outbox, metrics)
        self._link = Link(config, shard, store, self._intake, outbox, metrics)
        for stream in streams:
            workers.backlog += stream.backlog
            # Only its estimator knows whether a stream has readings held for ordering.
            if stream.backlog or (not stream.flushed and stream.pipeline.reorders):
                streams.watched.add(stream)
                workers.wake(stream)
        self.site = web.Site(metrics.registry, self.obstacles, streams, workers.wake)
        self._add_gauges()

    def obstacles(self) -> list[str]:
        """Why the daemon is not ready; nothing if it is."""
        found = [
            not self._compiled and "compiling the models",
            not self._intake.subscribed and "not subscribed at the broker",
            self._intake.disk_error,
        ]
        return [text for text in found if text]

    async def run(self, stop: asyncio.Event) -> None:
        """Until `stop` is set, or a stage fails."""
        intake = asyncio.create_task(self._intake.run())
        jobs = (self._link.run(), self._estimate(), until_stopped(stop, self.broker_lives))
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
        for each in self._pipelines:
            await _in_background(each.compile)
        with self._workers.running():
            self._compiled = True
            log.info("the models are compiled")
            await asyncio.Future()

    async def _wind_down(self) -> None:
        if self._compiled:
            await _until(self._settled, _FINISH_SECONDS)
            self._workers.close()
            await _until(self._settled, _SAVE_SECONDS)

    def _settled(self) -> bool:
        delivered = not len(self._outbox) or not self._intake.subscribed
        return self._workers.idle and delivered and not self._workers.snapshots_waiting

    def _add_gauges(self) -> None:
        intake, workers, family = self._intake, self._workers, self._metrics.family
        for name, about, read in (
            ("connected", "1 while subscribed at the broker.", lambda: intake.subscribed),
            ("ready", "1 while /readyz succeeds.", lambda: not self.obstacles()),
            ("state_bytes", "Size of the journal and snapshots on disk.", self._store.size),
        ):
            family(Gauge, name, about).set_function(read)
        depth = family(Gauge, "queue_depth", "Messages waiting; readings, in the journal.", "queue")
        depth.labels("inbox").set_function(lambda: len(intake.inbox))
        depth.labels("journal").set_function(lambda: workers.backlog)
        depth.labels("outbox").set_function(lambda: len(self._outbox))
        streams = family(Gauge, "streams", "Streams in memory, and parked on disk.", "state")
        streams.labels("active").set_function(lambda: len(workers.active))
        streams.labels("parked").set_function(lambda: len(self._streams) - len(workers.active))


@contextlib.asynccontextmanager
async def open_daemon(config: Config) -> AsyncIterator[Daemon]:
    """Check the config, take the state directory, and start the listeners."""
    pipelines = kinds.build(config)
    async with contextlib.AsyncExitStack() as stack:
        stack.enter_context(locked(config.state.directory))
        layout = Layout.load(config.state.directory)
        layout.require(config, 0)
        await tidy(config, layout)
        daemon = stack.enter_context(assemble(config, pipelines))
        await stack.enter_async_context(daemon.site.serve(config.http))
        if config.broker.embedded:
            daemon.broker_lives = stack.enter_context(embedded(config.broker))
        yield daemon


@contextlib.contextmanager
def assemble(
    config: Config, pipelines: list[Pipeline], shard: Shard | None = None
) -> Iterator[Daemon]:
    """A shard's daemon, or a plain one. The caller has locked its folder."""
    folder = config.state.directory / (shard.folder if shard else "")
    with (
        contextlib.closing(Store(folder)) as store,
        contextlib.closing(CrashLog(folder)) as crashes,
    ):
        try:
            _retire_culprit(store, crashes)
            daemon = Daemon(config, pipelines, store, crashes, shard or _alone(config, store))
        except sqlite3.Error as error:
            raise OSError(f"the state in {folder} cannot be used: {error}") from None
        yield daemon


async def until_stopped(stop: asyncio.Event, broker_lives: Callable[[], bool]) -> None:
    while not stop.is_set():
        lived = broker_lives()
        # Wait first: a signal to the whole process group ends the broker too.
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), 1)
        if not (lived or stop.is_set()):
            raise OSError("the embedded broker has died")


def _alone(config: Config, store: Store) -> Shard:
    session = config.broker.client_id or store.setting("client_id") or new_client_id()
    if session != store.setting("client_id"):
        store.remember("client_id", session)
    config.default_status(session)
    return Shard(session=session)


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
