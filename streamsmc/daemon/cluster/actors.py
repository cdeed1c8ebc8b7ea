"""Members as Ray actors. No other file imports Ray.

The actors belong to the driver, so Ray ends them if it dies. Until then it restarts each without
limit.
"""

import asyncio
import contextlib
import logging
import os
import signal
import socket
import sys
import threading
from collections import deque
from collections.abc import Iterator
from concurrent import futures
from typing import Any

import ray
from ray.exceptions import RayActorError, RayError

from streamsmc.daemon import logs
from streamsmc.daemon.cluster.authentication import require_authentication
from streamsmc.daemon.cluster.driver import POLL_SECONDS, STOP_SECONDS
from streamsmc.daemon.cluster.member import Answer, Member, Orders
from streamsmc.daemon.control.requests import Request, Row

_HELD_LINES = 1000
_CONNECT_SECONDS = 10
_IDLE = "it has no orders yet"
_TOKEN_CPUS = 0.01  # Enough to keep a shard off a head node that offers none.


class _Lines(logging.Handler):
    """Keeps the log for the driver. Ray's own forwarding would put its prefix before the JSON."""

    def __init__(self, shard: int, formatter: logging.Formatter | None) -> None:
        super().__init__()
        self.formatter, self._shard = formatter, shard
        self.held: deque[str] = deque(maxlen=_HELD_LINES)
        self.addFilter(logs.RateLimit())

    def emit(self, record: logging.LogRecord) -> None:
        record.msg = f"shard {self._shard}: {record.msg}"
        self.held.append(self.format(record))


class Shard:
    """The actor, under the name that Ray shows. Its member runs on a thread.

    Ray makes a replacement from the first arguments, so the orders, which a reload changes, come
    by a call. An async actor would be shorter, but cannot handle SIGTERM: there Ray waits for the
    running call to end, which it never does, and meanwhile starts no replacement.
    """

    def __init__(self, number: int, style: str) -> None:
        logs.configure("info", style)
        self._lines = _Lines(number, logging.root.handlers[0].formatter)
        logging.root.addHandler(self._lines)
        self._member: Member | None = None
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, name="shard", daemon=True).start()
        signal.signal(signal.SIGTERM, self._make_way)

    def obey(self, orders: Orders) -> tuple[None, list[str]]:
        if self._member:
            return self.call("reload", orders)
        logs.log.setLevel(orders.config.log.level.upper())
        logs.log.info("started on %s as process %d", socket.gethostname(), os.getpid())
        self._member = Member(orders)
        self._outcome = self._begin("run")
        return self._with_lines(None)

    def call(self, name: str, *arguments: Any) -> tuple[Any, list[str]]:
        """What a method of the member gives, and what has been logged since the last call."""
        return self._with_lines(self._begin(name, *arguments).result() if self._member else _IDLE)

    def poll(self, stop: bool) -> tuple[tuple[bool, str | None] | str, list[str]]:
        """Whether the member has ended, and why."""
        if not self._member:
            return self._with_lines((True, None) if stop else _IDLE)
        if stop:
            self._begin("stop")
        ended = self._outcome.done()
        return self._with_lines((ended, self._outcome.result() if ended else None))

    def _begin(self, name: str, *arguments: Any) -> futures.Future:
        return asyncio.run_coroutine_threadsafe(getattr(self._member, name)(*arguments), self._loop)

    def _with_lines(self, result: Any) -> tuple[Any, list[str]]:
        held = self._lines.held
        return result, [held.popleft() for _ in range(len(held))]

    def _make_way(self, *_: Any) -> None:
        """Its node is going down. Ray replaces only an actor that ends without its leave."""
        if self._member:
            self._begin("stop")
            futures.wait([self._outcome], STOP_SECONDS)
        os._exit(1)


class Actor:
    """The driver's handle on one."""

    def __init__(self, orders: Orders) -> None:
        cpus = orders.config.limits.threads or _TOKEN_CPUS
        placing = {"num_cpus": cpus, "max_restarts": -1, "scheduling_strategy": "SPREAD"}
        first = orders.shard.number, orders.config.log.format
        self._actor: Any = ray.remote(Shard).options(**placing).remote(*first)
        self._orders, self._stopping = orders, False

    async def run(self) -> str | None:
        poll = self._actor.poll.options(max_task_retries=-1)  # So it fails only for good.
        try:
            while True:
                if (state := await _answer(poll, self._stopping)) == _IDLE:
                    await self.reload(self._orders)
                elif state[0]:
                    return state[1]
                await asyncio.sleep(POLL_SECONDS)
        except (ConnectionError, RayError) as error:
            return str(error)

    async def stop(self) -> None:
        self._stopping = True

    async def check(self, orders: Orders) -> str | None:
        return await self._call("check", orders)

    async def reload(self, orders: Orders) -> None:
        self._orders = orders
        with contextlib.suppress(ConnectionError):  # Its replacement will get them.
            await _answer(self._actor.obey, orders)

    async def obstacles(self) -> list[str]:
        return await self._call("obstacles")

    async def fetch(self, path: str) -> Answer | None:
        return await self._call("fetch", path)

    async def handle(self, request: Request) -> list[Row] | str | None:
        return await self._call("handle", request)

    async def _call(self, name: str, *arguments: Any) -> Any:
        if (result := await _answer(self._actor.call, name, *arguments)) == _IDLE:
            raise ConnectionError(_IDLE)
        return result


async def _answer(method: Any, *arguments: Any) -> Any:
    try:
        result, lines = await method.remote(*arguments)
    except RayActorError as error:
        raise ConnectionError(str(error)) from None
    sys.stderr.writelines(f"{line}\n" for line in lines)
    return result


@contextlib.contextmanager
def joined(address: str) -> Iterator[None]:
    """The actors that are made inside this block end with it."""
    require_authentication(ray.__version__)
    logs.log.info("joining the Ray cluster at %s", address)
    try:
        host, _, port = address.rpartition(":")
        if port.isdecimal() and "/" not in host:  # Ray would try for minutes, deaf to signals.
            socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()
        ray.init(address, include_dashboard=False, log_to_driver=False, logging_level="error")
    except Exception as error:
        raise OSError(f"cannot join the Ray cluster at {address}: {error}") from None
    try:
        yield
    finally:
        ray.shutdown()
