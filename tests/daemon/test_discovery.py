import json
import re

from hypothesis import given
from hypothesis import strategies as st

from streamsmc.daemon.pipelines.readings.discovery import announce


def configs(topic="smooth/cellar/smoothed", names=("level", "slope"), **options):
    found = announce("cellar", names, state_topic=topic, availability_topic="up", **options)
    return {topic: json.loads(payload) for topic, payload in found}


def test_each_component_is_a_sensor_of_one_device():
    level, slope = configs(unit="°C", device_class="temperature").values()
    assert level["value_template"] == """{{ value_json['mean']["level"] }}"""
    assert (level["state_topic"], level["availability_topic"]) == ("smooth/cellar/smoothed", "up")
    assert (level["unit_of_measurement"], level["device_class"]) == ("°C", "temperature")
    assert "unit_of_measurement" not in slope
    assert (level["enabled_by_default"], slope["enabled_by_default"]) == (True, False)
    assert level["device"] == slope["device"] and level["unique_id"] != slope["unique_id"]


def test_a_block_shows_its_newest_estimate():
    level, _ = configs(layout="columns").values()
    assert level["value_template"] == """{{ value_json['mean']["level"][-1] }}"""


@given(st.lists(st.text("a_/ +#é", min_size=1), min_size=2, max_size=2, unique=True))
def test_ids_are_legal_and_distinct(texts):
    topics = [topic for text in texts for topic in configs(text, texts)]
    assert len(set(topics)) == 4
    for topic in topics:
        assert re.fullmatch(r"homeassistant/sensor(/[a-zA-Z0-9_-]+){2}/config", topic)
