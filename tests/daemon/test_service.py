"""The daemon's main job, from socket to socket."""

import csv
import json
import time
from datetime import UTC, datetime, timedelta

import msgpack
import numpy as np

import streamsmc as smc
from tests.brokers import Client, listening, wait_until
from tests.daemon.harness import (
    OPTIONS,
    PARAMS,
    START,
    command,
    distinct,
    expect,
    library,
    payloads,
    series,
)
from tests.ports import free_port


def kalman_fixed_lag(times, values, lag, drift, noise, prior_std):
    """Mean and std of each state given `lag` more readings: Kalman, then Rauch-Tung-Striebel."""
    count = len(values)
    mean, variance, ahead = np.empty((3, count))
    m, p = 0.0, prior_std**2
    for t in range(count):
        ahead[t] = p = p + drift**2 * (times[t] - times[max(t - 1, 0)])
        m, p = m + p / (p + noise**2) * (values[t] - m), p * noise**2 / (p + noise**2)
        mean[t], variance[t] = m, p
    m, p = mean[lag:], variance[lag:]
    for back in reversed(range(lag)):
        t = np.arange(count - lag) + back
        gain = variance[t] / ahead[t + 1]
        m, p = mean[t] + gain * (m - mean[t]), variance[t] + gain**2 * (p - ahead[t + 1])
    return m, np.sqrt(p)


def test_a_real_recording_matches_the_exact_smoother(data, mosquitto, daemons):
    path = data / "sensors" / "nab_ambient_temperature.csv"
    with path.open() as file:
        rows = list(csv.reader(file))[1:]
    times = np.array([datetime.fromisoformat(t).replace(tzinfo=UTC).timestamp() for t, _ in rows])
    values = np.array([float(v) for _, v in rows])
    lag, particles, params = 10, 1000, {"drift": 0.0125, "noise": 0.6}
    mean, std = kalman_fixed_lag(times, values, lag, **params, prior_std=1e6)

    server = mosquitto()
    keys = {"value": "value", "time": "time", "params": params, "lag": lag, "particles": particles}
    daemons(server.url, keys | {"method": "backward"}).start()
    with Client(server.port, "out/+/smoothed") as client:
        feed = command(
            "feed", path, "--topic", "in/office", "--broker", server.url, "--max-rate", "0"
        )
        assert feed.wait() == 0, feed.stdout.read()
        found = distinct(client.wait("out/office/smoothed", len(mean)))

    assert list(found) == list(range(len(mean)))
    assert [m["time"] for m in found.values()] == times[:-lag].tolist()
    errors = (np.array([m["mean"]["level"] for m in found.values()]) - mean) / std
    ratios = np.array([m["std"]["level"] for m in found.values()]) / std
    # Independent draws would err by 1 / sqrt(particles); resampling costs a small multiple of it.
    assert np.median(np.abs(errors)) < 2 / np.sqrt(particles)
    assert np.sqrt(np.mean(errors**2)) < 4 / np.sqrt(particles)
    assert abs(errors.mean()) < 5 * errors.std() * np.sqrt(lag / len(errors))
    assert abs(ratios.mean() - 1) < 0.02


def test_each_topic_is_a_stream_and_a_bad_message_stops_none(broker, client, daemons):
    daemon = daemons(broker.url, {"export": ["in/a"]}, topics={"dead_letter": "out/dead"}).start()
    first, second = series(40, 1), series(40, 2)
    client.publish("in/a", *payloads(*first)[:20], b"{oops", b'{"v": "warm"}', b'{"other": 1}')
    client.publish("in/b", *[msgpack.packb({"t": t, "v": v}) for t, v in zip(*second, strict=True)])
    client.publish("in/a", *payloads(*first)[20:])

    expect(client, "out/a/smoothed", library(*first))
    expect(client, "out/b/smoothed", library(*second))
    smoother = smc.Smoother(smc.models.Level(**PARAMS), **OPTIONS)
    expect(client, "out/a/filtered", filtered := smoother.advance(first[1], first[0])[0])
    assert distinct(client.on("out/b/smoothed"))[0]["stream"] == "in/b"

    dead = [json.loads(payload) for payload in client.wait("out/dead", 2)]
    assert [(d["topic"], d["reason"], d["payload"]) for d in dead] == [
        ("in/a", "syntax", "{oops"),
        ("in/a", "value", '{"v": "warm"}'),
    ]
    assert daemon.metric("rejections_total") == 2
    assert daemon.metric("ignored_messages_total", reason="no_reading") == 1
    assert daemon.metric("readings_total") == 80
    assert daemon.metric("estimates_total", kind="smoothed") == 72
    assert daemon.metric("streams", state="active") == 2
    assert daemon.metric("estimate", kind="filtered") == filtered.mean[-1, 0]
    assert -2 < daemon.metric("log_likelihood") < 0
    assert daemon.get("/healthz") == (200, "ok\n")
    daemon.stop()
    assert "main rejected a message on 'in/a'" in daemon.log


