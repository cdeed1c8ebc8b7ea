"""Which changes to a config, or to the defaults, let a stored stream go on as it was."""

import contextlib
import sqlite3
from pathlib import Path

import pytest

from streamsmc.daemon.config import Config
from streamsmc.daemon.config.settings import validate
from streamsmc.daemon.journal import migrations
from streamsmc.daemon.journal.receipts import KEPT, Receipts
from streamsmc.daemon.journal.store import DATABASE, Changes, Saved, Store
from streamsmc.daemon.messages import IncomingMessage
from streamsmc.daemon.pipelines import kinds
from streamsmc.daemon.pipelines.recipes import Recipe
from streamsmc.daemon.pipelines.streams import Streams
from streamsmc.models import Level
from tests.daemon.harness import PIPELINE

LEVEL = {"subscribe": "in/+", "model": "level"}


def start(folder, **pipelines):
    """The streams that go on as they were. If there is none at all, each pipeline gets one."""
    streams = Streams(kinds.build(validate(Config, {"pipelines": pipelines})), 10)
    with contextlib.closing(Store(folder)) as store:
        resumed, changes = [stream for stream, _ in streams.resume(store)], Changes()
        for name in () if resumed else pipelines:
            streams.create((name, "in/a", "", ""), changes)
        store.commit(changes)
    return [stream for stream in resumed if not stream.eras]


def format_1(folder, script=""):
    with contextlib.closing(sqlite3.connect(folder / DATABASE)) as database:
        database.executescript(Path(__file__).with_name("state-1.sql").read_text() + script)


@pytest.mark.parametrize(
    ("change", "goes_on"),
    [
        ({"block": 1, "interval": 0.9, "particles": 1000, "lag": 10, "reorder": "0s"}, True),
        ({"params": {"noise": Level().noise}}, True),
        ({"missing": 0, "valid": [0, 9], "statistics": ["mean"], "publish": "b/{1}"}, True),
        ({"block": 2}, False),
        ({"interval": False}, False),
        ({"params": {"noise": 7.0}}, False),
        ({"value": "v"}, False),
        ({"every": 5}, False),
    ],
    ids=str,
)
def test_only_a_change_of_meaning_ends_an_era(tmp_path, change, goes_on):
    start(tmp_path, main=LEVEL)
    assert bool(start(tmp_path, main=LEVEL | change)) == goes_on


def test_a_stream_keeps_the_default_that_it_was_stored_under(tmp_path, monkeypatch):
    start(tmp_path, main=LEVEL)
    monkeypatch.setattr(Level, "default_particles", 77, raising=False)
    for keys in (LEVEL, LEVEL | {"particles": 1000}, LEVEL | {"particles": 77}):
        [stream] = start(tmp_path, main=keys)
        assert stream.processor.estimator().smoother._window.options.particles == 1000
    assert not start(tmp_path, main=LEVEL | {"particles": 78})


def test_a_setting_that_a_release_adds_is_no_bar_and_is_then_held_to():
    old, new = Recipe.of({}, {"lag": 10}), Recipe.of({"bound": 5}, {"lag": 10, "bound": None})
    assert new.former_defaults(old) == {}
    assert Recipe.of({"bound": 6}, {"bound": None}).former_defaults(old.completed(new)) is None


@pytest.mark.parametrize("written_out", [{}, {"block": 1, "tolerance": 1e-6}], ids=str)
def test_a_stream_of_format_1_is_known_by_its_old_fingerprint(tmp_path, written_out):
    format_1(tmp_path)
    keys = PIPELINE | {"method": "exact"}
    assert [stream.name for stream in start(tmp_path, main=keys | written_out)] == ["in/a"]
    assert start(tmp_path, main=keys | {"moves": 0})


def test_an_upgrade_that_fails_leaves_the_old_format_whole(tmp_path, monkeypatch):
    def failing(database):
        step(database)
        raise sqlite3.OperationalError("database or disk is full")

    format_1(tmp_path)
    create, step, *_ = migrations.STEPS
    with contextlib.closing(sqlite3.connect(tmp_path / DATABASE)) as database:
        before = list(database.iterdump())
        with monkeypatch.context() as patch, pytest.raises(OSError, match="disk is full"):
            patch.setattr(migrations, "STEPS", (create, failing))
            Store(tmp_path)
        assert (list(database.iterdump()), migrations.version_of(database)) == (before, 1)
    assert start(tmp_path, main=PIPELINE | {"method": "exact"})


def test_receipts_outlive_an_upgrade_and_a_restart_until_they_are_too_old(tmp_path):
    def message(packet, duplicate=True):
        return IncomingMessage("in/a", b"21.5", 0.0, packet, duplicate, False, None)

    (first := Receipts([])).is_redelivery(message(9999))
    [(_, receipt)] = first.take_unsaved()
    format_1(tmp_path, f"REPLACE INTO receipts VALUES (9999, 500, x'{receipt[2:].hex()}');")
    with contextlib.closing(Store(tmp_path)) as store:
        receipts = Receipts(store.stored_receipts())
        assert receipts.is_redelivery(message(9999))
        assert not any(receipts.is_redelivery(message(n)) for n in range(10_000, 9_999 + KEPT))
        store.commit(Changes(receipts=receipts.take_unsaved()))
        receipts = Receipts(store.stored_receipts())
    assert receipts.is_redelivery(message(9999)) and receipts.is_redelivery(message(10_000))
    assert not receipts.is_redelivery(message(10_000, duplicate=False))
    assert not receipts.is_redelivery(message(9999))


def test_a_device_class_sets_parameters_but_restarts_no_stream(tmp_path):
    def parameters(streams):
        models = [stream.processor.estimator().smoother.model for stream in streams]
        return [(model.minimum, model.maximum, model.counter) for model in models]

    plain = {"subscribe": "in/+"}
    [pipeline] = kinds.build(validate(Config, {"pipelines": {"a": plain}}))
    [old] = pipeline.format_1_recipes("")  # One fingerprint, whatever the class.
    rows = ", ".join(f"(NULL, '{name}', 'in/a', '', '', '{old}', 0)" for name in "abc")
    format_1(tmp_path, f"INSERT INTO streams VALUES {rows};")
    classes = {"a": plain | {"device_class": "humidity"}, "b": plain | {"device_class": "energy"}}
    classes["c"] = classes["b"] | {"device_class": "power"}
    wanted = [(0, 100, False), (None, None, True), (None, None, False)]
    assert parameters(start(tmp_path, **classes)) == wanted
    assert parameters(start(tmp_path, a=plain, b=plain, c=classes["a"])) == wanted

    overruled = classes["b"] | {"params": {"counter": False}}
    [pipeline] = kinds.build(validate(Config, {"pipelines": {"a": overruled}}))
    assert not pipeline.processor().estimator().smoother.model.counter


def test_the_journal_reads_the_same_before_and_after_its_recent_entries_settle(tmp_path):
    rows = [(at, 1, bytes(9999 if at == 2 else 9)) for at in (1, 2, 3, 4)]
    with contextlib.closing(Store(tmp_path)) as store:
        store.commit(Changes(streams=[Saved(1, "main", "in/a", "", "", "")]))
        for at, weight, entry in rows:
            store.commit(Changes(entries=[(1, at, 0, weight, entry), (2, at, 0, 1, b"")]))
        assert store.entries(1, 0, 3).fetchall() == rows[:3]
    with contextlib.closing(Store(tmp_path)) as store:
        assert [(saved.last, saved.backlog) for saved in store.streams()] == [(4, 4)]
        assert store.entries(1, 1, 4).fetchall() == rows[1:]
