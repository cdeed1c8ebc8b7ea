"""Shards and their driver, without Ray."""

import asyncio
import contextlib
import json
import shutil
import subprocess
import sys

import pytest
from click.testing import CliRunner

from streamsmc.cli import main
from streamsmc.daemon import config, logs
from streamsmc.daemon.cluster.authentication import require_authentication
from streamsmc.daemon.cluster.driver import prepare
from streamsmc.daemon.cluster.member import Member
from streamsmc.daemon.journal import sharing
from streamsmc.daemon.journal.locks import locked
from streamsmc.daemon.journal.store import Store
from streamsmc.daemon.mqtt.connection import connect
from tests.brokers import Client, wait_until
from tests.daemon.cluster.harness import Shards
from tests.daemon.harness import PIPELINE, distinct, expect, library, payloads, series
from tests.ports import free_port

NAMES = "abcdef"


def test_shards_look_like_one_daemon(mosquitto, tmp_path):
    server = mosquitto()
    shared = PIPELINE | {"discovery": True}
    pipelines = {
        "topics": shared | {"subscribe": "+/+/+", "publish": "out/{3}"},
        "keys": shared | {"subscribe": "fleet", "publish": "out/{key}", "key": "k"},
    }
    tables = {"pipelines": pipelines, "topics": {"dead_letter": "dead"}}
    data = {name: series(12, seed) for seed, name in enumerate(NAMES + NAMES.upper())}
    with (
        Client(server.port, "#") as client,
        Shards(tmp_path, server.url, broker={"client_id": "plant"}, **tables) as shards,
    ):
        shards.start(3)
        for step in range(12):
            rows = {name: {"t": t[step], "v": v[step]} for name, (t, v) in data.items()}
            client.publish("fleet", json.dumps([rows[k] | {"k": k} for k in NAMES.upper()]))
            for name in NAMES:
                client.publish(f"in/x/{name}", json.dumps(rows[name]))
        for topic in ("fleet", "in/x/a"):
            client.publish(topic, "{junk")
        for name, (times, values) in data.items():
            expect(client, f"out/{name}/smoothed", library(times, values))
        shards.reach(2, "rejections_total")
        assert shards.metric("readings_total") == 12 * len(data)
        assert [shards.metric("streams", shard=n) for n in "012"] == [4, 5, 3]
        assert shards.metric("ignored_messages_total", reason="other_shard") >= 2 * 12 * len(NAMES)
        assert shards.metric("ignored_messages_total", reason="own") > 0
        if shutil.which("promtool"):
            page = shards.get("/metrics")[1]
            subprocess.run(["promtool", "check", "metrics"], input=page, text=True, check=True)

        assert 'href="shards/2/"' in shards.get("/")[1]
        assert "page/page.js" in shards.get("/shards/2/")[1]
        assert json.loads(shards.get("/shards/2/page/streams?find=x/d")[1])["total"] == 1
        assert shards.get("/shards/3/")[0] == 404

        status = "streamsmc/plant/status"
        wait_until(lambda: client.on(status)[-1:] == [b"online"])
        shards.stop()
        wait_until(lambda: client.on(status)[-1] == b"offline")
        assert client.on(status).count(b"online") == 1
        assert len(client.on("dead")) == 2
        announced = [json.loads(p) for t, p in client.messages if t.startswith("homeassistant/")]
        assert [each["availability_topic"] for each in announced] == [status] * len(data)


def test_all_shards_take_a_new_config_or_none_does(mosquitto, tmp_path):
    server, (times, values) = mosquitto(), series(20)
    with Client(server.port, "out/#") as client, Shards(tmp_path, server.url) as shards:
        shards.start(2)
        for name in "ab":
            client.publish(f"in/{name}", *payloads(times, values)[:10])
        shards.reach(20, "readings_total")
        shards.config["pipelines"]["main"]["lag"] = -1
        assert "lag is -1" in shards.reload()
        shards.config["pipelines"]["main"]["lag"] = 0
        shards.config["topics"] = {"status": "out/status"}
        shards.reload()
        for name in "ab":
            expect(client, f"out/{name}/smoothed", library(times[:10], values[:10], flush=True))
            client.publish(f"in/{name}", *payloads(times, values)[10:])
            assert list(distinct(client.wait(f"out/{name}/smoothed", 20))) == list(range(20))
        wait_until(lambda: b"online" in client.on("out/status"))
        assert [shards.metric("streams", shard=n) for n in "01"] == [1, 1]


