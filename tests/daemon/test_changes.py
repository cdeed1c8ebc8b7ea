"""A change of the config costs no reading its estimate, and no index goes back."""

import contextlib
import json
import sqlite3
import sys
from pathlib import Path

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamsmc as smc
from streamsmc.daemon.config import Config
from streamsmc.daemon.config.settings import validate
from streamsmc.daemon.intake.decoder import Batch, Decoder
from streamsmc.daemon.journal.store import DATABASE, Changes, Store
from streamsmc.daemon.messages import IncomingMessage
from streamsmc.daemon.monitoring.metrics import Metrics
from streamsmc.daemon.pipelines import kinds
from streamsmc.daemon.scheduling.turns import Job, Runner, Turn
from tests.brokers import Client, wait_until
from tests.daemon.harness import PARAMS, PIPELINE, START, distinct, library, payloads, series
from tests.stored import directory
from tests.stored.files import read_sample

pytestmark = pytest.mark.filterwarnings("ignore::streamsmc.AccuracyWarning")

EXACT = PIPELINE | {"method": "exact"}
TIMES, VALUES = series(2000)
READINGS = payloads(TIMES, VALUES)


class Runs:
    """A daemon's stages by hand, so that a run can end at any point, as by a kill."""

    def __init__(self, folder, sent=0):
        self.folder, self.sent, self.messages = folder, sent, []
        self.stragglers_until = 0.0

    def run(self, count, turns=99, saves=True, feed=READINGS, **pipelines):
        """Journal more readings. Then give each stream some turns, which may be noted on disk."""
        config = validate(Config, {"pipelines": pipelines}, self.folder)
        built = kinds.build(config)
        with contextlib.closing(Store(self.folder)) as store:
            decoder = Decoder(config, built, store, Metrics(built))
            decoder.resume(store)
            decoder.receipts.stragglers_until = self.stragglers_until
            numbers = range(self.sent, self.sent + count)
            self.sent += count
            batch = Batch([message(feed[number], START + number) for number in numbers])
            decoder.decode(batch)
            store.commit(batch.changes)
            saved = {each.id: each for each in store.streams()}
            for stream in decoder.streams:
                self._work(store, stream, saved[stream.id], turns, saves)

    def _work(self, store, stream, saved, turns, saves):
        runner, done = Runner(), saved.published
        while done < saved.last and turns:
            job = Job(stream, runner, saved.last, 50, 120, None, done)
            (turn := Turn([job], 1000)).run(store)
            assert job.error is None
            self.messages += turn.outcome.messages
            done, turns = job.done, turns - job.caught_up
            if saves:
                snapshots = {stream.id: (done, job.snapshot)} if job.snapshot else {}
                store.commit(Changes(published={stream.id: done}, snapshots=snapshots))

    def on(self, topic):
        return [message.payload for message in self.messages if message.topic == topic]

    def found(self, topic="out/a/smoothed"):
        """The estimates, which must have come in order, with no gap, and alike if repeated."""
        order = list(dict.fromkeys(msgpack.unpackb(raw)["index"] for raw in self.on(topic)))
        assert order == list(range(order[0], order[0] + len(order)))
        return distinct(self.on(topic))


def message(payload, arrival):
    payload = payload if isinstance(payload, bytes) else payload.encode()
    return IncomingMessage("in/a", payload, arrival, 1, False, False, None)


def column(found, group="mean"):
    return np.array([each[group]["level"] for each in found.values()])


def exact(count, **options):
    return library(TIMES[:count], VALUES[:count], method="exact", **options)


@pytest.mark.parametrize("time", ["t", None])
@pytest.mark.parametrize("turns", [0, 3, 99])
def test_the_old_settings_finish_and_the_new_go_on_as_if_they_had_always_held(
    tmp_path, turns, time
):
    runs, params = Runs(tmp_path), {"drift": 0.1, "noise": 0.9}
    keys = {name: value for name, value in (EXACT | {"time": time}).items() if value}
    runs.run(400, turns, main=keys)
    runs.run(100, main=keys | {"lag": 7, "params": params})
    found, wanted = runs.found(), exact(500, lag=7, model=smc.models.Level(**params))
    assert [each["time"] for each in found.values()] == TIMES[:493].tolist()
    assert column(found)[:400].tolist() == exact(400, flush=True).mean[:, 0].tolist()
    np.testing.assert_allclose(column(found)[400:], wanted.mean[400:, 0], atol=1e-9)
    np.testing.assert_allclose(column(found, "std")[400:], wanted.std[400:, 0], atol=1e-9)
    assert list(runs.found("out/a/filtered")) == list(range(500))