def test_batches_come_and_go_as_columns(broker, client, daemons):
    keys = {"layout": "columns", "encoding": "json", "block": 50, "predict": 3, "filtered": False}
    daemons(broker.url, keys).start()
    times, values = series(704)
    client.publish("in/a", json.dumps({"t": times[::-1].tolist(), "v": values[::-1].tolist()}))

    def received(kind):
        return [json.loads(payload) for payload in client.on(f"out/a/{kind}")]

    wait_until(lambda: any(m["index"] == [704, 705, 706] for m in received("predicted")))
    means = [mean for message in received("smoothed") for mean in message["mean"]["level"]]
    assert means == library(times, values, block=50).mean[:, 0].tolist()
    assert received("predicted")[-1]["time"] == [START + 704, START + 705, START + 706]
    assert not received("filtered")


def test_each_field_has_its_own_parameters_codes_and_announcement(broker, daemons):
    air = {"path": "v", "params": {"noise": 2.0}, "missing": [-127], "unit": "°C"}
    fields = {"air": air | {"device_class": "temperature"}, "w": {"valid": [-50, 50]}}
    keys = {"value": None, "fields": fields, "missing": 85, "discovery": True}
    times, values = series(30)
    sent = np.array([values, values])
    sent[:, [5, 9, 13]] = -127, 85, 51
    with Client(broker.port, "out/#", "homeassistant/#") as client:
        daemons(broker.url, keys).start()
        rows = zip(times, *sent, strict=True)
        client.publish("in/a", *(json.dumps({"t": t, "v": v, "w": w}) for t, v, w in rows))
        sent[0, 5] = sent[1, [5, 9, 13]] = np.nan
        noisier = smc.models.Level(**PARAMS | {"noise": 2.0})
        expect(client, "out/a/air/smoothed", library(times, sent[0], model=noisier))
        expect(client, "out/a/w/smoothed", library(times, sent[1]))
    found = [json.loads(p) for topic, p in client.messages if topic.startswith("homeassistant/")]
    told = {f["state_topic"]: (f.get("unit_of_measurement"), f.get("device_class")) for f in found}
    assert told == {"out/a/air/smoothed": ("°C", "temperature"), "out/a/w/smoothed": (None, None)}


def test_estimates_come_on_a_grid_with_the_chosen_statistics(broker, client, daemons):
    daemons(broker.url, {"every": "5s", "statistics": ["mean"], "components": ["level"]}).start()
    client.publish("in/a", *payloads(*series(40)))
    wanted = library(*series(40), every="5s")
    found = distinct(client.wait("out/a/smoothed", len(wanted))).values()
    assert [m["time"] for m in found] == [START + 5 * step for step in range(8)]
    assert [m["mean"]["level"] for m in found] == wanted.mean[:, 0].tolist()
    assert {tuple(m) for m in found} == {("version", "stream", "index", "time", "mean")}


def test_unreliable_estimates_are_marked_logged_and_counted(broker, client, daemons):
    daemon = daemons(broker.url).start()
    times, values = series(80)
    values[40:] += np.resize([8, -8], 40)  # Sixteen times the noise that the model allows for.
    client.publish("in/a", *payloads(times, values))
    expect(client, "out/a/smoothed", wanted := library(times, values))
    marks = [m.get("reliable", True) for m in distinct(client.on("out/a/smoothed")).values()]
    assert marks == wanted.reliable.tolist()
    assert all(marks[:30]) and not any(marks[-20:])
    daemon.reach(marks.count(False), "unreliable_estimates_total", kind="smoothed")
    daemon.stop()
    [line] = [line for line in daemon.lines if "is not reliable" in line]
    assert "WARNING 'in/a': filtered estimate 4" in line


def test_sensor_marks_a_spike_heeds_a_device_class_and_believes_a_held_value(broker, daemons):
    fields = {"power": {"device_class": "power"}, "damp": {"device_class": "humidity"}}
    keys = {"subscribe": "in/+", "publish": "out", "time": "t", "fields": fields, "timeout": 3}
    rng, times = np.random.default_rng(0), START + 0.1 * np.arange(80)
    power, damp = rng.normal(1500, 5, 80), np.minimum(rng.normal(99.5, 1, 80), 100)
    power[[50, -1]] = 9000, 0
    with Client(broker.port, "out/#") as client:
        daemons(broker.url, pipelines={"main": keys}).start()
        rows = zip(times, power, damp, strict=True)
        client.publish("in/a", *(json.dumps({"t": t, "power": p, "damp": d}) for t, p, d in rows))
        found = {n: distinct(client.wait(f"out/{n}/smoothed", 80)).values() for n in fields}
    assert [m["index"] for m in found["power"] if m.get("erased")] == [50]
    assert abs(list(found["power"])[-1]["mean"]["level"]) < 50
    assert max(m["upper"]["level"] for m in found["damp"]) <= 100


