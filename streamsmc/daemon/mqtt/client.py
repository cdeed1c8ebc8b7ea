"""aiomqtt clients for the commands, which need no hold on acknowledgements.

aiomqtt cannot say which version of MQTT a broker speaks, or that it has refused a message. So the
daemon's own connection knocks first.
"""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator

import aiomqtt

from streamsmc.daemon.config.broker import Broker
from streamsmc.daemon.messages import OutgoingMessage
from streamsmc.daemon.mqtt.connection import BrokerError, Refused, connect, new_client_id

_WINDOW = 20  # Publications that await their acknowledgement at once.


@contextlib.asynccontextmanager
async def subscribed(broker: Broker, topic: str) -> AsyncIterator[AsyncIterator[aiomqtt.Message]]:
    """The messages that match a filter. BrokerError if the connection is lost."""
    async with connect(broker) as probe:
        version_5 = probe.version_5
    async with _client(broker, version_5) as client:
        [code] = await client.subscribe(topic, qos=1)
        if getattr(code, "is_failure", False):
            raise Refused(f"{broker.url} refused a subscription to {topic}: {code}")
        yield client.messages


class Publisher:
    """Made by `publishing`. It sends in order, at QoS 1 where the broker has that."""

    def __init__(self, broker: Broker, client: aiomqtt.Client, window: int, qos: int) -> None:
        self._broker, self._client, self._window, self._qos = broker, client, window, qos
        self._under_way: list[asyncio.Task] = []
        self._tried: set[str] = set()

    async def send(self, topic: str, payload: bytes) -> None:
        """BrokerError if the first message on a topic is refused."""
        if topic not in self._tried:
            self._tried.add(topic)
            async with connect(self._broker) as probe:
                probe.publish([OutgoingMessage(topic, payload)])
                return await probe.drain()
        if len(self._under_way) >= self._window:
            await self._under_way.pop(0)
        self._under_way.append(asyncio.create_task(self._client.publish(topic, payload, self._qos)))

    async def drain(self) -> None:
        """Wait until the broker has all that was sent."""
        while self._under_way:
            await self._under_way.pop(0)

    async def abandon(self) -> None:
        for task in self._under_way:
            task.cancel()
        await asyncio.gather(*self._under_way, return_exceptions=True)


@contextlib.asynccontextmanager
async def publishing(broker: Broker) -> AsyncIterator[Publisher]:
    async with connect(broker) as probe:
        version_5, terms = probe.version_5, probe.terms
    async with _client(broker, version_5) as client:
        window = min(_WINDOW, terms.receive_maximum)
        publisher = Publisher(broker, client, window, min(1, terms.maximum_qos))
        try:
            yield publisher
        finally:
            await publisher.abandon()


@contextlib.asynccontextmanager
async def _client(broker: Broker, version_5: bool) -> AsyncIterator[aiomqtt.Client]:
    client = aiomqtt.Client(
        broker.host,
        broker.port,
        identifier=new_client_id(),
        username=broker.username,
        password=broker.secret(),
        tls_context=broker.tls(),
        keepalive=round(broker.keepalive),
        protocol=aiomqtt.ProtocolVersion.V5 if version_5 else aiomqtt.ProtocolVersion.V311,
        transport="websockets" if broker.websocket else "tcp",
        websocket_path="/" + broker.websocket.split("/", 3)[-1],
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    client.pending_calls_threshold = _WINDOW
    try:
        async with client:
            yield client
    except aiomqtt.MqttError as error:
        raise BrokerError(f"the connection to {broker.url} ended: {error}") from None
