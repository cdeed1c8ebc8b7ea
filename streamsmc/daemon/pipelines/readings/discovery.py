"""Home Assistant discovery: the retained messages that make a stream appear there as sensors."""

import hashlib
import re
from collections.abc import Sequence
from typing import Any

import orjson

from streamsmc.models import Sensor


def announce(
    stream: str,
    names: Sequence[str],
    *,
    components: Sequence[str] | None = None,
    state_topic: str,
    availability_topic: str,
    prefix: str = "homeassistant",
    layout: str = "rows",
    unit: str | None = None,
    device_class: str | None = None,
    state_class: str = "measurement",
) -> list[tuple[str, bytes]]:
    """A topic and a config for each of `components`, or of all. `state_topic` must carry JSON.

    The first component is the reading itself: it takes `unit` and the two classes, and the others
    start disabled, unless they were chosen or the state is a position.
    """
    node = f"streamsmc_{_identifier(state_topic)}"
    newest = "[-1]" if layout == "columns" else ""
    found, chosen = [], len(components or names) < len(names)
    for name in components or names:
        main = name == names[0]
        key = orjson.dumps(name).decode()
        config = {
            "name": name,
            "unique_id": f"{node}_{_identifier(name)}",
            "state_topic": state_topic,
            "value_template": f"{{{{ value_json['mean'][{key}]{newest} }}}}",
            "state_class": state_class if main else "measurement",
            "availability_topic": availability_topic,
            "enabled_by_default": main or chosen or name in ("latitude", "longitude"),
            "device": {"identifiers": [node], "name": stream, "manufacturer": "streamsmc"},
        }
        if main and unit:
            config["unit_of_measurement"] = unit
        if main and device_class:
            config["device_class"] = device_class
        found.append((f"{prefix}/sensor/{node}/{_identifier(name)}/config", orjson.dumps(config)))
    return found


def state_class(model: Any) -> str:
    """How Home Assistant should keep statistics of the model's first component."""
    if not isinstance(model, Sensor):
        return "measurement"
    if model.counter:
        return "total_increasing"
    return "measurement_angle" if model.period == 360 else "measurement"


def _identifier(text: str) -> str:
    """Only the letters that an id may hold. A digest keeps `a/b` apart from `a_b`."""
    plain = re.sub(r"[^a-zA-Z0-9_-]", "_", text)[:64]
    return text if plain == text else f"{plain}_{hashlib.sha256(text.encode()).hexdigest()[:8]}"
