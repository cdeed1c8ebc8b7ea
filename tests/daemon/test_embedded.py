"""The built-in broker, against paho and against bytes that no client should send."""

import asyncio
import contextlib
import queue
import socket

import paho.mqtt.client as paho
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streamsmc.daemon.assembly import until_stopped
from streamsmc.daemon.config.broker import Broker
from streamsmc.daemon.messages import OutgoingMessage, acknowledge
from streamsmc.daemon.mqtt import packets
from streamsmc.daemon.mqtt.connection import connect
from streamsmc.daemon.mqtt.embedded import embedded
from tests.brokers import Client
from tests.ports import free_port

_NAMES = st.text(st.characters(codec="utf-8", exclude_characters="\0+#"), min_size=1)


@pytest.fixture(scope="module")
def served():
    with embedded(broker := Broker(url=f"mqtt://127.0.0.1:{free_port()}")):
        yield broker


async def echo(broker, topic, wanted="#"):
    """The topic under which a message comes to a subscriber."""
    inbox = asyncio.Queue()
    async with connect(broker, inbox.put_nowait) as listener, connect(broker) as sender:
        await listener.listen([wanted])
        sender.publish([OutgoingMessage(topic, b"1")])
        return (await asyncio.wait_for(inbox.get(), 60))[-1].topic


@settings(max_examples=40)
@given(_NAMES)
@example("Überdachung/temp")
@example("/" * 65_535)
@example("$SYS/x")
def test_any_legal_topic_is_carried(served, topic):
    assert asyncio.run(echo(served, topic, topic)) == topic


@given(st.booleans(), st.lists(st.tuples(st.integers(0, 255), st.binary(max_size=12)), max_size=4))
def test_no_packet_raises_an_error_or_harms_another_client(served, version_5, sent):
    greeting = packets.write_connect(version_5, "", clean=True, keepalive=9, receive_maximum=9)
    with (
        _no_errors(),
        socket.create_connection(("127.0.0.1", served.port), 60) as raw,
        contextlib.suppress(ConnectionError),
    ):
        raw.sendall(b"".join([greeting, *(packets.write_packet(*each) for each in sent)]))
        raw.sendall(packets.GOODBYE)
        while raw.recv(4096):
            pass
    assert asyncio.run(echo(served, "still/there", "still/+")) == "still/there"


@contextlib.contextmanager
def _no_errors():
    errors = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            asyncio.BaseEventLoop, "call_exception_handler", lambda _, e: errors.append(e)
        )
        yield
    assert not errors


def test_qos_2_retained_messages_and_wills(served):
    with Client(served.port, prepare=lambda c: c.will_set("w/gone", b"bye", 1)) as first:
        first.publish("w/kept", b"old", b"new", qos=2, retain=True)
        first.publish("w/cleared", b"x", b"", retain=True)
        with Client(served.port, "w/+", "w/#") as second:
            first.publish("w/live", b"1", qos=2)
            second.wait("w/live")
            first.paho.socket().shutdown(socket.SHUT_RDWR)
            second.wait("w/gone")
            first.publish("w/kept", b"", retain=True)
    assert second.messages[:4] == [*[("w/kept", b"new")] * 2, ("w/live", b"1"), ("w/gone", b"bye")]


def test_the_properties_of_mqtt_5_are_passed_on(served):
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5)
    heard, asked, sent = (
        queue.Queue(),
        *map(Properties, [PacketTypes.SUBSCRIBE, PacketTypes.PUBLISH]),
    )
    asked.SubscriptionIdentifier, sent.UserProperty, sent.ContentType = 300, ("a", "b"), "text"
    client.on_message = lambda _, __, message: heard.put(message)
    client.connect("127.0.0.1", served.port)
    client.subscribe("five", 1, properties=asked)
    client.publish("five", b"5", 1, properties=sent)
    client.loop_start()
    try:
        found = heard.get(timeout=60).properties.json()
    finally:
        client.disconnect()
        client.loop_stop()
    assert found == sent.json() | {"SubscriptionIdentifier": [300]}


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
async def test_a_session_keeps_what_was_not_acknowledged(served, protocol):
    broker, inbox = Broker(url=served.url, protocol=protocol), asyncio.Queue()
    async with connect(broker) as sender:
        async with connect(broker, inbox.put_nowait, session=protocol) as connection:
            await connection.listen([protocol])
            sender.publish([OutgoingMessage(protocol, b"1"), OutgoingMessage(protocol, b"2")])
            acknowledge((await inbox.get())[:1])
        sender.publish([OutgoingMessage(protocol, b"3")])
        await sender.drain()
        async with connect(broker, inbox.put_nowait, session=protocol) as connection:
            assert connection.terms.session_present
            found = [(m.payload, m.duplicate) for m in await inbox.get()]
    assert found == [(b"2", True), (b"3", False)]


async def test_a_broker_that_has_ended_ends_the_daemon():
    with embedded(Broker(url=f"mqtt://127.0.0.1:{free_port()}")) as lives:
        assert lives()
    with pytest.raises(OSError, match="the embedded broker has died"):
        await until_stopped(asyncio.Event(), lives)


def test_a_port_that_is_taken_is_named(served):
    with pytest.raises(OSError, match=f"cannot serve 127.0.0.1:{served.port}"), embedded(served):
        pass