def test_the_driver_serves_the_embedded_broker(tmp_path):
    port = free_port()
    with Shards(tmp_path, f"mqtt://127.0.0.1:{port}", broker={"embedded": True}) as shards:
        times, values = series(20)
        shards.start(2)
        with Client(port, "out/#") as client:
            for name in "ab":
                client.publish(f"in/{name}", *payloads(times, values)[:10])
                client.wait(f"out/{name}/smoothed", 6)
        shards.stop()
        assert len(shards.reshard(1).shards) == 1
        shards.start(1)
        with Client(port, "out/#") as client:
            for name in "ab":
                client.publish(f"in/{name}", *payloads(times, values)[10:])
                expect(client, f"out/{name}/smoothed", library(times, values)[6:])
        shards.stop()


def test_a_shard_that_cannot_go_on_ends_the_driver(mosquitto, tmp_path):
    with Shards(tmp_path, mosquitto("allow_anonymous false").url) as shards:
        with pytest.raises(AssertionError, match=r"shard \d: .* does not admit"):
            shards.start(2)
        assert shards.wait() == 1


@pytest.fixture
def orders(tmp_path):
    (tmp_path / "state").mkdir()
    settings = config.load(Shards(tmp_path, f"mqtt://127.0.0.1:{free_port()}").write())
    layout, [found] = prepare(settings, 1, None)
    layout.save(settings.state.directory)
    return found


async def test_a_shard_waits_for_the_last_writer(orders):
    folder, member = orders.config.state.directory / orders.shard.folder, Member(orders)
    with locked(folder):
        running = asyncio.create_task(member.run())
        while await member.obstacles() == ["starting"]:
            await asyncio.sleep(0.01)
        assert await member.obstacles() == [f"waiting for another process to let go of {folder}"]
        await member.stop()
        assert await running is None
    assert not (folder / "state.db").exists()


async def test_a_shard_that_has_lost_its_lock_and_been_replaced_cannot_write(mosquitto, tmp_path):
    (tmp_path / "state").mkdir()
    server, (times, values) = mosquitto(), series(10)
    settings = config.load(Shards(tmp_path, server.url).write())
    layout, [orders] = prepare(settings, 1, None)
    layout.save(settings.state.directory)
    old, folder = Member(orders), settings.state.directory / orders.shard.folder
    running = asyncio.create_task(old.run())
    while await old.obstacles():
        await asyncio.sleep(0.02)
    with contextlib.closing(Store(folder)) as replacement, Client(server.port) as sender:
        sender.publish("in/a", *payloads(times, values))
        assert await running == f"another process has taken over {folder}"
        assert replacement.streams() == []
        assert not list(folder.glob("*-wal"))
    kept = asyncio.Queue()
    async with connect(settings.broker, kept.put_nowait, session=orders.shard.session):
        assert (await kept.get())[0].payload.decode() == payloads(times, values)[0]


@pytest.mark.parametrize(("kind", "mode"), [("nfs4", "truncate"), ("ext4", "wal")])
def test_a_database_on_network_storage_has_no_write_ahead_log(tmp_path, monkeypatch, kind, mode):
    (mounts := tmp_path / "mounts").write_text(f"a / xfs rw\nb {tmp_path}/a\\040b {kind} rw\n")
    monkeypatch.setattr(sharing, "_MOUNTS", mounts)
    with contextlib.closing(Store(tmp_path / "a b" / "state")) as store:
        assert store._writer.execute("PRAGMA journal_mode").fetchall() == [(mode,)]


@pytest.mark.parametrize(
    ("version", "allowed"), [("2.40.0", []), ("2.52.1", ["token"]), ("2.61.0", ["", "token"])]
)
def test_a_ray_without_authentication_must_be_asked_for(version, allowed, monkeypatch):
    monkeypatch.delenv("RAY_AUTH_MODE", raising=False)
    for mode in ("", "token", "disabled"):
        if mode:
            monkeypatch.setenv("RAY_AUTH_MODE", mode)
        refusal = pytest.raises(ValueError, match="run any code")
        with contextlib.nullcontext() if mode in (*allowed, "disabled") else refusal:
            require_authentication(version)


async def test_a_shard_refuses_other_code_and_other_storage(orders):
    assert "the code of a model" in await Member(orders._replace(code=["other"])).run()
    shutil.rmtree(orders.config.state.directory)
    assert "must be the same storage" in await Member(orders).run()
    assert not orders.config.state.directory.exists()


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [("--ray auto --shards 2", "pip install '.[ray]'"), ("--shards 2", "as in --ray auto")],
)
def test_shards_need_ray(flags, complaint, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    monkeypatch.setattr(logs, "configure", lambda *_: None)
    path = Shards(tmp_path, "mqtt://127.0.0.1:1").write()
    result = CliRunner().invoke(main, ["run", str(path), *flags.split()])
    assert result.exit_code
    assert complaint in result.output
    assert not (tmp_path / "state").exists()
