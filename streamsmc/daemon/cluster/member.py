"""One shard's daemon, with the few calls by which the driver steers it from another process."""

import asyncio
import contextlib
import os
import sys
from pathlib import Path
from typing import NamedTuple

import aiohttp

from streamsmc.daemon.assembly import Daemon, assemble
from streamsmc.daemon.cluster.layout import FILE, Layout, Shard
from streamsmc.daemon.config import Config, Http
from streamsmc.daemon.control.requests import Request, Row
from streamsmc.daemon.journal.locks import InUse, locked
from streamsmc.daemon.logs import log
from streamsmc.daemon.monitoring.serving import serving
from streamsmc.daemon.pipelines import kinds
from streamsmc.daemon.pipelines.base import Pipeline

_PASSED_ON = ("Content-Type", "Content-Security-Policy", "X-Content-Type-Options", "Cache-Control")


class Orders(NamedTuple):
    """All that a shard is told. It reads neither the config file nor the environment itself."""

    config: Config
    shard: Shard
    code: list[str]  # As the driver sees it; see `describe`.
    module_path: list[str]  # Where the driver would also look for users' models.


class Answer(NamedTuple):
    status: int
    body: bytes
    headers: dict[str, str]


def orders(config: Config, layout: Layout) -> list[Orders]:
    """ValueError if a pipeline is wrong."""
    code = describe(kinds.build(config))
    folders = ["", *os.environ.get("PYTHONPATH", "").split(os.pathsep)]
    module_path = [str(Path(folder).absolute()) for folder in folders]
    return [Orders(config, shard, code, module_path) for shard in layout.shards]


def describe(pipelines: list[Pipeline]) -> list[str]:
    """With another model's code than the rest, a shard would start its streams afresh."""
    return [p.recipe(field).fingerprint for p in pipelines for field in p.fields]


class Member:
    def __init__(self, orders: Orders) -> None:
        self._orders = orders
        self._stop = asyncio.Event()
        self._daemon: Daemon | None = None
        self._waiting_for = "starting"
        self._checked: list[Pipeline] | None = None
        self._reloads: asyncio.Queue[tuple[Orders, list[Pipeline] | None]] = asyncio.Queue()
        self._port = 0
        self._requests: dict[str, asyncio.Task[list[Row]]] = {}  # By ticket.

    async def run(self) -> str | None:
        """Until `stop` is called. Returns the reason if it cannot go on."""
        try:
            async with contextlib.AsyncExitStack() as stack:
                pipelines = await asyncio.to_thread(self._build, self._orders)
                if await self._take_folder(stack):
                    config, shard = self._orders.config, self._orders.shard
                    daemon = stack.enter_context(assemble(config, pipelines, shard.share(config)))
                    async with serving(daemon.site.application(), Http(listen="0")) as self._port:
                        self._daemon = daemon
                        await daemon.run(self._stop, self._follow(daemon))
        except (OSError, ValueError) as error:
            return str(error)
        finally:
            self._daemon, self._waiting_for = None, "stopped"
        return None

    async def stop(self) -> None:
        self._stop.set()

    async def check(self, orders: Orders) -> str | None:
        """Why it could not follow these orders, if it could not."""
        try:
            self._checked = await asyncio.to_thread(self._build, orders)
        except (OSError, ValueError) as error:
            return str(error)
        return self._daemon.disk_error if self._daemon else None

    async def reload(self, orders: Orders) -> None:
        """These were the last to be checked, unless it has replaced the one that did that."""
        self._reloads.put_nowait((orders, self._checked))
        self._checked = None

    async def obstacles(self) -> list[str]:
        return self._daemon.obstacles() if self._daemon else [self._waiting_for]

    async def fetch(self, path: str) -> Answer | None:
        """One of the daemon's HTTP routes, which it serves on loopback alone."""
        if self._daemon:
            with contextlib.suppress(aiohttp.ClientError, TimeoutError):
                async with aiohttp.request("GET", f"http://127.0.0.1:{self._port}/{path}") as got:
                    headers = {
                        name: got.headers[name] for name in _PASSED_ON if name in got.headers
                    }
                    return Answer(got.status, await got.read(), headers)
        return None

    async def handle(self, request: Request) -> list[Row] | str | None:
        """Its rows or its error. No call may take long, so with None it must be asked again."""
        if request.ticket not in self._requests:
            if not self._daemon:
                return self._waiting_for
            self._requests[request.ticket] = asyncio.create_task(self._daemon.handle(request))
        if not (await asyncio.wait([self._requests[request.ticket]], timeout=0.1))[0]:
            return None
        task = self._requests.pop(request.ticket)
        return str(error) if (error := task.exception()) else task.result()

    async def _follow(self, daemon: Daemon) -> None:
        while True:
            orders, checked = await self._reloads.get()
            config, pipelines = (
                orders.config,
                checked or await asyncio.to_thread(self._build, orders),
            )
            await daemon.reload(config, pipelines, orders.shard.share(config))
            log.setLevel(config.log.level.upper())
            log.info("reloaded")

    def _build(self, orders: Orders) -> list[Pipeline]:
        self._check_layout()
        sys.path += [folder for folder in orders.module_path if folder not in sys.path]
        pipelines = kinds.build(orders.config)
        if describe(pipelines) != orders.code:
            raise ValueError(
                "the code of a model is not what the driver started with; "
                "put the same on every node, and start again"
            )
        return pipelines

    def _check_layout(self) -> None:
        directory = self._orders.config.state.directory
        if self._orders.shard not in Layout.load(directory).shards:
            raise OSError(
                f"it does not see the driver's {directory / FILE}; "
                "state.directory must be the same storage, at the same path, on every node"
            )

    async def _take_folder(self, stack: contextlib.AsyncExitStack) -> bool:
        """Ray may start a replacement while the process that it gave up on still writes."""
        folder = self._orders.config.state.directory / self._orders.shard.folder
        while not self._stop.is_set():
            self._check_layout()
            try:
                stack.enter_context(locked(folder, wait=0))
            except InUse:
                if not self._waiting_for.startswith("waiting"):
                    self._waiting_for = f"waiting for another process to let go of {folder}"
                    log.warning("%s", self._waiting_for)
                await asyncio.sleep(0.25)
            else:
                self._check_layout()  # A move may have been what held it.
                return True
        return False
