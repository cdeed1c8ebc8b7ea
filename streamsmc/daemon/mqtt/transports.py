"""A stream of bytes to the broker and back: TCP or a WebSocket, with or without TLS."""

import asyncio
import contextlib
import socket
import time
from collections.abc import Callable
from typing import Protocol, cast

import aiohttp

from streamsmc.daemon.config.broker import Broker

_REST_SECONDS = 0.0003
_ENOUGH_BYTES = 8192

Receive = Callable[[bytes], None]
Lose = Callable[[str], None]  # Called with the reason, or "" if there is none.


class Transport(Protocol):
    def write(self, data: bytes) -> None: ...

    async def close(self) -> None:
        """Send what was written, if the other side takes it soon, and hang up."""


async def open_transport(broker: Broker, receive: Receive, lose: Lose) -> Transport:
    """OSError if the broker cannot be reached."""
    if broker.websocket:
        return await _WebSocket(receive, lose).open(broker)
    _, protocol = await asyncio.get_running_loop().create_connection(
        lambda: _Socket(receive, lose), broker.host, broker.port, ssl=broker.tls()
    )
    return protocol


class _Coalescer:
    """A broker writes each packet by itself, and to wake for each costs more than to handle it.

    So while small reads come thick and fast, the loop rests for a moment, and the next read of each
    socket gets many. asyncio's own timers count in milliseconds, which is too coarse.
    """

    def __init__(self) -> None:
        self._last_read, self._resting = 0.0, False

    def note(self, size: int) -> None:
        before, now = self._last_read, time.perf_counter()
        self._last_read = now
        if now - before < 3 * _REST_SECONDS and size < _ENOUGH_BYTES and not self._resting:
            self._resting = True  # One rest serves all the sockets of a round.
            asyncio.get_running_loop().call_soon(self._rest)

    def _rest(self) -> None:
        self._resting = False
        time.sleep(_REST_SECONDS)


_coalescer = _Coalescer()


class _Socket(asyncio.BufferedProtocol):
    """asyncio turns Nagle's algorithm off. With a buffer of our own, a small read is cheap."""

    def __init__(self, receive: Receive, lose: Lose) -> None:
        self._receive, self._lose, self._ended = receive, lose, asyncio.Event()
        self._buffer = memoryview(bytearray(2**18))
        self._wrote = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._socket = transport.get_extra_info("socket")

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        self._wrote = False
        self._receive(self._buffer[:nbytes].tobytes())
        if not self._wrote and hasattr(socket, "TCP_QUICKACK"):
            # A broker with Nagle's algorithm on, as Mosquitto's is by default, sends nothing more
            # until TCP has acknowledged this, which it would otherwise put off for 40 ms.
            with contextlib.suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        _coalescer.note(nbytes)

    def connection_lost(self, error: Exception | None) -> None:
        self._ended.set()
        self._lose(str(error or ""))

    def write(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(data)
            self._wrote = True

    async def close(self) -> None:
        if not self._transport.is_closing():  # Or, on Python 3.11.2, TLS could not be aborted.
            self._transport.close()
        try:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._ended.wait(), 1)
        finally:
            self._transport.abort()


class _WebSocket:
    def __init__(self, receive: Receive, lose: Lose) -> None:
        self._receive, self._lose = receive, lose
        self._unsent: asyncio.Queue[bytes] = asyncio.Queue()

    async def open(self, broker: Broker) -> "_WebSocket":
        tls = broker.tls() or True
        async with contextlib.AsyncExitStack() as undo:
            self._session = await undo.enter_async_context(aiohttp.ClientSession())
            try:
                self._socket = await self._session.ws_connect(
                    broker.websocket, protocols=["mqtt"], ssl=tls, max_msg_size=0
                )
            except aiohttp.ClientConnectorCertificateError as error:
                raise error.certificate_error from None
            except aiohttp.ClientConnectorError as error:
                raise error.os_error from None
            except aiohttp.ClientError as error:
                raise OSError(f"no WebSocket is served at that port and path ({error})") from None
            undo.pop_all()
        self._tasks = [asyncio.create_task(job) for job in (self._read(), self._write())]
        return self

    def write(self, data: bytes) -> None:
        self._unsent.put_nowait(data)

    async def close(self) -> None:
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(1):
                    await self._unsent.join()
                    await self._socket.close()
        finally:
            for task in self._tasks:
                task.cancel()
            await self._session.close()

    async def _read(self) -> None:
        async for frame in self._socket:
            if frame.type != aiohttp.WSMsgType.BINARY:
                break
            self._receive(frame.data)
        self._lose(str(self._socket.exception() or ""))

    async def _write(self) -> None:
        while True:
            data = await self._unsent.get()
            try:
                await self._socket.send_bytes(data)
            except (OSError, aiohttp.ClientError) as error:
                self._lose(str(error))
            self._unsent.task_done()
