"""The daemon's own MQTT connection, against real brokers."""

import asyncio
import contextlib
import json
import signal

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsmc.daemon.config import Config
from streamsmc.daemon.config.broker import Broker
from streamsmc.daemon.config.settings import validate
from streamsmc.daemon.journal.store import Store
from streamsmc.daemon.messages import OutgoingMessage, acknowledge
from streamsmc.daemon.monitoring.metrics import Metrics
from streamsmc.daemon.mqtt import packets
from streamsmc.daemon.mqtt.client import publishing, subscribed
from streamsmc.daemon.mqtt.connection import BrokerError, connect
from streamsmc.daemon.mqtt.embedded import embedded
from streamsmc.daemon.mqtt.link import Link
from tests.brokers import Client, listening, wait_until
from tests.daemon.harness import PIPELINE, expect, library, payloads, series
from tests.ports import free_port

protocols = pytest.mark.parametrize("protocol", ["3.1.1", "5"])


class Received(asyncio.Queue):
    def __call__(self, messages):
        for message in messages:
            self.put_nowait(message)


async def refusals(connection, *messages):
    answered = asyncio.Future()
    connection.publish([OutgoingMessage(*message) for message in messages], answered.set_result)
    await connection.drain()
    return [(message.topic, reason) for message, reason in answered.result()]


@given(
    st.lists(
        st.tuples(st.text(max_size=9), st.sampled_from([0, 1, 120, 16_380]), st.integers(0, 65_535))
    ),
    st.lists(st.integers(1, 20_000), min_size=1),
    st.booleans(),
)
def test_packets_are_read_as_written_however_they_are_cut(sent, cuts, version_5):
    messages = [(topic, packet, bytes(size)) for topic, size, packet in sent]
    data = b"".join(packets.write_publish(version_5, t, body, n) for t, n, body in messages)
    splitter, found = packets.Splitter(), []
    for size in [*cuts, len(data)]:
        found += splitter.feed(data[:size])
        data = data[size:]
    assert [packets.read_publish(version_5, *packet)[:3] for packet in found] == messages


@protocols
async def test_a_message_comes_again_until_it_is_acknowledged(mosquitto, protocol):
    server = mosquitto()
    broker, inbox = Broker(url=server.url, protocol=protocol), Received()
    with Client(server.port) as sender:
        async with connect(broker, inbox, session="s") as connection:
            assert not connection.terms.session_present
            await connection.listen(["t"])
            sender.publish("t", b"one")
            first = await inbox.get()
        async with connect(broker, inbox, session="s") as connection:
            assert connection.terms.session_present
            acknowledge([again := await inbox.get()])
        sender.publish("t", b"two")
        async with connect(broker, inbox, session="s"):
            following = await inbox.get()
    assert (first.duplicate, again.duplicate) == (False, True)
    assert (again.packet, again.payload) == (first.packet, b"one")
    assert following.payload == b"two"


@protocols
async def test_the_embedded_broker_carries_large_payloads_in_order(protocol):
    broker, inbox = Broker(url=f"mqtt://127.0.0.1:{free_port()}", protocol=protocol), Received()
    sent = [b"%d" % n for n in range(1200)] + [bytes(3_000_000)]

    def receive(messages):
        acknowledge(messages)
        inbox(messages)

    with embedded(broker):
        async with connect(broker, receive) as listener, connect(broker) as sender:
            await listener.listen(["t"])
            assert await refusals(sender, *(("t", payload) for payload in sent)) == []
            assert [(await inbox.get()).payload for _ in sent] == sent
    assert not listening(broker.port)


async def test_auto_finds_the_version_that_a_broker_speaks(mosquitto):
    old = Broker(url=f"mqtt://127.0.0.1:{free_port()}")
    with embedded(Broker(url=old.url, protocol="3.1.1")):
        async with connect(old) as first, connect(Broker(url=mosquitto().url)) as second:
            assert (first.version_5, second.version_5) == (False, True)


async def test_a_burst_outlasts_the_default_queue_of_mosquitto(mosquitto):
    server, unacknowledged = mosquitto("max_queued_messages 1000"), Received()
    async with connect(Broker(url=server.url), unacknowledged) as connection:
        await connection.listen(["t"])
        with Client(server.port) as sender:
            sender.publish("t", *range(3000))
        assert [int((await unacknowledged.get()).payload) for _ in range(3000)] == [*range(3000)]


async def test_the_limits_and_refusals_of_an_mqtt_5_broker_are_heeded(mosquitto, tmp_path):
    (tmp_path / "acl").write_text("topic readwrite open\n")
    server = mosquitto("max_packet_size 200", "retain_available false", f"acl_file {tmp_path}/acl")
    broker = Broker(url=server.url, protocol="5")
    async with connect(broker, will=("open", b"gone")) as connection:
        found = await refusals(
            connection, ("open", bytes(300)), ("shut", b""), ("open", b"1", True)
        )
        assert found == [("open", "Packet too large (over 200 bytes)"), ("shut", "Not authorized")]
    with pytest.raises(BrokerError, match="refused: Not authorized"):
        async with publishing(broker) as publisher:
            await publisher.send("shut", b"")


