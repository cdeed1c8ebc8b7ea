import json
import threading
import tomllib
from datetime import UTC, datetime, timedelta

import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from streamsmc.cli import main
from streamsmc.daemon.config.broker import Broker
from streamsmc.daemon.config.file import Config
from streamsmc.daemon.config.settings import validate
from streamsmc.daemon.config.topics import Filter
from streamsmc.daemon.pipelines import kinds
from streamsmc.daemon.survey.pipelines import Survey
from streamsmc.daemon.survey.writing import write_config
from tests.brokers import MOSQUITTO, Client, Mosquitto, wait_until
from tests.daemon.harness import Daemon
from tests.formats.recipes import RECIPES

NOW = 1_772_611_689.0
DEVICES = [(topic, payload) for recipe in RECIPES for topic, payload, _ in recipe.samples]
PLUG = {
    "~": "plugs/desk",
    "stat_t": "~/state",
    "cmps": {
        "a": {
            "p": "sensor",
            "val_tpl": "{{ value_json['w.rms'] | round(1) }}",
            "unit_of_meas": "W",
        },
        "b": {
            "p": "sensor",
            "val_tpl": "{{ value_json.meter.total }}",
            "unit_of_meas": "kWh",
            "dev_cla": "energy",
            "stat_cla": "total_increasing",
        },
        "c": {"p": "sensor", "val_tpl": "{{ value_json.mv / 1000 }}", "unit_of_meas": "V"},
        "d": {"p": "number", "val_tpl": "{{ value_json.limit }}", "unit_of_meas": "W"},
    },
}


def text_for(*messages):
    survey = Survey()
    for topic, payload in messages:
        payload = payload if isinstance(payload, str) else json.dumps(payload)
        survey.add(topic, payload.encode(), NOW, False)
    return write_config(Broker(), survey.pipelines(Filter("#")))


def pipelines(*messages):
    config = tomllib.loads(text_for(*messages))
    validate(Config, config)
    return {pipeline.pop("subscribe"): pipeline for pipeline in config["pipelines"].values()}


def announcement(name, topic, unit, device_class):
    entity = {"state_topic": topic, "unit_of_measurement": unit, "device_class": device_class}
    return f"homeassistant/sensor/node/{name}/config", entity


@pytest.mark.skipif(not MOSQUITTO, reason="needs Mosquitto")
def test_the_documented_devices_get_estimates_with_no_key_written(tmp_path):
    with Mosquitto(tmp_path, "log_type all") as broker, Client(broker.port, "smooth/#") as client:
        log = broker.config.with_suffix(".log")
        topic, entity = announcement("a", "plugs/desk/power", "W", "power")
        client.publish(topic, json.dumps(entity), retain=True)

        def speak():
            for topic, payload in DEVICES:
                client.publish(topic, payload)

        def speak_once_heard():
            wait_until(lambda: "\t# (QoS" in log.read_text())
            speak()

        (devices := threading.Thread(target=speak_once_heard)).start()
        result = CliRunner().invoke(main, ["init", "--from-broker", broker.url, "--seconds", "3"])
        devices.join()
        assert result.exit_code == 0, result.stderr
        assert log.read_text().count("Received PUBLISH") == len(DEVICES) + 1

        daemon = Daemon(tmp_path, broker.url)
        daemon.config = tomllib.loads(result.stdout) | {"http": {"listen": daemon.port}}
        with daemon:
            speak()
            client.publish("plugs/desk/power", "41.5")
            expected = {
                "zigbee2mqtt/cellar/climate/humidity": (71.4, None),
                "zigbee2mqtt/attic/temperature": (17.5, NOW),
                "tele/shed/SENSOR/DS18B20-3.Temperature": (7.9, None),
                "porch/sensor/porch_temperature/state": (4.6, None),
                "shellyplusht-0a1b/events/rpc/params.temperature:0.tC": (18.3, NOW + 0.12),
                "owntracks/ada/phone": (48.20511, NOW),
                "rtl_433/pi/events/Acme%2F2-9/temperature_C": (-1.5, NOW),
                "senml/hall/rh": (44, NOW),
                "telegraf/office/back office/co2": (612, NOW + 0.12),
                "logger/roof/pm2.5": (7.1, NOW),
                "logger/yard/pm2.5": (9, NOW),
                "plugs/desk/power": (41.5, None),
            }
            for stream, (value, moment) in expected.items():
                first = json.loads(client.wait(f"smooth/{stream}/filtered")[0])
                assert next(iter(first["mean"].values())) == pytest.approx(value, abs=0.01)
                assert moment is None or first["time"] == pytest.approx(moment, abs=1e-3, rel=0)
            assert daemon.metric("rejections_total") == 0
        assert not [
            t for t, _ in client.messages if "linkquality" in t or "rssi" in t or "/id/" in t
        ]


def test_senml_of_one_name_in_several_units_gets_a_field_for_each():
    pack = [{"n": "air", "u": "Cel", "v": 20}, {"n": "air", "u": "%RH", "v": 40}]
    [found] = pipelines(("hall", [*pack, {"n": "co2", "u": "ppm", "v": 600}])).values()
    assert list(found["fields"]) == ["air@Cel", "air@%RH", "co2"]


@pytest.mark.skipif(not MOSQUITTO, reason="needs Mosquitto")
def test_a_silent_or_absent_broker_is_an_error(tmp_path):
    with Mosquitto(tmp_path) as broker:
        flags = ["init", "--from-broker", broker.url, "--seconds", "0.2", "--topic", "home/#"]
        result = CliRunner().invoke(main, flags)
        assert (result.exit_code, result.stdout) == (1, "") and "nothing came" in result.stderr
    result = CliRunner().invoke(main, flags[:3])
    assert result.exit_code == 1 and broker.url in result.stderr.splitlines()[-1]


