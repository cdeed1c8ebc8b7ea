"""The documented recipes and the shipped configs, through a broker and the daemon."""

import json
import tomllib
from collections import Counter

import numpy as np
import pytest
from click.testing import CliRunner

from streamsmc.cli import main
from streamsmc.formats.messages import decode
from tests.brokers import Client
from tests.daemon.harness import START, payloads
from tests.formats.recipes import RECIPES


def run(*arguments, text=None):
    result = CliRunner().invoke(main, arguments, text, catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result.stdout


def test_every_recipe(broker, daemons):
    daemon = daemons(broker.url, pipelines={r.name: r.pipeline for r in RECIPES}).start()
    samples = [sample for recipe in RECIPES for sample in recipe.samples]
    counts = Counter()
    with Client(broker.port, "smooth/#") as client:
        for topic, payload, readings in samples:
            client.publish(topic, payload)
            for reading in readings:
                counts[output := f"{reading.topic}/filtered"] += 1
                message = decode(client.wait(output, counts[output])[counts[output] - 1])
                assert reading.time in (None, message["time"])
                mean = list(message["mean"].values())[: len(reading.value)]
                assert np.isfinite(mean).all()
                if not np.isnan(reading.value).any():
                    assert mean == pytest.approx(reading.value, abs=0.3 if len(mean) == 1 else 1e-4)
        assert Counter(topic for topic, _ in client.messages) == counts
    assert "rejected" not in daemon.log


@pytest.mark.parametrize(
    ("service", "topic", "header", "centre", "noise"),
    [
        ("sensors", "sensors/attic", "time,temperature", [21.0], 0.3),
        ("gps", "gps/walk", "time,lat,lon", [48.2, 11.4], 5e-5),
    ],
)
def test_a_shipped_config_smooths_what_feed_sends(
    broker, daemons, service, topic, header, centre, noise
):
    pipelines = tomllib.loads(run("init", service))["pipelines"]
    daemons(broker.url, pipelines=pipelines).start()
    times = START + 5 * np.arange(70)
    readings = np.random.default_rng(1).normal(centre, noise, (70, len(centre)))
    rows = (",".join(map(str, row)) for row in np.column_stack([times, readings]))
    with Client(broker.port, "smooth/#") as client:
        run("feed", "-", "--topic", topic, "--broker", broker.url, text="\n".join([header, *rows]))
        found = list(map(json.loads, client.wait(f"smooth/{topic}/smoothed", 60)[:60]))
    assert [message["time"] for message in found] == times[:60].tolist()
    means = np.array([list(message["mean"].values())[: len(centre)] for message in found])
    assert np.sqrt(np.mean((means - centre) ** 2)) < 0.7 * noise


def test_wild_stamps_are_skipped_and_a_clock_step_is_followed(broker, client, daemons):
    daemon = daemons(broker.url, {"lag": 0, "encoding": "json"}).start()
    before, after = START + np.arange(6.0), START - 3600 + np.arange(10.0)
    stamps = [*before[:2], 0, *before[2:4], 4e9, *before[4:], *after]
    client.publish("in/a", *payloads(stamps, [1.0] * len(stamps)))
    found = list(map(json.loads, client.wait("out/a/smoothed", 16)))
    assert [(m["index"], m["time"]) for m in found] == list(enumerate([*before, *after]))
    daemon.reach(2, "rejections_total", reason="wild")