_CHANGES = st.fixed_dictionaries(
    {},
    optional={
        "lag": st.sampled_from([0, 1, 9, "6s"]),
        "block": st.sampled_from([1, 5]),
        "params": st.just({"noise": 2.0}),
        "reorder": st.just(3),
        "value": st.just("t"),
    },
)
_RUNS = st.tuples(
    st.sampled_from("ab"), _CHANGES, st.integers(0, 300), st.integers(0, 8), st.booleans()
)


@settings(max_examples=25)
@given(st.lists(_RUNS, min_size=2, max_size=5))
def test_any_changes_and_kills_leave_every_reading_one_estimate(tmp_path_factory, history):
    runs = Runs(tmp_path_factory.mktemp("state"))
    runs.run(1, 0, a=EXACT)
    for name, change, count, turns, saves in history:
        runs.run(count, turns, saves, **{name: EXACT | change})
    runs.run(0, other=EXACT | {"subscribe": "elsewhere/+"})
    for kind in ("filtered", "smoothed"):
        found = runs.found(f"out/a/{kind}")
        assert [each["time"] for each in found.values()] == TIMES[: runs.sent].tolist()
        assert min(found) == 0


@pytest.mark.parametrize(
    "change", [{"subscribe": "in/b", "publish": "b"}, {"key": "k"}, {"fields": ["v"]}], ids=str
)
def test_a_stream_that_leaves_the_config_is_finished_and_may_come_back(tmp_path, change):
    runs, keys = Runs(tmp_path), EXACT | change
    keys.pop("value" if "fields" in change else "seed")
    runs.run(70, 1, main=EXACT)
    runs.run(0, 0, main=keys)
    runs.run(0, main=keys)
    assert column(runs.found()).tolist() == exact(70, flush=True).mean[:, 0].tolist()
    runs.run(30, main=EXACT)
    assert column(runs.found())[70:].tolist() == exact(100).mean[70:, 0].tolist()


def test_readings_that_wait_for_redeliveries_outlast_changes(tmp_path):
    runs, feed = Runs(tmp_path), READINGS[10:20] + READINGS[:10]
    runs.stragglers_until = START + 35
    runs.run(10, feed=feed, main=EXACT)
    runs.run(10, feed=feed, main=EXACT | {"lag": 2})
    runs.run(0, main=EXACT | {"lag": 3})
    assert not runs.messages
    runs.run(0, other=EXACT | {"subscribe": "elsewhere/+"})
    assert [each["time"] for each in runs.found().values()] == TIMES[:20].tolist()


def test_a_renamed_pipeline_keeps_its_streams_and_an_unrelated_one_does_not(tmp_path):
    runs = Runs(tmp_path)
    runs.run(20, old=PIPELINE)
    runs.run(20, new=PIPELINE)
    assert column(runs.found()).tolist() == library(TIMES[:40], VALUES[:40]).mean[:, 0].tolist()
    runs.run(20, clock=PIPELINE | {"value": "t", "publish": "clock"})
    assert (max(runs.found()), min(runs.found("clock/smoothed"))) == (39, 0)


def test_readings_of_another_quantity_are_not_carried_over(tmp_path):
    runs, feed = Runs(tmp_path), [json.dumps({"t": t, "v": 0, "w": 500}) for t in TIMES[:40]]
    runs.run(20, feed=feed, main=EXACT)
    runs.run(20, feed=feed, main=EXACT | {"value": "w"})
    np.testing.assert_allclose(column(runs.found()), [0] * 20 + [500] * 16, atol=0.01)


def test_the_index_goes_on_from_one_grid_to_another_and_to_none(tmp_path):
    runs = Runs(tmp_path)
    for change in ({}, {"every": 5}, {"every": 5, "lag": 2}, {"every": 10}, {}):
        runs.run(300, main=EXACT | change)
    wanted = [*range(300), *range(300, 900, 5), *range(900, 1200, 10), *range(1200, 1496)]
    assert [each["time"] - START for each in runs.found().values()] == wanted