async def test_a_broker_of_qos_0_with_a_short_keepalive_is_served_on_its_terms(mosquitto):
    server, inbox = mosquitto("max_qos 0", "max_keepalive 10"), Received()
    broker = Broker(url=server.url, protocol="5", keepalive=60)
    async with connect(broker, inbox) as listener, connect(broker, will=("w", b"")) as sender:
        assert (await listener.listen(["t"]), sender.terms.keepalive) == ([0], 10)
        assert await refusals(sender, *(("t", b"%d" % n) for n in range(50))) == []
        assert [int((await inbox.get()).payload) for _ in range(50)] == [*range(50)]


async def test_a_lost_connection_ends_every_wait(mosquitto):
    server = mosquitto()
    async with connect(Broker(url=server.url)) as connection:
        server.stop()
        for wait in (connection.wait_lost(), connection.drain(), connection.listen(["t"])):
            with pytest.raises(BrokerError, match="ended"):
                await wait


async def test_a_broker_that_falls_silent_is_noticed(mosquitto):
    server = mosquitto()
    async with connect(Broker(url=server.url, keepalive=1)) as connection:
        server.process.send_signal(signal.SIGSTOP)
        try:
            with pytest.raises(BrokerError, match="said nothing for 1 s"):
                await connection.wait_lost()
        finally:
            server.process.send_signal(signal.SIGCONT)


@pytest.mark.parametrize("scheme", ["mqtt", "ws"])
async def test_an_absent_broker_is_named(scheme):
    broker = Broker(url=f"{scheme}://127.0.0.1:{free_port()}")
    with pytest.raises(BrokerError, match=f"cannot connect to {broker.url}: nothing listens"):
        async with connect(broker):
            pass


@protocols
async def test_the_daemon_and_the_commands_speak_websockets(mosquitto, daemons, protocol):
    port = free_port()
    server = mosquitto(f"listener {port} 127.0.0.1", "protocol websockets", "socket_domain ipv4")
    wait_until(lambda: listening(port))
    broker, feed = Broker(url=f"ws://127.0.0.1:{port}", protocol=protocol), series(100)
    daemon = daemons(broker.url, broker={"protocol": protocol}).start()
    with Client(server.port, "out/#") as client:
        async with subscribed(broker, "in/a") as heard, publishing(broker) as publisher:
            for payload in payloads(*feed):
                await publisher.send("in/a", payload.encode())
            await publisher.drain()
            assert (await anext(heard)).payload.decode() == payloads(*feed)[0]
        expect(client, "out/a/smoothed", library(*feed))
    daemon.stop()


async def test_terms_that_fall_short_of_the_promise_are_logged(tmp_path, caplog):
    """Mosquitto cannot be made to shorten a session, so this broker only says CONNACK."""
    heard = asyncio.Future()

    async def greet(reader, writer):
        await reader.read(1000)
        writer.write(bytes.fromhex("20 0f 0000 0c 110000003c 2400 2500 130001"))
        while packets.PING not in (data := await reader.read(1000)) and data:
            pass
        heard.set_result(data)
        writer.close()

    async with await asyncio.start_server(greet, "127.0.0.1", port := free_port()):
        tables = {"broker": {"url": f"mqtt://127.0.0.1:{port}"}, "pipelines": {"main": PIPELINE}}
        with contextlib.closing(Store(tmp_path)) as store:
            link = Link(validate(Config, tables, tmp_path), "ours", store, Metrics([]))
            running = asyncio.create_task(link.run())
            assert await asyncio.wait_for(heard, 20) == packets.PING  # Ours would take 30 s.
            running.cancel()
            await asyncio.wait([running])
    for words in ("session for 60 s only", "QoS 0 only", "retains nothing"):
        assert words in caplog.text


def test_a_lost_session_is_logged_and_counted(mosquitto, daemons):
    server = mosquitto("persistence false")
    daemon = daemons(server.url).start()
    assert daemon.metric("lost_sessions_total") == 0
    server.stop()
    server.start()
    daemon.reach(1, "lost_sessions_total")
    wait_until(lambda: "the broker has no session" in daemon.log)


@pytest.mark.parametrize("permitted", ["topic readwrite #", "pattern readwrite out/%c/#"])
def test_a_backlog_takes_more_connections_and_keeps_its_order(
    mosquitto, daemons, tmp_path, permitted
):
    """Under the second rule only the main connection may publish."""
    (tmp_path / "acl").write_text(f"topic readwrite in/#\ntopic read out/#\n{permitted}\n")
    server = mosquitto(f"acl_file {tmp_path}/acl")
    keys = {"publish": "out/main/{1}"}
    daemon = daemons(server.url, keys, broker={"client_id": "main"}).start()
    times, values = series(900)
    with Client(server.port, "out/#") as client:
        for part in (slice(0, 300), slice(300, 600), slice(600, 900)):
            for name in "abcdefgh":
                batch = {"t": times[part].tolist(), "v": values[part].tolist()}
                client.publish(f"in/{name}", json.dumps(batch))
            client.wait("out/main/h/filtered", part.stop)
        for name in "abcdefgh":
            expect(client, f"out/main/{name}/smoothed", library(times, values))
            order = [
                msgpack.unpackb(raw)["index"] for raw in client.on(f"out/main/{name}/smoothed")
            ]
            assert list(dict.fromkeys(order)) == list(range(896))
    assert daemon.metric("refused_messages_total") == 0
    daemon.stop()
    assert "as main-4 " in server.config.with_suffix(".log").read_text()
    assert ("without auxiliary connections" in daemon.log) == ("%c" in permitted)