def test_a_pipeline_that_learns_publishes_its_parameters(broker, client, daemons):
    daemons(broker.url, {"learn": True, "encoding": "json"}).start()
    times, values = series(200)
    smoother = smc.Smoother(smc.models.Level(**PARAMS), **OPTIONS, learn=True)
    client.publish("in/a", *payloads(times, values))
    expect(client, "out/a/smoothed", smoother.extend(values, times))

    def latest():
        return json.loads(client.wait("out/a/parameters")[-1])

    wait_until(lambda: latest()["parameters"]["noise"] == smoother.model.noise)
    assert smoother.model.noise != PARAMS["noise"]
    assert latest()["time"] == START + latest()["index"]


def test_order_is_restored_and_a_quiet_stream_is_flushed(broker, client, daemons):
    daemon = daemons(broker.url, {"reorder": "3s", "timeout": 1, "lag": "5s"}).start()
    times, values = series(30)
    order = [*range(10), 11, 10, 10, *range(12, 30)]
    shuffled = payloads(times[order], values[order])
    shuffled.insert(20, json.dumps({"t": 4_070_908_800, "v": 5}))
    client.publish("in/a", f"[{','.join(shuffled)}]")
    expect(client, "out/a/smoothed", library(times, values, True, lag=timedelta(seconds=5)))
    assert daemon.metric("rejections_total", reason="repeat") == 1


def test_held_readings_are_released_when_their_window_has_passed(broker, client, daemons):
    daemons(broker.url, {"reorder": 2, "lag": 0}).start()
    times, values = series(2)
    client.publish("in/a", *payloads(times, values))
    expect(client, "out/a/smoothed", library(times, values, lag=0))


def test_subscribed_to_everything_it_ignores_its_own_output_and_old_news(broker, daemons):
    everything = {"subscribe": "#", "publish": "{topic}", "model": "level", "lag": 0}
    pipelines = {"all": everything | {"discovery": True}, "some": everything | {"subscribe": "a/+"}}
    pipelines["some"]["publish"] = "second/{1}"
    topics = {"dead_letter": "dead", "status": "status"}
    with Client(broker.port, "#") as client:
        client.publish("a/b", b"85", retain=True)
        daemon = daemons(broker.url, pipelines=pipelines, topics=topics).start()
        client.publish("a/b", b"junk", b"21.5", b"unavailable")
        found = distinct(client.wait("a/b/smoothed", 2))
        client.wait("second/b/smoothed", 2)
        client.publish("end", b"1")
        client.wait("end/smoothed")

        assert abs(found[0]["mean"]["level"] - 21.5) < 0.5
        assert abs(found[0]["time"] - time.time()) < 600
        assert daemon.metric("readings_total") == 2 * 3 + 1
        assert daemon.metric("rejections_total", reason="stale") == 2
        assert daemon.metric("rejections_total", reason="syntax") == 2
        assert daemon.metric("streams") == 3
        [config, _] = [json.loads(p) for t, p in client.messages if t.startswith("homeassistant/")]
        assert (config["state_topic"], config["availability_topic"]) == ("a/b/smoothed", "status")
        daemon.kill()
        assert client.wait("status", 2) == [b"online", b"offline"]
        daemon.start().stop()
        assert client.wait("status", 4)[2:] == [b"online", b"offline"]


def test_text_from_a_payload_stays_one_topic_level(broker, client, daemons):
    keys = {"key": "id", "value": None, "fields": {"air": "v", "soil": "w"}, "lag": 0}
    daemons(broker.url, keys).start()
    client.publish("in/radio", json.dumps({"id": "a/#+\0", "v": 1, "w": 2}))
    for field in ("air", "soil"):
        [payload] = client.wait(f"out/radio/a%2F%23%2B%00/{field}/smoothed")
        assert msgpack.unpackb(payload)["stream"] == f"in/radio/a%2F%23%2B%00/{field}"


def test_the_embedded_broker_serves_the_configured_address(daemons):
    port = free_port()
    daemon = daemons(f"mqtt://127.0.0.1:{port}", broker={"embedded": True}).start()
    with Client(port, "out/#") as client:
        client.publish("in/a", *payloads(*series(300)))
        expect(client, "out/a/smoothed", library(*series(300)))
    daemon.stop()
    assert not listening(port)
