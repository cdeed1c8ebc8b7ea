"""Which messages feed which stream: several topics in one, and one unit to each."""

import contextlib
import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import streamsmc as smc
from streamsmc.daemon.cluster.layout import Layout
from streamsmc.daemon.config import Config
from streamsmc.daemon.config.settings import validate
from streamsmc.daemon.intake.decoder import Batch, Decoder
from streamsmc.daemon.journal.records import Entry, Kind
from streamsmc.daemon.journal.store import Store
from streamsmc.daemon.messages import IncomingMessage
from streamsmc.daemon.monitoring.metrics import Metrics
from streamsmc.daemon.pipelines import kinds
from streamsmc.daemon.pipelines.base import Tally
from streamsmc.daemon.pipelines.readings.estimator import Ordered
from streamsmc.daemon.pipelines.readings.joining import Join, JoiningOrderer
from tests.daemon.harness import PIPELINE, START, applied, expect

NAN = math.nan


@smc.model
class Cart:
    """Its wheel tells its speed, and two receivers its place."""

    input_names = ("speed",)

    def initial(self):
        return smc.Normal(0.0, 10.0)

    def transition(self, x, step):
        return smc.Normal(x + step.inputs[0] * step.dt, 0.1)

    def observation(self, x, step):
        return smc.Normal(x, 3.0), smc.Normal(x, 1.0)


CART = {"subscribe": "in/+/gps", "publish": "out/{1}", "value": "x", "time": "t", "lag": 4}
CART |= {"model": f"{__name__}:Cart", "method": "exact"}
CART["sources"] = {
    "beacon": {"subscribe": "beacons/+", "value": "place.x"},
    "wheel": {"subscribe": "in/+/wheel", "inputs": {"speed": "value"}},
}


def config_of(keys):
    return validate(Config, {"pipelines": {"main": keys}})


def entries_of(pipeline, *messages, retained=False):
    """Each message is a topic, a payload and the seconds after START at which it arrives."""
    return [
        entry
        for topic, payload, delay in messages
        for route in pipeline.routes(topic)
        for _, _, entries in route.read(
            IncomingMessage(
                topic, json.dumps(payload).encode(), START + delay, 0, 0, retained, None
            )
        )
        for entry in entries
    ]


def steps_of(pipeline, entries):
    """Seconds after START, then the reading and the inputs; and what was skipped."""
    estimator, ordered, tally = pipeline.processor().estimator(), Ordered(), Tally()
    for entry in [*entries, Entry(Kind.FLUSH, START + 100)]:
        estimator.order(entry, ordered, tally)
    rows = np.frombuffer(b"".join(ordered.rows)).reshape(len(ordered.times), -1)
    return np.column_stack([np.array(ordered.times) - START, rows]), tally


