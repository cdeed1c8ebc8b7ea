"""The process that the user starts. It holds the state directory and speaks for all the shards.

No reading passes through it. How shards are placed and restarted is not its business either.
"""

import asyncio
import contextlib
import threading
from collections.abc import Callable, Sequence
from typing import Protocol

from streamsmc.daemon.assembly import until_stopped
from streamsmc.daemon.cluster import front
from streamsmc.daemon.cluster.layout import Layout, Split
from streamsmc.daemon.cluster.member import Answer, Orders, orders
from streamsmc.daemon.cluster.moving import tidy
from streamsmc.daemon.config import Config
from streamsmc.daemon.control import channel
from streamsmc.daemon.control.requests import Request, Row
from streamsmc.daemon.journal.store import DATABASE
from streamsmc.daemon.logs import log
from streamsmc.daemon.monitoring.serving import serving
from streamsmc.daemon.mqtt.connection import BrokerError, Connection, connect
from streamsmc.daemon.mqtt.embedded import embedded
from streamsmc.daemon.mqtt.link import OFFLINE, ONLINE, say_status, sign_off
from streamsmc.daemon.pipelines.base import Pipeline
from streamsmc.daemon.reloading import Reloader

POLL_SECONDS = 0.25
_ANSWER_SECONDS = 5.0
STOP_SECONDS = 8.0  # A daemon takes up to 4 s, and 2 more if the broker is slow.
_RETRY_SECONDS = 2.0
_SILENT = "does not answer: it is starting, or the cluster has no room for it"


class Handle(Protocol):
    """A `Member`, wherever it is. `run` outlasts restarts; the rest may raise ConnectionError."""

    async def run(self) -> str | None: ...

    async def stop(self) -> None: ...

    async def check(self, orders: Orders) -> str | None: ...

    async def reload(self, orders: Orders) -> None: ...

    async def obstacles(self) -> list[str]: ...

    async def fetch(self, path: str) -> Answer | None: ...

    async def handle(self, request: Request) -> list[Row] | str | None: ...


def prepare(config: Config, count: int | None, split: Split | None) -> tuple[Layout, list[Orders]]:
    """The state's layout, if it is the one asked for. For a new state, one yet to be saved."""
    directory = config.state.directory
    layout = Layout.load(directory)
    count, split = count or len(layout.shards), split or layout.split
    if not count:
        raise ValueError("say how many shards to run, as in --shards 2")
    if not (layout.shards or layout.leftovers or (directory / DATABASE).exists()):
        layout = layout.successor(config, count, split)
    layout.require(config, count, split)
    config.default_status(config.broker.client_id or layout.name)
    return layout, orders(config, layout)


