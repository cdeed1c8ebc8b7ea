"""`streamsmc state` and `state.forget_after`, on daemons that run and on their files."""

import contextlib
import json
import socket
import sqlite3
import stat
import time
import zipfile
from dataclasses import replace

import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import streamsmc as smc
from streamsmc.cli import main
from streamsmc.daemon.administration import backups
from streamsmc.daemon.config import Config
from streamsmc.daemon.config.settings import validate
from streamsmc.daemon.control.ageing import Hearing
from streamsmc.daemon.journal.records import Entry, Kind, seal
from streamsmc.daemon.journal.store import Changes, Saved, Store
from streamsmc.daemon.messages import IncomingMessage
from streamsmc.daemon.pipelines import kinds
from streamsmc.daemon.pipelines.base import Outcome, Stream, Task
from tests.brokers import Client, wait_until
from tests.daemon.cluster.harness import Shards
from tests.daemon.harness import (
    PIPELINE,
    ROOT,
    START,
    distinct,
    expect,
    library,
    payloads,
    series,
    toml,
)


def state(config, action, *arguments, fails=None):
    result = CliRunner().invoke(main, ["state", action, *map(str, [config, *arguments])])
    assert bool(result.exit_code) == bool(fails), (result.output, result.exception)
    assert not fails or fails in result.stderr
    return result.stdout


def listed(config, *arguments):
    rows = map(json.loads, state(config, "list", "--json", *arguments).splitlines())
    return {row["stream"]: row for row in rows}


@pytest.fixture
def stopped(tmp_path):
    """The config of a state with three streams, of which one is old and one has no pipeline."""
    streams = {1: ("main", "in/a", 0), 2: ("main", "in/b", 86_400), 3: ("gone", "x/c", 0)}
    changes = Changes()
    for number, (pipeline, topic, age) in streams.items():
        changes.streams.append(Saved(number, pipeline, topic, "", "", "f"))
        changes.entries.append((number, 1, 0, 1, seal(Entry(0, time.time() - age))))
    with contextlib.closing(Store(tmp_path / "state")) as store:
        store.commit(changes)
    (path := tmp_path / "c.toml").write_text(toml({"pipelines": {"main": PIPELINE}}))
    return path


def test_streams_are_shown_forgotten_and_reset_running_or_stopped(broker, client, daemons):
    folder = "deep/" * 25  # More than a socket's address holds.
    daemon = daemons(broker.url, state={"directory": folder}, limits={"streams": 2}).start()
    config, (times, values) = daemon.write(), series(30)
    for name in "ab":
        client.publish(f"in/{name}", *payloads(times, values)[:20])
        client.wait(f"out/{name}/smoothed", 16)
    assert stat.S_IMODE((daemon.folder / folder / "control").stat().st_mode) == 0o600
    wait_until(lambda: [row["backlog"] for row in listed(config).values()] == [0, 0])
    assert time.time() - 600 < listed(config)["in/a"]["heard"] < time.time()
    shown = json.loads(state(config, "show", "in/a"))
    flushed = library(times[:20], values[:20], flush=True)
    assert (shown["publish"], shown["pending"], shown["settings"]["lag"]) == ("out/a", 4, 4)
    assert shown["estimate"]["index"] == 19
    assert shown["estimate"]["mean"]["level"] == pytest.approx(flushed.mean[-1, 0])

    assert state(config, "forget", "in/a") == "forgot 1 stream\n"
    expect(client, "out/a/smoothed", flushed)
    assert list(listed(config)) == ["in/b"]
    daemon.kill()
    assert list(listed(config)) == ["in/b"]
    assert json.loads(state(config, "show", "in/b"))["estimate"] == shown["estimate"]
    assert state(config, "reset", "in/b") == "reset 1 stream\n"
    daemon.start()
    client.publish("in/c", *payloads(times, values)[:20])
    client.wait("out/c/smoothed", 16)
    assert state(config, "reset", "in/c") == "reset 1 stream\n"
    afresh = library(times, values + 100)
    wanted = smc.Estimates.concatenate([flushed, replace(afresh, index=afresh.index + 20)])
    for name in "bc":
        client.publish(f"in/{name}", *payloads(times, values + 100))
        expect(client, f"out/{name}/smoothed", wanted)


