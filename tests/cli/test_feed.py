import json
import time

import pytest
from click.testing import CliRunner

from streamsmc.cli import main
from streamsmc.formats.payloads import PayloadFormat, decode
from tests.brokers import Client
from tests.ports import free_port


def feed(url, text, *flags):
    arguments = ["feed", "-", "--topic", "in", "--broker", url, *flags]
    return CliRunner().invoke(main, arguments, text, catch_exceptions=False)


def test_each_row_is_a_message_oldest_first(broker):
    with Client(broker.port, "in") as client:
        assert feed(broker.url, "ts,temp\n30,3\n20,\n10,1.5\n").exit_code == 0
        assert [json.loads(payload) for payload in client.wait("in", 3)] == [
            {"time": t, "value": v, "ts": t, "temp": v} for t, v in ((10, 1.5), (20, None), (30, 3))
        ]


def test_a_track_in_batches(broker):
    spec = PayloadFormat(time="time", inputs={"accuracy": "accuracy"})
    with Client(broker.port, "in") as client:
        feed(broker.url, "time,lat,lon,acc\n1,48,11,5\n2,49,12,6\n3,50,13,7\n", "--batch", "2")
        first, second = (decode(spec, payload, 0, 2)[0] for payload in client.wait("in", 2))
    assert (first.times.tolist(), first.values.tolist()) == ([1, 2], [[48, 11], [49, 12]])
    assert (second.values.tolist(), second.inputs["accuracy"].tolist()) == ([[50, 13]], [7])


@pytest.mark.parametrize("flags", [("--speed", "100"), ("--max-rate", "1.6")])
def test_the_pace_is_kept(broker, flags):
    started = time.monotonic()
    assert feed(broker.url, "time,v\n0,1\n60,2\n", *flags).exit_code == 0
    assert time.monotonic() - started >= 0.6


@pytest.mark.parametrize(
    ("flags", "message"), [([], "cannot connect"), (["--topic", "a/#"], "--topic")]
)
def test_failures(flags, message):
    result = feed(f"mqtt://127.0.0.1:{free_port()}", "time,v\n0,1\n1,2\n", *flags)
    assert result.exit_code == 1 and message in result.stderr
