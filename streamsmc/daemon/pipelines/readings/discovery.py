"""Home Assistant discovery: the retained messages that make a stream appear there as sensors."""

import hashlib
import re
from dataclasses import dataclass
from typing import Any

import orjson

from streamsmc.daemon.config import Config, PipelineConfig, Topics
from streamsmc.daemon.config.readings import FieldConfig
from streamsmc.daemon.pipelines.readings.device_classes import objection, state_class

_MISSED_READINGS = 5


@dataclass(frozen=True)
class Sensors:
    """What Home Assistant is told of each stream of a processor: a sensor for each component.

    The first component is the reading itself: it takes the unit and the two classes, and the others
    start disabled, unless they were chosen or the state is a position.
    """

    config: PipelineConfig
    field: FieldConfig
    topics: Topics
    names: tuple[str, ...]
    model: Any

    @property
    def expire_after(self) -> float | str:
        return self.config.expire_after

    def patience(self, silence: float) -> float:
        """How long to wait for an estimate of a stream that can be silent for so long."""
        readings = max(_MISSED_READINGS, 2 * (self.config.block or 1))
        return max(readings * silence, 2 * (self.config.every or 0))

    def configs(self, stream: str, prefix: str, node: str, expiry: int | None) -> dict[str, bytes]:
        """By topic, for the stream whose estimates go under `prefix`."""
        components = [name for name in self.names if name in (self.config.components or self.names)]
        newest = "[-1]" if self.config.layout == "columns" else ""
        found, chosen = {}, len(components) < len(self.names)
        for name in components:
            main, key = name == self.names[0], orjson.dumps(name).decode()
            config = {
                "name": name,
                "unique_id": f"{node}_{_identifier(name)}",
                "state_topic": f"{prefix}/smoothed",
                "value_template": f"{{{{ value_json['mean'][{key}]{newest} }}}}",
                "availability_topic": self.topics.status,
                "expire_after": expiry,
                "enabled_by_default": main or chosen or name in ("latitude", "longitude"),
                "device": {"identifiers": [node], "name": stream, "manufacturer": "streamsmc"},
                **(self._meaning() if main else {"state_class": "measurement"}),
            }
            topic = f"{self.topics.discovery}/sensor/{node}/{_identifier(name)}/config"
            found[topic] = orjson.dumps({k: v for k, v in config.items() if v is not None})
        return found

    def _meaning(self) -> dict[str, str | None]:
        unit, device_class = self.field.unit or None, self.field.device_class or None
        kind = state_class(self.model, device_class, unit)
        unit = "°" if kind == "measurement_angle" else unit
        return {"state_class": kind, "unit_of_measurement": unit, "device_class": device_class}


def objections(config: Config) -> list[str]:
    """A line for each reading whose unit or device class Home Assistant would refuse."""
    found = []
    for name, pipeline in config.pipelines.items():
        if isinstance(pipeline, PipelineConfig):
            for field in pipeline.fields or [""]:
                settings = pipeline.field(field)
                if text := objection(settings.device_class, settings.unit):
                    found.append(f"pipelines.{name}.{f'fields.{field}.' * bool(field)}{text}")
    return found


def node_of(state_topic: str) -> str:
    """The identity of a device that is first announced with this topic."""
    return f"streamsmc_{_identifier(state_topic)}"


def _identifier(text: str) -> str:
    """Only the letters that an id may hold. A digest keeps `a/b` apart from `a_b`."""
    plain = re.sub(r"[^a-zA-Z0-9_-]", "_", text)[:64]
    return text if plain == text else f"{plain}_{hashlib.sha256(text.encode()).hexdigest()[:8]}"
