"""A Unix socket in the state directory, which only the daemon's user may open.

A connection carries one request and its answer, each a line of JSON.
"""

import asyncio
import contextlib
import os
import socket
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path

import orjson

from streamsmc.daemon.control.requests import Request, Row
from streamsmc.daemon.logs import log

SOCKET = "control"
_LONGEST_REQUEST = 2**24
_LONGEST_PATH = 100  # Bytes in a socket's address, on every system.

Handler = Callable[[Request], Awaitable[list[Row]]]


class NotListening(OSError):
    """No daemon has the socket open on this machine."""


async def serve(directory: Path, handle: Handler) -> None:
    """Until it is cancelled. The caller has locked the directory, so an old socket is dead."""
    with contextlib.ExitStack() as stack:
        try:
            listener = stack.enter_context(_listener(directory))
        except OSError as error:
            log.warning("`streamsmc state` will need the daemon stopped: no socket: %s", error)
            await asyncio.Future()
        while True:
            try:
                connection, _ = await asyncio.get_running_loop().sock_accept(listener)
                with connection:
                    await _answer(connection, handle)
            except OSError as error:  # The client has gone, or there are too many open files.
                log.info("an operator's request was not answered: %s", error)
                await asyncio.sleep(0.1)


def ask(directory: Path, request: Request) -> list[Row]:
    with _new_socket() as connection:
        try:
            with _address(directory) as address:
                connection.connect(address)
        except (FileNotFoundError, ConnectionRefusedError):
            raise NotListening(f"nothing listens on {directory / SOCKET}") from None
        with contextlib.suppress(ConnectionError), connection.makefile("rb") as reader:
            connection.sendall(request.model_dump_json().encode() + b"\n")
            if (line := reader.readline()).endswith(b"\n"):
                answer = orjson.loads(line)
                if "error" in answer:
                    raise ValueError(answer["error"])
                return answer["rows"]
    raise OSError("the daemon stopped before it had answered; run this again")


async def _answer(connection: socket.socket, handle: Handler) -> None:
    reader, writer = await asyncio.open_unix_connection(sock=connection, limit=_LONGEST_REQUEST)
    with contextlib.ExitStack() as stack:
        stack.callback(writer.transport.abort)
        answer: dict[str, object]
        try:
            line = await asyncio.wait_for(reader.readline(), 10)
            answer = {"rows": await handle(Request.model_validate_json(line))}
        except Exception as error:  # Whatever a request provokes, the daemon goes on.
            answer = {"error": str(error) or type(error).__name__}
        writer.write(orjson.dumps(answer) + b"\n")
        writer.close()
        await asyncio.wait_for(writer.wait_closed(), 60)
        stack.pop_all()


@contextlib.contextmanager
def _listener(directory: Path) -> Iterator[socket.socket]:
    path = directory / SOCKET
    path.unlink(missing_ok=True)
    with _new_socket() as listener:
        with _address(directory) as address:
            listener.bind(address)
        try:
            path.chmod(0o600)  # Nobody can connect before it listens.
            listener.listen()
            listener.setblocking(False)
            yield listener
        finally:
            path.unlink(missing_ok=True)


def _new_socket() -> socket.socket:
    if not hasattr(socket, "AF_UNIX"):
        raise NotListening("this system has no Unix sockets")
    return socket.socket(socket.AF_UNIX)


@contextlib.contextmanager
def _address(directory: Path) -> Iterator[str]:
    """On Linux, a path that is too long for an address is reached through an open folder."""
    if len(os.fsencode(directory / SOCKET)) <= _LONGEST_PATH or not Path("/proc/self/fd").exists():
        yield str(directory / SOCKET)
        return
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{descriptor}/{SOCKET}"
    finally:
        os.close(descriptor)
