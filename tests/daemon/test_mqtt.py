"""What mqtt.py relies on in aiomqtt, paho and the brokers."""

import asyncio
import socket

import pytest

from streamsmc.daemon.config.broker import Broker
from streamsmc.daemon.mqtt.connection import BrokerError, connect
from streamsmc.daemon.mqtt.embedded import embedded, free_port
from tests.brokers import Client, listening

protocols = pytest.mark.parametrize("protocol", ["3.1.1", "5"])


@protocols
async def test_a_message_comes_again_until_it_is_acknowledged(mosquitto, protocol):
    server = mosquitto()
    broker = Broker(url=server.url, protocol=protocol)
    inbox = asyncio.Queue()
    with Client(server.port) as sender:
        async with connect(broker, inbox.put_nowait, session="s") as connection:
            await connection.listen(["t"])
            sender.publish("t", b"one")
            first = await inbox.get()
        async with connect(broker, inbox.put_nowait, session="s") as connection:
            again = await inbox.get()
            again.acknowledge()
        sender.publish("t", b"two")
        async with connect(broker, inbox.put_nowait, session="s"):
            following = await inbox.get()
    assert (first.duplicate, again.duplicate) == (False, True)
    assert (again.packet, again.payload) == (first.packet, b"one")
    assert following.payload == b"two"


@protocols
async def test_the_embedded_broker_carries_large_payloads_in_order(protocol):
    broker = Broker(url=f"mqtt://127.0.0.1:{free_port()}", protocol=protocol)
    payloads = [b"%d" % n for n in range(300)] + [bytes(500_000)]
    inbox, confirmed = asyncio.Queue(), []

    def receive(message):
        message.acknowledge()
        inbox.put_nowait(message.payload)

    with embedded(broker):
        async with connect(broker, receive) as listener, connect(broker) as sender:
            await listener.listen(["t"])
            for payload in payloads:
                await sender.send("t", payload, confirm=confirmed.append)
            await sender.drain()
            assert confirmed == [None] * len(payloads)
            assert [await inbox.get() for _ in payloads] == payloads
    assert not listening(broker.port)


async def test_auto_finds_the_version_that_a_broker_speaks(mosquitto):
    old = Broker(url=f"mqtt://127.0.0.1:{free_port()}")
    with embedded(old):
        async with connect(old) as first, connect(Broker(url=mosquitto().url)) as second:
            assert (first.version_5, second.version_5) == (False, True)


async def test_a_burst_outlasts_the_default_queue_of_mosquitto(mosquitto):
    server, unacknowledged = mosquitto("max_queued_messages 1000"), asyncio.Queue()
    async with connect(Broker(url=server.url), unacknowledged.put_nowait) as connection:
        await connection.listen(["t"])
        with Client(server.port) as sender:
            sender.publish("t", *range(3000))
        assert [int((await unacknowledged.get()).payload) for _ in range(3000)] == [*range(3000)]


async def test_the_limits_and_refusals_of_an_mqtt_5_broker_are_heeded(mosquitto, tmp_path):
    (tmp_path / "acl").write_text("topic readwrite open\n")
    server = mosquitto("max_packet_size 200", "retain_available false", f"acl_file {tmp_path}/acl")
    answers = []
    async with connect(Broker(url=server.url, protocol="5")) as connection:
        await connection.send("open", bytes(300), confirm=answers.append)
        await connection.send("shut", b"", confirm=answers.append)
        await connection.send("open", b"1", retain=True, confirm=answers.append)
        await connection.drain()
        assert answers == ["Packet too large (over 200 bytes)", "Not authorized", None]
        await connection.send("shut", b"")
        with pytest.raises(BrokerError, match="refused: Not authorized"):
            await connection.drain()


async def test_a_lost_connection_ends_every_wait(mosquitto):
    server = mosquitto()
    async with connect(Broker(url=server.url)) as connection:
        assert connection._client.socket().getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
        server.stop()
        for wait in (connection.wait_lost(), connection.send("t", b""), connection.listen(["t"])):
            with pytest.raises(BrokerError, match="ended"):
                await wait


async def test_an_absent_broker_is_named():
    broker = Broker(url=f"mqtt://127.0.0.1:{free_port()}")
    with pytest.raises(BrokerError, match=f"cannot connect to {broker.url}"):
        async with connect(broker):
            pass


async def test_packets_share_system_calls(mosquitto):
    inbox, writes, reads = asyncio.Queue(), [], []
    async with connect(Broker(url=mosquitto().url, protocol="3.1.1"), inbox.put_nowait) as link:
        await link.listen(["t"])
        send, receive = link._client._sock_send, link._bulk._receive
        link._client._sock_send = lambda data: writes.append(1) or send(data)
        link._bulk._receive = lambda size: reads.append(1) or receive(size)
        for number in range(10):
            await link.send("t", b"%d" % number)
        assert [int((await inbox.get()).payload) for _ in range(10)] == [*range(10)]
        assert len(writes) == 1
        assert len(reads) <= 20  # paho alone makes three for each of the 20 packets