def test_announcements_give_units_even_of_devices_that_sleep():
    fields = pipelines(
        ("homeassistant/device/desk/config", PLUG), ("plugs/desk/state", {"limit": 9})
    )
    config = tomllib.loads(text_for(("homeassistant/device/desk/config", PLUG)))
    assert kinds.build(validate(Config, config))
    assert fields["plugs/desk/state"]["fields"] == {
        "w.rms": {"path": "w.rms", "unit": "W"},
        "meter.total": {
            "path": "meter.total",
            "unit": "kWh",
            "device_class": "energy",
            "params": {"counter": True},
        },
        "mv": "mv",  # Its unit is that of the template's result.
    }


def test_topics_share_a_pipeline_only_if_they_are_read_alike():
    found = pipelines(
        *[(f"home/{room}/climate", {"temp": 20, room: 1}) for room in ("hall", "loft", "shed")],
        ("home/porch/climate", {"state": "online"}),
        *[(f"pump/{name}", "3.5") for name in ("flow", "head")],
        ("pump/state", "running"),
        announcement("a", "yard/a/temp", "°C", "temperature"),
        announcement("b", "yard/b/temp", "°F", "temperature"),
        ("smooth/pump/flow/filtered", {"mean": {"level": 3.5}}),
        ("zigbee2mqtt/lamp/set", {"level": 5}),
        ("zigbee2mqtt/door", {"contact": True, "linkquality": 80}),
    )
    assert list(found) == ["home/+/climate", "pump/flow", "pump/head", "yard/a/temp", "yard/b/temp"]
    assert list(found["home/+/climate"]["fields"]) == ["temp", "hall", "loft", "shed"]
    assert (found["yard/b/temp"]["unit"], found["yard/b/temp"]["device_class"]) == (
        "°F",
        "temperature",
    )


def test_a_position_hides_no_reading_and_only_a_fix_is_a_track():
    gateway = {"rx_metadata": [{"location": {"latitude": 48.1, "longitude": 11.1, "altitude": 5}}]}
    text = text_for(
        ("station", {"lat": 48.1, "lon": 11.1, "wind_dir_deg": 359, "sunrise": NOW - 900}),
        ("lora/up", {"uplink_message": {"decoded_payload": {"soil": 31}, "f_cnt": 4} | gateway}),
        ("owntracks/a/b/event", {"_type": "transition", "lat": 48.1, "lon": 11.1, "acc": 9}),
        ("porch/number/offset/state", "3"),
        ("senml/one", {"n": "air", "u": "Cel", "v": 20}),
    )
    found = tomllib.loads(text)["pipelines"].values()
    assert [(p["subscribe"], p.get("value") or list(p["fields"])) for p in found] == [
        ("lora/up", ["uplink_message.decoded_payload.soil"]),
        ("senml/one", ["air"]),
        ("station", ["lat", "lon"]),
        ("station", ["wind_dir_deg"]),
    ]
    assert 'device_class = "wind_direction"' in text


def test_the_kinds_of_message_of_one_phone_are_no_devices():
    fix = {"lat": 48.1, "lon": 11.1}
    kinds = [("owntracks/a/b", fix | {"_type": kind}) for kind in ("waypoint", "location") * 9]
    (found,) = pipelines(*kinds).values()
    assert found["where"] == {"_type": "location"} and "key" not in found


def test_clocks_and_senders_are_told_from_readings(monkeypatch):
    monkeypatch.setenv("TZ", "UTC")
    local = f"{datetime.fromtimestamp(NOW, UTC) + timedelta(hours=5.5, seconds=-3):%FT%T}"
    found = pipelines(
        ("tele/a/SENSOR", {"Time": local, "ENERGY": {"TotalStartTime": local, "Power": [4, 7]}}),
        *[("hub", {"device_id": name, "t": 21.5, "millis": 9000}) for name in "ab"],
        *[("one", {"id": count, "v": "3,5", "ts": NOW * 1000}) for count in range(5)],
    )
    assert (
        found["tele/a/SENSOR"]["timezone"] == "+05:30" and found["tele/a/SENSOR"]["time"] == "Time"
    )
    assert list(found["tele/a/SENSOR"]["fields"]) == ["ENERGY.Power.0", "ENERGY.Power.1"]
    assert found["hub"] == {"key": ["device_id"], "encoding": "json", "fields": {"t": "t"}}
    assert found["one"] == {"time": "ts", "encoding": "json", "fields": {"v": "v"}}


AWKWARD = st.text(
    st.sampled_from([*"\"'\\\n\r\t\0\x7f\x85\u2028#=[]{}$. aé\U000e0001"]), min_size=1
)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(AWKWARD, AWKWARD, AWKWARD)
def test_text_from_the_broker_stays_text(level, name, unit):
    messages = [
        ("plain", {name: 1.5, f"{name} id": 2}),
        (f"odd/{level}", "1"),
        announcement("a", "bare", unit, unit),
    ]
    text, found = text_for(*messages), pipelines(*messages)
    assert list(tomllib.loads(text)) == ["broker", "http", "state", "pipelines"]
    assert all(line.isprintable() for line in text.split("\n"))
    assert found["plain"]["fields"] == {name: name} and found["bare"]["unit"] == unit
    assert set(found) <= {"plain", "bare", f"odd/{level}"}
