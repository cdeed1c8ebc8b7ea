"""A slow, failing or flooded stream holds up nothing else."""

import json
import signal

from tests.brokers import Client, wait_until
from tests.daemon.harness import START, expect, library, payloads, series

FAULTY = {"model": "tests.daemon.faulty:Level"}
RAISES, CRASHES, STALLS = (json.dumps({"t": START - 1, "v": v}) for v in (1001, 1002, 1003))


def test_a_reading_on_which_the_model_raises_is_skipped_in_replay_too(broker, client, daemons):
    daemon = daemons(broker.url, FAULTY).start()
    feed = series(40)
    poison = json.dumps({"t": START + 9.5, "v": 1001})
    client.publish("in/a", *payloads(*feed)[:10], poison, *payloads(*feed)[10:20])
    client.wait("out/a/filtered", 20)
    assert daemon.metric("rejections_total", reason="model") == 1
    daemon.kill()
    assert "the model raised ZeroDivisionError: a mistake in the model" in daemon.log
    daemon.start()
    client.publish("in/a", *payloads(*feed)[20:])
    expect(client, "out/a/smoothed", library(*feed))


def test_a_reading_that_crashes_the_process_does_not_loop(broker, client, daemons):
    daemon = daemons(broker.url, FAULTY).start()
    feed = series(20)
    client.publish("in/b", *payloads(*feed)[:10])
    client.wait("out/b/filtered", 10)
    client.publish("in/a", CRASHES)
    assert daemon.wait() == -signal.SIGSEGV
    assert daemon.launch().wait() == -signal.SIGSEGV
    daemon.start()
    client.publish("in/a", *payloads(*feed))
    client.publish("in/b", *payloads(*feed)[10:])
    for name in "ab":
        expect(client, f"out/{name}/smoothed", library(*feed))
    assert "replaying 'in/a' crashed the daemon" in daemon.log


def test_overload_sheds_qos_0_and_holds_qos_1_back(mosquitto, daemons, tmp_path):
    server = mosquitto()
    daemon = daemons(server.url, FAULTY, limits={"backlog": 200}).start(cwd=tmp_path)
    feed = series(600)
    with Client(server.port, "out/#") as client:
        client.publish("in/slow", STALLS, *payloads(*feed)[:100], qos=0)
        daemon.reach(101 - 20, "shed_messages_total")
        client.publish("in/a", *payloads(*feed)[:100])
        client.wait("out/a/filtered", 100)

        client.publish("in/slow", *payloads(*feed)[100:400])
        wait_until(lambda: "wait at the broker" in daemon.log)
        client.publish("in/slow", *payloads(*feed)[400:])
        client.publish("in/b", *payloads(*feed)[:10], qos=0)
        client.wait("out/b/filtered", 10)
        assert daemon.ready
        assert daemon.metric("queue_depth", queue="journal") <= 20 + 300

        (tmp_path / "resume").touch()
        assert len(client.wait("out/slow/filtered", 520)) == 520


def test_streams_that_share_a_turn_with_a_stuck_one_go_on_without_it(
    broker, client, daemons, tmp_path
):
    """One message has readings for all three, so that they are sure to be in one batch."""
    keys = FAULTY | {"key": "id", "publish": "out/{key}"}
    daemons(broker.url, keys).start(cwd=tmp_path)
    times, values = series(12)
    for at, (time, value) in enumerate(zip(times, values, strict=True)):
        readings = {"a": value, "slow": 1003 if at == 0 else value, "b": value}
        records = [{"id": name, "t": time, "v": v} for name, v in readings.items()]
        client.publish("in/all", json.dumps(records))
        client.wait("out/b/filtered", at + 1)
    for name in "ab":
        expect(client, f"out/{name}/smoothed", library(times, values))
    assert not client.on("out/slow/filtered")
    (tmp_path / "resume").touch()
    expect(client, "out/slow/smoothed", library(times, [1003, *values[1:]]))


def test_a_pipeline_answers_while_the_next_compiles(broker, client, daemons, tmp_path):
    daemon = daemons(broker.url, FAULTY)
    pipelines = daemon.config["pipelines"]
    pipelines["uncompiled"] = pipelines["main"] | {"subscribe": "later/+"}
    daemon.launch(cwd=tmp_path)
    wait_until(lambda: daemon.get("/readyz") == (503, "compiling the models\n"))
    times, values = series(12)
    for payload in payloads(times, values):
        client.publish("later/b", payload)
        client.publish("in/a", payload)
    expect(client, "out/a/smoothed", library(times, values))
    assert not client.on("out/b/filtered")
    (tmp_path / "resume").touch()
    expect(client, "out/b/smoothed", library(times, values))


def test_a_model_that_never_returns_does_not_hold_up_shutdown(broker, client, daemons, tmp_path):
    daemon = daemons(broker.url, FAULTY).start(cwd=tmp_path)
    client.publish("in/slow", STALLS)
    daemon.reach(1, "queue_depth", queue="journal")
    daemon.stop()


def test_payloads_and_topics_past_the_limits_are_refused(broker, client, daemons):
    daemon = daemons(broker.url, {"subscribe": "in/#"}, limits={"payload_bytes": 1000}).start()
    client.publish("in/a", b" " * 1001, b"[" * 99 + b"]" * 99, *[b"junk"] * 200)
    client.publish("in" + "/x" * 150, *payloads(*series(1)))
    client.publish("in/a", *payloads(*series(10)))
    expect(client, "out/a/smoothed", library(*series(10)))
    for reason, count in {"size": 1, "nesting": 1, "topic": 1, "syntax": 200}.items():
        assert daemon.metric("rejections_total", reason=reason) == count
    daemon.stop()
    assert "limits.payload_bytes, 1,000" in daemon.log
    assert daemon.log.count("junk") == 10
