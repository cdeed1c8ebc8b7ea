"""SIGHUP, and what the session is subscribed to from one config to the next."""

import asyncio
import contextlib
import re
import threading
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsmc.daemon.config.broker import Broker
from streamsmc.daemon.intake.copies import Copies
from streamsmc.daemon.journal.store import Changes
from streamsmc.daemon.messages import IncomingMessage
from streamsmc.daemon.mqtt.connection import connect
from streamsmc.daemon.mqtt.overlaps import Habit, Marker, find_habit
from tests.brokers import Client, wait_until
from tests.daemon.harness import PIPELINE, distinct, expect, library, payloads, series, toml

BARE = {"model": "level", "lag": 0, "filtered": False, "publish": "out/{topic}"}


def test_a_reload_takes_a_right_config_and_outlives_wrong_ones(mosquitto, daemons, tmp_path):
    (tmp_path / "mine.py").write_text("from streamsmc.models import Level as Mine\n")
    (tmp_path / "quits.py").write_text("raise SystemExit\n")
    server, (times, values) = mosquitto(), series(30)
    daemon = daemons(server.url, {"model": "mine:Mine"}, topics={"status": "out/status"}).start()
    keys = daemon.config["pipelines"]["main"]
    with Client(server.port, "out/#") as client:
        for change, complaint in [
            ({"pipelines": {"main": keys | {"lag": -1}}}, "lag is -1"),
            ({"pipelines": {"main": keys | {"model": "quits:Model"}}}, "called exit()"),
            ({"broker": {"url": "mqtt://127.0.0.1:1"}}, "broker.url needs a restart"),
        ]:
            assert complaint in daemon.reload(toml(daemon.config | change))
        assert "not valid TOML" in daemon.reload("[")
        client.publish("in/a", *payloads(times, values)[:20])
        expect(client, "out/a/smoothed", library(times[:20], values[:20]))

        keys["lag"] = 1
        daemon.config["pipelines"]["more"] = PIPELINE | {"subscribe": "more/+"}
        daemon.reload()
        expect(client, "out/a/smoothed", library(times[:20], values[:20], flush=True))
        client.publish("in/a", *payloads(times, values)[20:])
        client.publish("more/b", *payloads(times, values))
        expect(client, "out/b/smoothed", library(times, values))
        assert list(distinct(client.wait("out/a/smoothed", 29))) == list(range(29))
        assert (daemon.metric("readings_total"), daemon.metric("connections_total")) == (60, 1)
        assert client.on("out/status") == [b"online"]

        (tmp_path / "mine.py").write_text("from streamsmc.models import Growth as Mine\n")
        assert "mine.py needs a restart" in daemon.reload()
    daemon.stop()


@contextlib.contextmanager
def sending(client, topic):
    """The same bare number, over and over, so that only counting can tell copies from repeats."""
    sent, finished = [], threading.Event()

    def send():
        while not finished.wait(0.005):
            sent.append(client.paho.publish(topic, b"21.5", 1))

    (thread := threading.Thread(target=send)).start()
    try:
        yield sent
    finally:
        finished.set()
        thread.join()


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
def test_filters_change_and_overlap_and_each_reading_counts_once(mosquitto, daemons, protocol):
    server = mosquitto("log_type all", "allow_duplicate_messages true")
    broker = {"protocol": protocol, "client_id": "ours"}

    async def leave_a_subscription():
        async with connect(Broker(url=server.url, protocol=protocol), session="ours") as old:
            await old.listen(["in/#"])

    asyncio.run(leave_a_subscription())
    pipelines = {"main": BARE | {"subscribe": "in/+"}}
    daemon = daemons(server.url, broker=broker, pipelines=pipelines).start()
    with Client(server.port, "out/#") as client:
        with sending(client, "in/b") as sent:
            pipelines["other"] = BARE | {"subscribe": "+/b", "publish": "other/{1}"}
            daemon.reload()
            daemon.kill()
            pipelines["main"]["subscribe"] = "in/b/#"
            daemon.start()
            pipelines.pop("other")
            daemon.reload()
        client.publish("in/b", b"1e6")

        def found():
            return distinct(client.on("out/in/b/smoothed"))

        wait_until(
            lambda: any(m.keys() & {"erased", "reliable"} for m in found().values()),
            what="the wild reading",
        )
        assert list(found()) == list(range(len(sent) + 1))
    daemon.stop()
    server.stop()
    asked = re.findall(r": ours 1 (\S+)$", server.config.with_suffix(".log").read_text(), re.M)
    assert set(asked[1:]) == {"in/+", "+/b", "in/b/#"}


@pytest.mark.parametrize(
    ("setting", "habit"),
    [("allow_duplicate_messages true", Habit.EACH), ("allow_duplicate_messages false", Habit.ONE)],
)
async def test_a_trial_shows_whether_a_broker_sends_copies(mosquitto, setting, habit):
    broker = Broker(url=mosquitto(setting).url, protocol="3.1.1")
    assert await find_habit(broker, "trial") == habit
    async with connect(broker, session="trial") as connection:
        assert not connection.terms.session_present


class Settings(dict):
    setting = dict.get


@given(st.lists(st.sampled_from([b"1", b"2"]), max_size=12), st.randoms(), st.booleans())
def test_copies_count_once_however_they_are_interleaved_and_cut(sent, chance, tagged):
    marker = Marker(["a/+", "+/b", "a/#", "c"], Habit.TAGS if tagged else Habit.EACH)
    lanes, stored, taken = {tag: list(sent) for tag in (1, 2, 3)}, Settings(), []
    while waiting := [tag for tag in lanes if lanes[tag]]:
        tag, copies, changes = chance.choice(waiting), Copies(stored), Changes()
        message = IncomingMessage("a/b", lanes[tag].pop(0), 0, 1, 0, 0, None, (tag,) * tagged)
        if not copies.is_surplus(*marker.mark([message])):
            taken.append(message.payload)
        copies.checkpoint(changes, 0)
        stored |= changes.settings
    assert taken == sent if tagged else Counter(taken) == Counter(sent)
    assert stored.get("copies", "[]") == "[]"


def test_a_lead_of_one_filter_does_not_outlast_a_change():
    marker, copies = Marker([], Habit.TAGS), Copies(Settings())

    def new(*tags):
        sent = [IncomingMessage("a/b", b"1", 0, 1, False, False, None, (tag,)) for tag in tags]
        return sum(not copies.is_surplus(message) for message in marker.mark(sent))

    for kept, tag in [("a/#", 2), ("a/+", 1)]:
        marker.follow(["a/+", "a/#"])
        assert new(1, 2, 1, 2) == 2
        marker.narrow([kept])
        assert new(tag, tag, tag) == 3


def test_a_copy_from_a_subscription_that_is_not_ours_is_marked():
    def message(arrival, *tags):
        return IncomingMessage("a", b"1", arrival, 1, False, False, None, tags)

    sent = [message(0), message(1, 7), message(1), message(1), message(1, 7), message(1, 7)]
    marker = Marker(["a"], Habit.TAGS)
    assert [marker.mark([each])[0].copies for each in sent] == [1, 1, 0, 1, 0, 1]