class Driver:
    def __init__(self, config: Config, layout: Layout, shards: Sequence[Handle]) -> None:
        self._config, self._layout, self._shards = config, layout, shards
        self._obstacles = [[_SILENT] for _ in shards]

    def obstacles(self) -> list[str]:
        return [f"shard {n}: {text}" for n, found in enumerate(self._obstacles) for text in found]

    async def fetch(self, number: int, path: str) -> Answer | None:
        """Nothing if the shard is away. Calls to one that is would pile up, so none is made."""
        if self._obstacles[number] != [_SILENT]:
            with contextlib.suppress(ConnectionError, TimeoutError):
                return await asyncio.wait_for(self._shards[number].fetch(path), _ANSWER_SECONDS)
        return None

    async def handle(self, request: Request) -> list[Row]:
        """An operator's request, which each shard carries out for its own streams."""
        if [_SILENT] in self._obstacles:
            raise OSError(f"shard {self._obstacles.index([_SILENT])} {_SILENT}")
        rows: list[Row] = []
        for number, shard in enumerate(self._shards):
            found = None
            try:
                while found is None:
                    found = await asyncio.wait_for(shard.handle(request), 6 * _ANSWER_SECONDS)
            except (ConnectionError, TimeoutError):
                found = _SILENT
            if isinstance(found, str):
                raise OSError(
                    f"shard {number}: {found}" + "; those before it are done" * bool(rows)
                )
            rows += found
        return rows

    async def reload(self, config: Config, _: list[Pipeline]) -> None:
        """Every shard takes the new config, or none does."""
        self._layout.require(config, len(self._shards), self._layout.split)
        config.default_status(config.broker.client_id or self._layout.name)
        given = list(zip(self._shards, orders(config, self._layout), strict=True))
        for number, (shard, theirs) in enumerate(given):
            objection: str | None = _SILENT
            if self._obstacles[number] != [_SILENT]:
                with contextlib.suppress(ConnectionError):
                    objection = await shard.check(theirs)
            if objection:
                raise OSError(f"shard {number}: {objection}")
        self._config = config
        await asyncio.gather(*(shard.reload(theirs) for shard, theirs in given))

    async def run(self, stop: asyncio.Event, hangup: threading.Event) -> None:
        """Until `stop` is set, or a shard says that it cannot go on."""
        config = self._config
        await tidy(config, self._layout)
        async with contextlib.AsyncExitStack() as stack:
            site = front.Front(len(self._shards), self.obstacles, self.fetch)
            await stack.enter_async_context(serving(site.application(), config.http))
            own = config.broker.embedded
            lives = stack.enter_context(embedded(config.broker)) if own else None
            log.info("running %s; see http://%s/", self._layout, config.http.listen)
            await self._supervise(stop, hangup, lives or (lambda: True))
        log.info("stopped")

    async def _supervise(
        self, stop: asyncio.Event, hangup: threading.Event, broker_lives: Callable[[], bool]
    ) -> None:
        numbers = range(len(self._shards))
        runs = [asyncio.create_task(self._run(number)) for number in numbers]
        jobs = [until_stopped(stop, broker_lives), *map(self._watch, numbers)]
        jobs.append(channel.serve(self._config.state.directory, self.handle))
        jobs += [self._announce(), Reloader(self._config, hangup).run(self.reload)]
        others = [asyncio.create_task(job) for job in jobs]
        try:
            ended, _ = await asyncio.wait([*runs, *others], return_when=asyncio.FIRST_COMPLETED)
        finally:
            others += [asyncio.create_task(shard.stop()) for shard in self._shards]
            stopped, late = await asyncio.wait(runs, timeout=STOP_SECONDS)
            if late:
                log.warning("%d shards did not stop in time; they lose nothing by it", len(late))
            for task in (*runs, *others):
                task.cancel()
            await asyncio.gather(*runs, *others, return_exceptions=True)
        for task in (*ended, *stopped):
            task.result()

    async def _run(self, number: int) -> None:
        if reason := await self._shards[number].run():
            raise OSError(f"shard {number}: {reason}")

    async def _watch(self, number: int) -> None:
        while True:
            question = asyncio.ensure_future(self._ask(number))
            try:
                while not (await asyncio.wait([question], timeout=_ANSWER_SECONDS))[0]:
                    self._obstacles[number] = [_SILENT]
                    log.warning("shard %d %s", number, _SILENT)
            finally:
                question.cancel()
            found = question.result()
            if found == [_SILENT] != self._obstacles[number]:
                log.warning("shard %d is gone; waiting for its replacement", number)
            self._obstacles[number] = found
            await asyncio.sleep(POLL_SECONDS)

    async def _ask(self, number: int) -> list[str]:
        try:
            return await self._shards[number].obstacles()
        except ConnectionError:
            return [_SILENT]

    async def _announce(self) -> None:
        """Under one name from run to run, so that an old will cannot come after a new greeting."""
        name = self._config.broker.client_id or self._layout.name
        while True:
            while not (topic := self._config.topics.status):
                await asyncio.sleep(POLL_SECONDS)
            with contextlib.suppress(BrokerError, ValueError):  # The shards report these.
                async with connect(
                    self._config.broker, session=name, lasting=False, will=(topic, OFFLINE)
                ) as connection:
                    await self._keep_status(connection, topic)
            await asyncio.sleep(_RETRY_SECONDS)

    async def _keep_status(self, connection: Connection, topic: str) -> None:
        said = None
        try:
            while not connection.closed and topic == self._config.topics.status:
                if said != (status := OFFLINE if self.obstacles() else ONLINE):
                    say_status(connection, topic, said := status)
                await asyncio.sleep(POLL_SECONDS)
        finally:
            await sign_off(connection, topic)