def test_three_topics_give_the_librarys_estimates_through_kills(broker, client, daemons):
    rng, count = np.random.default_rng(1), 240
    times, speeds = START + 100.0 * np.arange(count), np.repeat(rng.normal(0, 0.001, count // 2), 2)
    readings = (100 * speeds).cumsum()[:, None] + rng.normal(0, [3, 1], (count, 2))
    readings[np.arange(count) % 10 != 3, 0] = readings[np.arange(count) % 3 != 0, 1] = NAN
    sent = []  # With the time that each takes on its way, which is under `reorder`.
    for step, (t, (gps, beacon), speed) in enumerate(zip(times, readings, speeds, strict=True)):
        if step % 10 == 3:
            sent.append((t + 450, "in/{}/gps", {"t": t, "x": gps}))
        if step % 3 == 0:
            sent.append((t + rng.uniform(0, 400), "beacons/{}", {"t": t, "place": {"x": beacon}}))
        if step % 2 == 0:
            sent.append((t, "in/{}/wheel", {"t": t, "value": speed}))
    sent.sort(key=lambda each: each[0])
    kept = (np.arange(count) % 2 == 0) | ~np.isnan(readings).all(axis=1)
    kept &= times <= max(payload["t"] for _, _, payload in sent) - 600
    smoother = smc.Smoother(Cart(), lag=4, method="exact")
    wanted = smoother.extend(readings[kept], times[kept], speeds[kept])

    pipelines = {"main": CART | {"reorder": 600}}
    daemon = daemons(broker.url, pipelines=pipelines, state={"snapshot_every": 30}).start()
    for place, (_, topic, payload) in enumerate(sent):
        for name in "ab":
            client.publish(topic.format(name), json.dumps(payload))
        if place in (60, 150):
            daemon.kill()
        elif place in (80, 151):
            daemon.start()
    for name in "ab":
        expect(client, f"out/{name}/smoothed", wanted)
    assert daemon.metric("rejections_total") == 0


def test_two_thermometers_that_agree_both_count_and_a_repeat_does_not():
    [room] = kinds.build(
        config_of(PIPELINE | {"sources": {"b": {"subscribe": "b/+", "value": "v"}}})
    )
    first, second = ({"t": START + t, "v": 20} for t in (0, 1))
    sent = [("in/x", second, 1), ("b/x", first, 1), ("b/x", second, 1), ("b/x", second, 1)]
    steps, tally = steps_of(room, entries_of(room, *sent))
    assert_array_equal(steps, [[0, 20], [1, 20], [1, 20]])
    assert tally.skipped == {"repeat": 1}
    assert [route.topic for route in room.routes("b/x")] == ["in/x"]


def test_steps_wait_for_an_input_which_a_retained_message_can_give():
    [cart] = kinds.build(config_of(CART))
    sent = entries_of(
        cart, ("in/a/gps", {"x": 5}, 0), ("in/a/wheel", 2, 1), ("in/a/gps", {"x": 6}, 2)
    )
    steps, tally = steps_of(cart, sent)
    assert_array_equal(steps, [[1, NAN, NAN, 2], [2, 6, NAN, 2]])
    assert tally.skipped == {"input": 1}
    retained = entries_of(cart, ("in/a/wheel", 7, 0), retained=True)
    assert_array_equal(steps_of(cart, retained + sent)[0][0], [0, 5, NAN, 7])


def test_a_topic_that_lags_is_late_and_moves_no_clock():
    [cart] = kinds.build(config_of(CART))
    sent = [("in/a/wheel", {"t": START + t - 30, "value": 1}, t) for t in range(40)]
    sent += [("in/a/gps", {"t": START + t, "x": 0}, t + 0.5) for t in (10, 20, 39)]
    steps, tally = steps_of(cart, entries_of(cart, *sorted(sent, key=lambda each: each[2])))
    assert (tally.clock_steps, tally.skipped["late"]) == (0, 26)
    assert steps[-3:, 0].tolist() == [10, 20, 39]


def test_a_change_of_lag_or_of_sources_keeps_the_index():
    keys = CART, CART | {"lag": 2}, CART | {"sources": dict(reversed(CART["sources"].items()))}
    keys += (CART | {"sources": {}, "value": ["x", "y"], "inputs": {"speed": "v"}},) * 2
    former, found = None, []
    for turn, each in enumerate((*keys, CART)):
        [cart], t = kinds.build(config_of(each)), 10 * turn
        estimator = cart.processor().estimator()
        if former:
            estimator.succeed(former, turn != 2)
        sent = [("in/a/wheel", 1, t)] * (turn != 1) + [("in/a/gps", {"x": t, "v": 1}, t + 1)]
        entries = [*entries_of(cart, *sent), Entry(Kind.FINISH, START + t + 2)]
        found += applied(former := estimator, entries).smoothed
    found = smc.Estimates.concatenate(found)
    assert found.index.tolist() == [*range(9)] and np.isfinite(found.mean).all()


@settings(max_examples=50)
@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 2)), unique=True), st.integers(0, 30))
def test_the_steps_depend_on_neither_the_order_of_arrival_nor_a_snapshot(messages, cut):
    def steps(messages, cut):
        orderer, parts = JoiningOrderer(Join(2, (True,), False), 10), []
        for place, (time, source) in enumerate(messages):
            if place == cut:
                state, orderer = orderer.snapshot(), JoiningOrderer(Join(2, (True,), False), 10)
                orderer.restore(state)
            row = [time if source == column else NAN for column in range(3)]
            parts.append(orderer.add(np.array([time + 0.0]), np.array([[*row, source]]), arrival=0))
        return np.concatenate([part.rows for part in (*parts, orderer.expire(math.inf))])

    wanted = [
        [t if (t, source) in messages else NAN for source in (0, 1)]
        + [max((u for u, source in messages if source == 2 and u <= t), default=NAN)]
        for t in sorted({t for t, _ in messages})
    ]
    assert_array_equal(steps(messages, cut), np.reshape(wanted, (-1, 3)))


@pytest.mark.parametrize(
    ("source", "error"),
    [
        ({"subscribe": "outside"}, "must have the wildcards of 'in/\\+/gps'"),
        ({"subscribe": "b/+", "value": ["x", "y", "z"]}, "give 1 \\+ 1 \\+ 3 numbers"),
        ({"subscribe": "b/+", "inputs": {"sped": "v"}}, "sources.b.inputs.sped is not an input"),
        ({"subscribe": "b/+", "key": "id"}, "needs one too"),
        ({"subscribe": "b/+", "vlue": "x"}, "sources.b.vlue is not a key; did you mean value"),
    ],
)
def test_a_source_that_does_not_fit_is_refused(source, error):
    with pytest.raises(ValueError, match=error):
        kinds.build(config_of(CART | {"sources": CART["sources"] | {"b": source}}))


def test_sources_are_not_parted_among_shards(tmp_path):
    config, taken = config_of(CART), []
    pipelines, topics = kinds.build(config), ("in/{}/gps", "beacons/{}", "in/{}/wheel")
    payload = json.dumps({"x": 1, "place": {"x": 1}, "value": 1}).encode()
    sent = [topic.format(name) for name in "abcdef" for topic in topics]
    for shard in Layout().successor(config, 2, "hash").shards:
        batch = Batch([IncomingMessage(t, payload, START, 0, False, False, None) for t in sent])
        with contextlib.closing(Store(tmp_path / shard.folder)) as store:
            Decoder(config, pipelines, store, Metrics(pipelines), shard.takes).decode(batch)
        taken.append([added.weight for added in batch.added.values()])
    assert all(taken) and taken[0] + taken[1] == [3] * 6
    with pytest.raises(ValueError, match="use --split hash"):
        Layout().successor(config_of(CART), 2, "filter")


def test_a_senml_stream_keeps_to_its_first_unit_through_a_restart(tmp_path, caplog):
    config = config_of({"subscribe": "in", "format": "senml", "value": "air", "model": "level"})
    pipelines, taken = kinds.build(config), []
    for unit in ("Cel", "K", "Cel", ""):
        payload = json.dumps([{"n": "air", "u": unit, "v": 1}]).encode()
        batch = Batch([IncomingMessage("in", payload, START, 0, False, False, None)])
        with contextlib.closing(Store(tmp_path)) as store:
            decoder = Decoder(config, pipelines, store, Metrics(pipelines))
            decoder.resume(store)
            decoder.decode(batch)
            store.commit(batch.changes)
        taken.append(len(batch.added))
    assert taken == [1, 0, 1, 1]
    assert "is in 'Cel', and this reading in 'K'" in caplog.text
