"""The built-in broker, for a machine that has none: MQTT 3.1.1 and 5, on a thread of the daemon.

It keeps sessions and retained messages in memory, and delivers at QoS 0 and 1. Whatever a client
sends can end only that client's connection.
"""

import asyncio
import contextlib
import socket
import threading
from collections.abc import Callable, Iterator

from streamsmc.daemon.config.broker import Broker
from streamsmc.daemon.mqtt.embedded.peer import Peer
from streamsmc.daemon.mqtt.embedded.routing import Router


@contextlib.contextmanager
def embedded(broker: Broker) -> Iterator[Callable[[], bool]]:
    """Serve the broker's address. Gives a function that tells whether it is still served."""
    loop = asyncio.new_event_loop()
    router, peers = Router(), set[Peer]()
    try:
        family, _, _, _, address = socket.getaddrinfo(broker.host, broker.port, socket.AF_INET)[0]
        listener = socket.create_server(address, family=family, backlog=1024)
    except OSError as error:
        loop.close()
        raise OSError(
            f"the embedded broker cannot serve {broker.host}:{broker.port}: {error.strerror}; "
            "change broker.url, or remove broker.embedded to use a broker that is already there"
        ) from None
    stopped = loop.create_future()

    async def serve() -> None:
        def meet() -> Peer:
            return Peer(router, peers, speaks_5=broker.protocol != "3.1.1")

        server = await loop.create_server(meet, sock=listener, backlog=1024)
        try:
            await stopped
        finally:
            server.close()
            for peer in list(peers):
                peer.hang_up()
            await asyncio.sleep(0)

    thread = threading.Thread(
        target=lambda: loop.run_until_complete(serve()), name="broker", daemon=True
    )
    thread.start()
    try:
        yield thread.is_alive
    finally:
        loop.call_soon_threadsafe(stopped.set_result, None)
        thread.join()
        loop.close()
