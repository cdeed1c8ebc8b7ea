"""The delivery promise, against kills, restarts, cuts and failing disks."""

import contextlib
import random
import resource
import sqlite3
import time
from pathlib import Path

import pytest

from tests.brokers import Client, wait_until
from tests.daemon.harness import distinct, expect, library, payloads, series
from tests.daemon.proxy import Proxy


def query(daemon, statement):
    with contextlib.closing(sqlite3.connect(daemon.database)) as database, database:
        return database.execute(statement).fetchall()


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
def test_kills_and_a_broker_restart_change_nothing(mosquitto, daemons, protocol):
    server, chance = mosquitto(), random.Random(protocol)
    tables = {"broker": {"protocol": protocol}, "state": {"snapshot_every": 40}}
    daemon = daemons(server.url, **tables).start()
    feeds = {name: series(1000, seed) for seed, name in enumerate("abc")}
    with Client(server.port, "out/+/smoothed") as client:
        for part in range(4):
            for name, feed in feeds.items():
                for payload in payloads(*feed)[250 * part : 250 * (part + 1)]:
                    sent = client.paho.publish(f"in/{name}", payload, qos=1)
            time.sleep(chance.uniform(0.02, 0.3))
            if part == 2:
                server.stop()
                wait_until(lambda: "not subscribed" in daemon.get("/readyz")[1])
                server.start()
                wait_until(client.paho.is_connected)
            else:
                daemon.kill()
                daemon.start()
            sent.wait_for_publish(120)
        for name, feed in feeds.items():
            expect(client, f"out/{name}/smoothed", library(*feed))


@pytest.mark.parametrize("killed", [False, True])
def test_readings_whose_acknowledgements_were_lost_count_once(mosquitto, daemons, killed):
    """These have no timestamp and are all alike, so only their packets can tell them apart."""
    server = mosquitto()
    with Proxy(server.port) as network, Client(server.port, "out/+/smoothed") as client:
        daemon = daemons(network.url, {"value": None, "time": None, "lag": 0}).start()
        network.mute = True
        client.publish("in/a", *[b"21.5"] * 15)
        daemon.reach(15, "estimates_total", kind="smoothed")
        assert not client.messages
        if killed:
            daemon.kill()
        network.cut()
        if killed:
            daemon.start()
        client.publish("in/a", *[b"21.5"] * 5)
        daemon.reach(20 if killed else 35, "messages_total")
        wait_until(lambda: 19 in distinct(client.on("out/a/smoothed")))
        assert daemon.metric("ignored_messages_total", reason="redelivered") == 15
        assert list(distinct(client.on("out/a/smoothed"))) == list(range(20))


def test_a_damaged_snapshot_falls_back_to_the_one_before(broker, client, daemons):
    times, values = series(120)
    daemon = daemons(broker.url)

    def run_until(first, stop):
        daemon.start()
        client.publish("in/a", *payloads(times, values)[first:stop])
        client.wait("out/a/filtered", stop)

    for first in (0, 30):
        run_until(first, first + 30)
        daemon.stop()
    assert query(daemon, "SELECT position FROM snapshots") == [(30,), (60,)]
    query(daemon, "UPDATE snapshots SET data = substr(data, 1, 999) WHERE position = 60")
    run_until(60, 90)
    expect(client, "out/a/smoothed", library(times[:90], values[:90]))
    assert len(client.on("out/a/filtered")) == 90, "a clean stop leaves nothing to repeat"
    assert daemon.metric("damaged_snapshots_total") == 1
    daemon.stop()
    assert "ERROR 'in/a': the snapshot at position 60 is unusable" in daemon.log

    query(daemon, "UPDATE snapshots SET data = x'00'")
    run_until(90, 120)
    daemon.stop()
    assert "no sound snapshot" in daemon.log
    assert query(daemon, "SELECT position FROM damaged_snapshots") == [(60,), (90,), (30,)]


def test_a_full_disk_stops_acknowledgements_until_there_is_room(mosquitto, daemons):
    server = mosquitto()
    daemon = daemons(server.url).start()
    feed = series(90)

    def room(size):
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    with Client(server.port, "out/#") as client:
        room(0)
        client.publish("in/a", *payloads(*feed)[:30])
        wait_until(lambda: "cannot write" in daemon.get("/readyz")[1])
        assert (daemon.ready, daemon.get("/healthz")[0], client.messages) == (False, 200, [])
        room(resource.RLIM_INFINITY)
        client.wait("out/a/filtered", 30)
        assert daemon.ready

        room(0)
        client.publish("in/a", *payloads(*feed)[30:])
        wait_until(lambda: not daemon.ready)
        daemon.kill()
        daemon.start()
        expect(client, "out/a/smoothed", library(*feed))


def test_a_second_daemon_is_kept_out(broker, daemons):
    daemons(broker.url).start()
    rival = daemons(broker.url).launch()
    assert rival.wait() == 1
    assert "another daemon is using" in rival.log


def test_state_in_format_1_is_resumed_and_a_newer_format_refused(broker, client, daemons):
    """The sample has 30 readings, and snapshots after 10 and 20."""
    daemon = daemons(broker.url, {"method": "exact"})
    daemon.database.parent.mkdir()
    with contextlib.closing(sqlite3.connect(daemon.database)) as database:
        database.executescript(Path(__file__).with_name("state-1.sql").read_text())
    times, values = series(40)
    daemon.start()
    client.publish("in/a", *payloads(times, values)[30:])
    found, exact = (
        distinct(client.wait("out/a/smoothed", 10)),
        library(times, values, method="exact"),
    )
    assert list(found) == list(range(26, 36))
    assert [m["mean"]["level"] for m in found.values()] == pytest.approx(exact.mean[26:, 0])
    daemon.stop()
    assert "ERROR" not in daemon.log
    assert query(daemon, "SELECT position FROM snapshots") == [(20,), (40,)]
    assert query(daemon, "SELECT min(position), max(position) FROM journal") == [(21, 40)]

    query(daemon, "PRAGMA user_version = 99")
    assert daemon.launch().wait() == 1
    assert "it has format 99, from a newer streamsmc" in daemon.log
    daemon.database.write_bytes(b"not a database" * 999)
    assert daemon.launch().wait() == 1
    assert "is left as it is: file is not a database" in daemon.log


def test_parked_streams_come_back(broker, client, daemons):
    tables = {"state": {"park_after": 0.5}, "limits": {"active_streams": 1, "streams": 2}}
    daemon = daemons(broker.url, **tables).start()
    feeds = {"a": series(30, 1), "b": series(30, 2)}
    for first in (0, 15):
        for name, feed in feeds.items():
            client.publish(f"in/{name}", *payloads(*feed)[first : first + 15])
            client.wait(f"out/{name}/filtered", first + 15)
        assert daemon.metric("streams", state="active") <= 1
        daemon.reach(2, "streams", state="parked")
    for name, feed in feeds.items():
        expect(client, f"out/{name}/smoothed", library(*feed))
    client.publish("in/c", *payloads(*series(1)))
    daemon.reach(1, "rejections_total", reason="streams")