@pytest.mark.parametrize("keys", [{}, {"every": "2s"}, {"predict": 1, "reorder": 3}])
def test_a_reset_leaves_no_gap_wherever_snapshots_fall(keys):
    [pipeline] = kinds.build(validate(Config, {"pipelines": {"main": PIPELINE | keys}}))
    processor, stream = pipeline.processor(), Stream(1, "in/a", "out/a", pipeline.processor())
    arrivals = [IncomingMessage("", p.encode(), START, 0, 0, 0, None) for p in payloads(*series(9))]
    entries = [pipeline.read(message)[0][2][0] for message in arrivals]
    entries = [*entries, Entry(Kind.RESET, START)] * 2
    outputs = set()
    for cut in range(1, len(entries)):
        outcome, first, second = Outcome(), processor.estimator(), processor.estimator()
        processor.run([Task(stream, first, entries[:cut])], outcome)
        second.restore(first.snapshot())
        processor.run([Task(stream, second, entries[cut:])], outcome)
        assert not (outcome.broken or outcome.failures)
        outputs.add(tuple(m.payload for m in outcome.messages if m.topic == "out/a/smoothed"))
    [found] = [distinct(output) for output in outputs]
    assert list(found) == [*range(10 if "every" in keys else 18)]
    assert found[0]["mean"] == found[len(found) // 2]["mean"]


def test_forgetting_under_load_harms_no_other_stream(broker, client, daemons):
    daemon = daemons(broker.url, state={"snapshot_every": 20}).start()
    times, values = series(1200)
    sent = payloads(times, values)
    with socket.socket(socket.AF_UNIX) as stranger:
        stranger.connect(str(daemon.folder / "state" / "control"))
        stranger.sendall(b"no request\n")
        assert "error" in json.loads(stranger.makefile().readline())
    for start in range(0, len(sent), 100):
        for payload in sent[start : start + 100]:
            for name in "ab":
                client.paho.publish(f"in/{name}", payload, 1)
        wait_until(lambda: "in/a" in listed(daemon.write()))
        state(daemon.write(), "forget", "in/a")
    expect(client, "out/b/smoothed", library(times, values))
    daemon.reach(0, "queue_depth")
    state(daemon.write(), "backup", file := daemon.folder / "backup.zip")
    state(daemon.write(), "forget", "in/b")
    daemon.kill()
    assert "ERROR" not in daemon.log
    with contextlib.closing(sqlite3.connect(daemon.database)) as database:
        known = {n for (n,) in database.execute("SELECT id FROM streams WHERE topic IS NOT NULL")}
        held = "SELECT stream FROM journal UNION SELECT stream FROM snapshots"
        assert {n for (n,) in database.execute(f"{held} UNION SELECT id FROM streams")} == known
    state(daemon.write(), "restore", file)
    assert json.loads(state(daemon.write(), "show", "in/b"))["stream"] == "in/b"


def test_a_backup_of_running_shards_restores_over_what_a_kill_left(mosquitto, tmp_path):
    server, file, (times, values) = mosquitto(), tmp_path / "backup.zip", series(30)
    with Shards(tmp_path, server.url) as daemon, Client(server.port, "out/#") as client:
        config = daemon.start(2).write()
        for name in "abcd":
            client.publish(f"in/{name}", *payloads(times, values)[:20])
            client.wait(f"out/{name}/smoothed", 16)
        assert state(config, "backup", file) == f"{file} holds 4 streams\n"
        assert stat.S_IMODE(file.stat().st_mode) == 0o600
        state(config, "restore", file, fails="stop it before a restore")
        assert state(config, "forget", "in/+") == "forgot 4 streams\n"
        daemon.kill()

        assert not listed(config)
        assert state(config, "restore", file).startswith("restored 4 streams; the old state is in")
        daemon.start(2)
        client.messages.clear()
        for name in "abcd":
            client.publish(f"in/{name}", *payloads(times, values)[20:])
        wanted = library(times, values).mean[-1, 0]
        for name in "abcd":
            wait_until(lambda n=name: len(set(client.on(f"out/{n}/smoothed"))) >= 10)
            wait_until(lambda n=name: last(client.on(f"out/{n}/smoothed")) == (25, wanted))
        assert not list((tmp_path / "state").glob("backup-*"))


def last(raw):
    [*_, (index, message)] = distinct(raw).items()
    return index, message["mean"]["level"]


def test_silent_streams_make_room_once_their_estimates_are_out(broker, client, daemons):
    tables = {"state": {"forget_after": 2}, "limits": {"streams": 2}}
    daemon = daemons(broker.url, {"timeout": "never", "time": None}, **tables).start()
    client.publish("in/dead", *['{"v": 1}'] * 6)
    client.wait("out/dead/smoothed", 2)

    def is_forgotten():
        client.publish("in/live", '{"v": 1}')
        return "in/dead" not in listed(daemon.write())

    wait_until(is_forgotten)
    assert list(distinct(client.wait("out/dead/smoothed", 6))) == [*range(6)]
    client.publish("in/new", '{"v": 1}')
    client.wait("out/new/filtered")
    assert daemon.metric("rejections_total") == 0
    daemon.stop()
    assert not any(path.read_bytes() for path in daemon.folder.glob("state/state.db-wal"))


@given(st.lists(st.sampled_from([10, 10, 10, 10, 5000]), max_size=60))
def test_only_time_spent_listening_ages_a_stream(gaps):
    stored, now, listened = None, 0, {0: 0}
    for gap in [0, *gaps]:
        listened[now + gap] = listened[now] + (gap if gap == 10 else 0)
        hearing, now = Hearing(100, stored), now + gap
        hearing.add(now)
        cutoff, stored = hearing.cutoff(), str(hearing)
        assert listened[now] < 100 if cutoff is None else listened[now] - listened[cutoff] == 100


def test_streams_are_chosen_by_name_pipeline_age_or_disuse(stopped):
    for arguments, names in (
        ([], "in/a in/b x/c"),
        (["in/a", "x/#"], "in/a x/c"),
        (["--pipeline", "main"], "in/a in/b"),
        (["--silent-for", "12h"], "in/b"),
        (["--unused"], "x/c"),
        (["x/c", "--pipeline", "main"], ""),
    ):
        assert list(listed(stopped, *arguments)) == names.split()
    assert state(stopped, "list").splitlines()[3].split()[:3] == ["x/c", "gone", "(unused)"]
    state(stopped, "forget", fails="say which streams")
    state(stopped, "forget", "in/z", fails="no stream matches")
    state(stopped, "forget", "--silent-for", "soon", fails="not a duration")
    assert state(stopped, "forget", "--unused") == "forgot 1 stream\n"
    assert list(listed(stopped)) == ["in/a", "in/b"]


def test_a_bad_backup_changes_nothing(stopped, tmp_path):
    state(stopped, "backup", tmp_path / "state" / "b", fails="inside the state directory")
    state(stopped, "backup", good := tmp_path / "good")
    with zipfile.ZipFile(tmp_path / "other", "w") as other:
        other.writestr("../state.db", "text")
    with contextlib.closing(sqlite3.connect(tmp_path / "newer")) as newer:
        newer.execute("PRAGMA user_version = 99")
    (tmp_path / "short").write_bytes(good.read_bytes()[:-30])
    (tmp_path / "flipped").write_bytes(good.read_bytes()[:200] + b"wrong" + good.read_bytes()[205:])
    for name in ("other", "newer", "short", "flipped", "c.toml"):
        state(stopped, "restore", tmp_path / name, fails="nothing is changed")
    assert len(listed(stopped)) == 3
    assert not list((tmp_path / "state").glob("re*"))


def test_a_restore_that_is_cut_short_must_be_run_again(stopped, tmp_path, monkeypatch):
    def cut(directory):
        move_aside(directory)
        raise OSError("the power failed")

    state(stopped, "backup", file := tmp_path / "b")
    move_aside = backups._move_aside
    with monkeypatch.context() as patch:
        patch.setattr(backups, "_move_aside", cut)
        state(stopped, "restore", file, fails="the power failed")
    state(stopped, "list", fails="cut short")
    assert state(stopped, "restore", file) == "restored 3 streams\n"
    assert len(listed(stopped)) == 3


def test_the_last_releases_state_is_listed_and_backed_up_as_it_is(tmp_path):
    (tmp_path / "state").mkdir()
    config = tmp_path / "c.toml"
    config.write_text(toml({"pipelines": {"main": PIPELINE | {"method": "exact"}}}))
    with contextlib.closing(sqlite3.connect(tmp_path / "old.db")) as database:
        database.executescript((ROOT / "tests/daemon/state-1.sql").read_text())
    state(config, "restore", tmp_path / "old.db")
    before = (tmp_path / "state" / "state.db").read_bytes()
    assert all(row["heard"] for row in listed(config).values())
    assert json.loads(state(config, "show", "#"))["estimate"]["index"] == 29
    state(config, "backup", tmp_path / "b")
    assert (tmp_path / "state" / "state.db").read_bytes() == before
