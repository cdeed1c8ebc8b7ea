"""Readings here have no timestamps, so nothing but the move keeps one from counting twice."""

import contextlib
import sqlite3
import subprocess
import sys
import threading

import numpy as np
import paho.mqtt.client as paho
import pytest

import streamsmc as smc
from streamsmc.daemon.cluster import handover
from streamsmc.daemon.cluster.layout import Layout
from streamsmc.daemon.journal.locks import locked
from streamsmc.daemon.journal.store import Changes, Saved, Store
from tests.brokers import Client, wait_until
from tests.daemon.cluster.harness import Shards
from tests.daemon.harness import OPTIONS, ROOT, command, distinct

TOPICS = [f"{site}/{name}" for site in ("north", "south") for name in "abc"]
PIPELINES = {
    site: {"subscribe": f"{site}/+", "publish": "out/{topic}", "model": "growth", **OPTIONS}
    | {"filtered": False}
    for site in ("north", "south")
}
VALUES = np.random.default_rng(0).uniform(0, 10, 100_000)


@contextlib.contextmanager
def feeding(port):
    """Publishes to every topic until the end, and then has every estimate checked."""
    stop, sent = threading.Event(), []

    def feed():
        for value in VALUES:
            for topic in TOPICS:
                last = client.paho.publish(topic, repr(float(value)), qos=1)
            last.wait_for_publish(120)
            sent.append(value)
            if stop.wait(0.02):
                return

    with Client(port, "out/#") as client:
        (thread := threading.Thread(target=feed)).start()
        try:
            yield client
        finally:
            stop.set()
            thread.join()
        wanted = smc.Smoother(smc.models.Growth(), **OPTIONS).extend(sent)
        for topic in TOPICS:

            def found(topic=topic):
                return distinct(client.on(f"out/{topic}/smoothed"))

            wait_until(lambda: wanted.index[-1] in found(), what=f"the end of {topic}")
            assert [list(m["mean"].values()) for m in found().values()] == wanted.mean.tolist()


def has_session(port, name):
    """This leaves one behind."""
    client, flags = paho.Client(paho.CallbackAPIVersion.VERSION2, name, clean_session=False), []
    client.on_connect = lambda _, __, answer, *rest: flags.append(answer.session_present)
    client.connect("127.0.0.1", port)
    wait_until(lambda: client.loop(0.1) or flags)
    client.disconnect()
    return flags[0]


def journaled(folder):
    with contextlib.closing(sqlite3.connect(folder / "state.db")) as database:
        return database.execute("SELECT count(*) FROM journal").fetchone()[0]


def test_a_live_feed_survives_every_kind_of_move_and_kills_during_them(mosquitto, tmp_path):
    server, state = mosquitto(), tmp_path / "state"
    tables = {"pipelines": PIPELINES, "state": {"snapshot_every": 20}}
    with Shards(tmp_path, server.url, broker={"client_id": "plant"}, **tables) as shards:
        shards.start()
        with feeding(server.port) as client:
            client.wait("out/south/c/smoothed", 50)
            shards.kill()
            killer = [sys.executable, "-m", "tests.daemon.cluster.killer", shards.write(), "3"]
            subprocess.run(killer, cwd=ROOT, check=True)
            assert (state / "state.db").exists()
            shards.start(3)
            assert not (state / "state.db").exists()
            assert not has_session(server.port, "plant")
            wait_until(lambda: all(shards.metric("estimates_total", shard=n) for n in "012"))
            shards.kill()  # Each of the three sessions now stands at a place of its own.

            moved = command("reshard", shards.write(), "--shards", 2, "--split", "filter")
            assert "is that of 2 shards split by filter" in moved.communicate()[0]
            assert shards.launch().wait() == 1
            assert f"run: streamsmc reshard {shards.write()} --shards 0" in shards.log
            shards.start(2)
            wait_until(lambda: shards.metric("readings_total", shard="1", pipeline="south"))
            assert not shards.metric("readings_total", shard="1", pipeline="north")
            assert not shards.metric("ignored_messages_total", reason="other_shard")
            shards.stop()

            shards.config["broker"]["protocol"] = "3.1.1"
            shards.reshard(0)
            assert {path.name.partition("-")[0] for path in state.iterdir()} == {"lock", "state.db"}
            shards.start()
        assert not shards.metric("rejections_total")
    gone = ["gen1-shard0", "gen1-shard1", "gen1-shard2", "gen2-shard0", "gen2-shard1"]
    assert not any(has_session(server.port, f"plant-{name}") for name in gone)
    assert has_session(server.port, "plant")


def test_a_full_queue_is_moved_and_a_failed_move_changes_nothing(mosquitto, tmp_path, monkeypatch):
    (acl := tmp_path / "acl").write_text("topic north/#\ntopic south/#\nuser mover\ntopic #\n")
    server, state = mosquitto("max_queued_messages 100", f"acl_file {acl}"), tmp_path / "state"
    shards = Shards(tmp_path, server.url, pipelines=PIPELINES, broker={"protocol": "3.1.1"})
    state.mkdir()
    with contextlib.closing(Store(state)) as store:
        store.commit(Changes(settings={"client_id": "old"}))
    with Client(server.port) as client:
        subscriber = paho.Client(paho.CallbackAPIVersion.VERSION2, "old", clean_session=False)
        subscriber.connect("127.0.0.1", server.port)
        subscriber.subscribe("north/+", 1)
        subscriber.on_subscribe = lambda *_: subscriber.disconnect()
        subscriber.loop_forever()

        with locked(state), pytest.raises(OSError, match="another daemon is using"):
            shards.reshard(2)
        client.publish("north/a", *["1.5"] * 7)
        with monkeypatch.context() as patch:
            patch.setattr(handover, "_PATIENCE_SECONDS", 1)
            with pytest.raises(OSError, match=r"(?s)Nothing is lost.* read streamsmc/reshard"):
                shards.reshard(2)
        assert not Layout.load(state).shards
        client.publish("north/a", *["1.5"] * 100)
    shards.config["broker"]["username"] = "mover"
    layout = shards.reshard(2)
    assert sorted(journaled(state / shard.folder) for shard in layout.shards) == [0, 107]
    assert shards.reshard(2) == layout == Layout.load(state)


def test_all_that_is_stored_of_many_streams_is_moved(tmp_path):
    shards = Shards(tmp_path, "mqtt://127.0.0.1:1", broker={"embedded": True})
    changes = Changes()
    for n in range(1, 1302):
        changes.streams.append(Saved(n, "gone", f"old/{n}", "", "", "other", published=n % 3))
        changes.entries += [(n, at, 0, 1, b"%d %d" % (n, at)) for at in (1, 2, 3)]
        changes.snapshots[n] = (1, b"%d" % n)

    def contents():
        found = []
        for path in (tmp_path / "state").rglob("state.db"):
            with contextlib.closing(sqlite3.connect(path)) as database:
                for table in ("journal", "snapshots", "damaged_snapshots"):
                    query = f"SELECT * FROM streams JOIN {table} ON stream = id"
                    found += [(table, *row[1:7], *row[8:]) for row in database.execute(query)]
        return sorted(found)

    with contextlib.closing(Store(tmp_path / "state")) as store:
        store.commit(changes)
        store.commit(Changes(damaged=[(7, 1)]))
    before = contents()
    assert len(before) == 4 * 1301
    for count, split in ((2, "hash"), (1, "filter"), (0, None)):
        shards.reshard(count, split)
        assert contents() == before