def test_what_was_learnt_is_carried_over(tmp_path):
    runs, keys = Runs(tmp_path), PIPELINE | {"learn": True, "params": PARAMS | {"noise": 4.0}}

    def learnt():
        return msgpack.unpackb(runs.on("out/a/parameters")[-1])

    runs.run(1200, main=keys)
    before = learnt()["parameters"]["noise"]
    for _ in range(2):
        runs.run(1, main=keys | {"lag": 2})
    assert before < 1 and learnt()["parameters"]["noise"] == pytest.approx(before, rel=0.3)
    assert learnt()["index"] == 1201


@pytest.mark.parametrize("name", ["Mine", "Another"])
def test_a_model_whose_code_has_changed_or_gone_is_stood_in_for(tmp_path, monkeypatch, name):
    runs, module = Runs(tmp_path), type(sys)("changing")
    monkeypatch.setitem(sys.modules, "changing", module)
    module.Mine = smc.models.Level
    runs.run(450, 8, main=EXACT | {"model": "changing:Mine", "block": 3})
    del module.Mine
    setattr(module, name, type("Edited", (smc.models.Level,), {}))
    runs.run(50, main=EXACT | {"model": f"changing:{name}", "lag": 1})
    found = runs.found()
    assert list(found) == list(range(499))
    wanted = exact(450, block=3, flush=True).mean[:, 0]
    np.testing.assert_allclose(column(found)[:450], wanted, atol=1e-9)


def test_sound_goes_on_at_the_next_sample(tmp_path):
    runs, keys = Runs(tmp_path), {"subscribe": "in/a", "publish": "out", "audio": "denoise"}
    frames = [directory.frame(number) for number in range(40)]
    for seed in (1, 2):
        runs.run(20, feed=frames, main=keys | {"rate": 4000, "seed": seed})
    runs.run(0, other=EXACT | {"subscribe": "elsewhere/+"})
    found = distinct(runs.on("out/denoised"))
    ends = [index + len(frame["samples"]) // 2 for index, frame in found.items()]
    assert [*found, 1600] == [0, *ends]


@pytest.mark.parametrize(
    ("change", "with_snapshots", "first"),
    [
        ({"lag": 1}, False, 26),
        ({"params": PARAMS | {"noise": 0.7}}, False, 26),
        ({"lag": 1, "block": 2, "params": {}}, True, 26),
        ({"lag": 1, "block": 2, "params": {}}, False, 0),
    ],
    ids=str,
)
def test_the_config_may_change_with_the_upgrade_from_format_1(
    tmp_path, change, with_snapshots, first
):
    """The sample has 30 readings, of which the first 10 have left its journal."""
    script = Path(__file__).with_name("state-1.sql").read_text()
    with contextlib.closing(sqlite3.connect(tmp_path / DATABASE)) as database, database:
        database.executescript(script)
        if not with_snapshots:
            (whole := tmp_path / "whole").mkdir()
            Runs(whole).run(30, 0, feed=payloads(*series(40)), main=EXACT)
            database.execute("ATTACH ? AS whole", [str(whole / DATABASE)])
            database.execute("DELETE FROM snapshots")
            database.execute("REPLACE INTO journal SELECT * FROM whole.journal")
    runs, (times, values) = Runs(tmp_path, sent=30), series(40)
    runs.run(9, feed=payloads(times, values), main=EXACT | change)
    found = runs.found()
    assert list(found) == list(range(first, 39 - (EXACT | change)["lag"]))
    if first:
        wanted = library(times[:30], values[:30], flush=True, method="exact").mean[26:, 0]
        np.testing.assert_allclose(column(found)[:4], wanted)


def test_a_killed_daemon_of_release_1_is_upgraded_with_another_lag(mosquitto, tmp_path):
    directory.unpack(read_sample("killed-1"), tmp_path)
    server = mosquitto()
    daemon, names = directory.daemon_in(tmp_path, server.url), ["level", "exact", "sensor"]
    pipelines = daemon.config["pipelines"]
    daemon.config["pipelines"] = {f"new-{name}": pipelines[name] | {"lag": 0} for name in names}
    with Client(server.port, "out/#") as client, daemon:
        for name in names:
            count, topic = directory.stored_count(name), f"out/{name}/smoothed"
            client.publish(f"in/{name}", *directory.messages(name)[count:])
            last = count + directory.LATER - 1
            wait_until(lambda last=last, topic=topic: last in distinct(client.on(topic)))
            first = count - directory.UNPUBLISHED - directory.LAG
            found = distinct(client.on(topic))
            assert all(found[at]["time"] == START + at for at in range(first, last))
        assert "ERROR" not in daemon.log
