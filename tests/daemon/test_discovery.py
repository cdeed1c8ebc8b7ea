"""What Home Assistant is told. `benchmarks.homeassistant` has Home Assistant itself check it."""

import json
import re

import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from streamsmc.cli import main
from streamsmc.daemon.config import PipelineConfig, Topics
from streamsmc.daemon.pipelines.readings.discovery import Sensors, node_of
from streamsmc.models import Level, Sensor
from tests.brokers import Client, wait_until
from tests.daemon.harness import PIPELINE, payloads, series, toml


def configs(prefix="smooth/cellar", names=("level", "slope"), model=None, **keys):
    config = PipelineConfig(subscribe="in", discovery=True, **keys)
    sensors = Sensors(config, config.field(""), Topics(status="up"), tuple(names), model)
    found = sensors.configs("cellar", prefix, node_of(f"{prefix}/smoothed"), 60)
    return {topic: json.loads(payload) for topic, payload in found.items()}


def retained(port):
    """What a subscriber that comes now is given, by topic."""
    with Client(port, "homeassistant/sensor/#", "out/#", "end") as late:
        late.publish("end", "1")
        late.wait("end")
    return {topic: json.loads(payload) for topic, payload in late.messages if payload != b""}


def announced(port):
    """The retained configs, by their device's name."""
    return {c["device"]["name"]: c for t, c in retained(port).items() if t.endswith("/config")}


def test_each_component_is_a_sensor_of_one_device():
    level, slope = configs(unit="°C", device_class="temperature").values()
    assert level["value_template"] == """{{ value_json['mean']["level"] }}"""
    assert (level["state_topic"], level["availability_topic"]) == ("smooth/cellar/smoothed", "up")
    assert (level["unit_of_measurement"], level["device_class"]) == ("°C", "temperature")
    assert "unit_of_measurement" not in slope
    assert (level["enabled_by_default"], slope["enabled_by_default"]) == (True, False)
    assert level["device"] == slope["device"] and level["unique_id"] != slope["unique_id"]
    assert (
        level["unique_id"] == "streamsmc_smooth_cellar_smoothed_3111fa42_level"
    )  # As in release 1.


def test_a_block_shows_its_newest_estimate():
    level, _ = configs(layout="columns").values()
    assert level["value_template"] == """{{ value_json['mean']["level"][-1] }}"""


@given(st.lists(st.text("a_/ +#é", min_size=1), min_size=2, max_size=2, unique=True))
def test_ids_are_legal_and_distinct(texts):
    topics = [topic for text in texts for topic in configs(text, texts)]
    assert len(set(topics)) == 4
    for topic in topics:
        assert re.fullmatch(r"homeassistant/sensor(/[a-zA-Z0-9_-]+){2}/config", topic)


@pytest.mark.parametrize(
    ("model", "device_class", "unit", "wanted"),
    [
        (Sensor(), "temperature", "°C", ("measurement", "°C")),
        (Sensor(counter=True), "energy", "kWh", ("total_increasing", "kWh")),
        (Sensor(counter=True), None, None, ("total_increasing", None)),
        (Sensor(counter=True), "monetary", "EUR", ("total", "EUR")),
        (Sensor(counter=True), "energy_storage", "Wh", ("measurement", "Wh")),
        (Level(), "energy", "kWh", ("total", "kWh")),
        (Level(), "wind_direction", None, ("measurement_angle", "°")),
        (Sensor(period=360), None, None, ("measurement_angle", "°")),
        (Sensor(period=6.283), None, "rad", (None, "rad")),
    ],
)
def test_the_state_class_suits_the_reading(model, device_class, unit, wanted):
    level, slope = configs(model=model, device_class=device_class, unit=unit).values()
    assert (level.get("state_class"), level.get("unit_of_measurement")) == wanted
    assert slope["state_class"] == "measurement"


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        ({"device_class": "temperature", "unit": "C"}, "main.unit is 'C', which the device class"),
        ({"device_class": "temprature"}, "did you mean temperature?"),
        ({"device_class": "aqi", "fields": {"a": {"unit": "%"}}}, "main.fields.a.unit is '%'"),
        ({"device_class": "voltage", "unit": "\N{MICRO SIGN}V"}, ""),
        ({"device_class": "monetary", "unit": "CHF"}, ""),
    ],
)
def test_check_refuses_what_home_assistant_would(tmp_path, keys, error):
    pipeline = {"subscribe": "in", "model": "level", "discovery": True} | keys
    (path := tmp_path / "c.toml").write_text(toml({"pipelines": {"main": pipeline}}))
    result = CliRunner().invoke(main, ["check", str(path)])
    assert result.exit_code == bool(error) and error in result.stderr


def test_sensors_follow_their_streams_through_births_silence_and_changes(mosquitto, daemons):
    server, sent = mosquitto(), payloads(*series(12))
    shared = PIPELINE | {"discovery": True}
    pipelines = {"main": shared, "brief": shared | {"subscribe": "brief/+", "expire_after": 2}}
    daemon = daemons(server.url, pipelines=pipelines).start()
    with Client(server.port, "out/#", "homeassistant/sensor/#") as client:
        for topic in ("in/a", "in/b", "brief/c"):
            client.publish(topic, *sent[:10])
            client.wait(f"out/{topic[-1]}/smoothed", 6)
        assert retained(server.port)["out/a/smoothed"]["index"] == 5
        assert "out/a/filtered" not in retained(server.port)
        first = announced(server.port)
        assert first["in/a"]["expire_after"] == 3600

        def told(name):
            found = client.on(
                f"homeassistant/sensor/{node_of(f'out/{name}/smoothed')}/level/config"
            )
            return [json.loads(payload)["expire_after"] for payload in found]

        wait_until(lambda: told("c") == [2, 1] and "Home Assistant's start" in daemon.log)
        client.publish("homeassistant/status", "offline", "online")
        wait_until(lambda: told("a") == [3600, 3600])
        client.publish("brief/c", sent[10])
        wait_until(lambda: told("c")[:3] == [2, 1, 2])

        daemon.config["pipelines"] = {"main": shared | {"publish": "out/new/{1}"}}
        daemon.reload()
        wait_until(lambda: announced(server.port)["in/a"]["state_topic"] == "out/new/a/smoothed")
        assert (
            not CliRunner().invoke(main, ["state", "forget", str(daemon.write()), "in/b"]).exit_code
        )
        wait_until(lambda: list(announced(server.port)) == ["in/a"])
        moved = announced(server.port)["in/a"]
        assert moved == first["in/a"] | {"state_topic": "out/new/a/smoothed"}
