"""What devices tell Home Assistant of their readings, in its MQTT discovery messages."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from streamsmc.daemon.pipelines.readings.device_classes import objection

_SHORT_KEYS = {
    "stat_t": "state_topic",
    "val_tpl": "value_template",
    "unit_of_meas": "unit_of_measurement",
    "dev_cla": "device_class",
    "stat_cla": "state_class",
    "ent_cat": "entity_category",
    "cmps": "components",
    "p": "platform",
}
_TOPIC = re.compile(r"[^/]+/([a-z_]+)/([^/]+/)?[^/]+/config")
_STEP = re.compile(r"""\.get\(['"]([^'"]+)['"][^)]*\)|\.(\w+)|\[ *['"]([^'"]+)['"] *\]|\[(\d+)\]""")
_PATH = re.compile(rf"value_json((?:{_STEP.pattern})+)")
_SCALES = re.compile(r"[-+*/] *[\d(]|\d\)? *[-+*/]|multiply")
_NOT_NUMBERS = ("timestamp", "date", "enum")


class Meaning(NamedTuple):
    unit: str | None = None
    device_class: str | None = None
    state_class: str | None = None


class Announcement(NamedTuple):
    topic: str
    path: str  # "" for a payload that is a bare number
    meaning: Meaning | None  # None for a switch, a setting, a diagnostic or text


def is_announcement(topic: str) -> bool:
    return bool(_TOPIC.fullmatch(topic))


def announcements(topic: str, document: Any) -> Iterator[Announcement]:
    """One for each entity of a message for an entity, or for a whole device."""
    match = _TOPIC.fullmatch(topic)
    if not match or not isinstance(document, dict):
        return
    shared = {"platform": match[1]} | _spelled_out(document)
    components = shared.get("components")
    for component in components.values() if isinstance(components, dict) else [{}]:
        entity = shared | _spelled_out(component) if isinstance(component, dict) else {}
        texts = {key: value for key, value in entity.items() if isinstance(value, str) and value}
        if state := texts.get("state_topic"):
            base = texts.get("~", "~")
            state = base + state[1:] if state[0] == "~" else re.sub("~$", lambda _: base, state)  # noqa: B023
            yield from _entity(state, texts)


def _entity(topic: str, entity: dict[str, str]) -> Iterator[Announcement]:
    template = entity.get("value_template", "")[:2000]
    paths = {".".join(map("".join, _STEP.findall(m[1]))) for m in _PATH.finditer(template)}
    if len(paths) > 1:  # As in `value_json.a.b if value_json.a`.
        paths = {p for p in paths if not any(other.startswith(f"{p}.") for other in paths)}
    if len(paths) > 1 or (not paths and "value_json" in template):
        return
    meaning = Meaning(*map(entity.get, ("unit_of_measurement", "device_class", "state_class")))
    is_sensor = entity.get("platform") == "sensor" and "entity_category" not in entity
    if not is_sensor or meaning.device_class in _NOT_NUMBERS:
        yield Announcement(topic, min(paths, default=""), None)
    elif any(meaning):
        if objection(meaning.device_class, meaning.unit):  # `check` would refuse the two together.
            meaning = meaning._replace(device_class=None)
        # The unit is that of the template's result, which may not be the payload's.
        is_scaled = _SCALES.search(_PATH.sub("x", template))
        yield Announcement(topic, min(paths, default=""), Meaning() if is_scaled else meaning)


def _spelled_out(entity: dict[str, Any]) -> dict[str, Any]:
    return {_SHORT_KEYS.get(key, key): value for key, value in entity.items()}
