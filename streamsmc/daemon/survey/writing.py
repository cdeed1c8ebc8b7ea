"""Pipelines as a commented config. All text from the broker passes through `_toml`."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

from streamsmc.daemon.config.broker import Broker
from streamsmc.daemon.survey.announcements import Meaning
from streamsmc.daemon.survey.pipelines import Pipeline
from streamsmc.tables import unused

_SHOWN = 4
_COMMENTS = {
    "key": "Each device on the topic is a stream.",
    "time": "A message without it takes the time of arrival.",
    "where": "Other kinds of message share the topic.",
    "inputs": "Metres. A poor fix counts for less.",
}
_HEAD = """\
# Made from what was heard on the broker. Delete what you do not want, then:
#
#   streamsmc check streamsmc.toml
#   streamsmc run streamsmc.toml
#   streamsmc watch 'smooth/#'
#
# A stream's estimates go to smooth/TOPIC/FIELD/filtered at once, and to .../smoothed when final.
# Put `discovery = true` under a pipeline's `subscribe` to have them appear in Home Assistant.

[broker]
{broker}

[http]
listen = "127.0.0.1:9464"  # The live page, /metrics, /healthz and /readyz

[state]
directory = "state"  # Beside this file. Streams go on from here after a restart.
"""


def write_config(broker: Broker, pipelines: Sequence[Pipeline]) -> str:
    parts, names = [_HEAD.format(broker="\n".join(_broker(broker)))], set[str]()
    for pipeline in pipelines:
        words = re.findall("[a-z0-9]+", pipeline.subscribe.lower())
        names.add(name := unused("_".join(words)[:60] or "sensors", names))
        parts.append("\n".join([*_pipeline(name, pipeline), ""]))
    return "\n".join(parts)


def _broker(broker: Broker) -> Iterator[str]:
    yield f"url = {_toml(broker.url)}"
    if broker.username:
        yield f"username = {_toml(broker.username)}"
    if broker.protocol != "auto":
        yield f"protocol = {_toml(broker.protocol)}"
    for key in ("password_file", "ca_file", "cert_file", "key_file"):
        if path := getattr(broker, key):
            yield f"{key} = {_toml(str(path.absolute()))}"
    if broker.password:
        yield "# The password is not written here. Keep STREAMSMC_BROKER__PASSWORD set, or give:"
        yield '# password_file = "password.txt"'


def _pipeline(name: str, pipeline: Pipeline) -> Iterator[str]:
    yield f"[pipelines.{name}]"
    shared = f"  # {_some(pipeline.topics)}" if len(pipeline.topics) > 1 else ""
    yield f"subscribe = {_toml(pipeline.subscribe)}{shared}"
    for key, value in pipeline.keys.items():
        comment = _zone_comment(pipeline) if key == "timezone" else _COMMENTS.get(key)
        yield f"{key} = {_toml(value)}" + (f"  # {comment}" if comment else "")
    yield 'encoding = "json"'
    if pipeline.left_out:
        yield f"# Left out, as they do not look like readings: {_some(pipeline.left_out, 12)}"
    if "" in pipeline.readings:
        yield f"# The payload is a bare number. {_latest(pipeline, '')}"
        yield from (f"{k} = {_toml(v)}" for k, v in _described(pipeline.readings[""]).items())
    elif pipeline.readings:
        yield f"\n[pipelines.{name}.fields]"
        for path, meaning in pipeline.readings.items():
            table = _toml({"path": path} | _described(meaning)) if any(meaning) else _toml(path)
            yield f"{_key(path)} = {table}  # {_latest(pipeline, path)}"


def _described(meaning: Meaning) -> dict[str, Any]:
    keys: dict[str, Any] = {"unit": meaning.unit, "device_class": meaning.device_class}
    if meaning.state_class == "total_increasing":
        keys["params"] = {"counter": True}
    elif meaning.state_class and meaning.device_class in ("energy", "gas", "water"):
        keys["params"] = {"counter": False}  # A net total can fall.
    return {key: value for key, value in keys.items() if value}


def _zone_comment(pipeline: Pipeline) -> str:
    if not pipeline.zone_is_known:
        return "A guess: the device's times name no zone."
    if pipeline.keys["timezone"][0] in "+-":
        return 'By the device\'s clock. A name such as "Europe/Berlin" would follow summer time.'
    return "The device's times name no zone, and agree with this one."


def _latest(pipeline: Pipeline, path: str) -> str:
    value = pipeline.latest.get(path, math.nan)
    return "Announced, but not heard yet." if math.isnan(value) else f"Last heard: {value:.10g}"


def _some(texts: Sequence[str], most: int = _SHOWN) -> str:
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(_toml(text[:100]) for text in texts[:most]) + more


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _toml(name)


def _toml(value: Any) -> str:
    r"""One line of TOML, in which whatever is not plainly printable is escaped.

    >>> print(_toml({"unit": '°C"\n[broker]'}))
    { unit = "°C\u0022\u000a[broker]" }
    """
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(k)} = {_toml(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if isinstance(value, bool):
        return str(value).lower()
    return '"' + "".join(map(_escaped, value)) + '"'


def _escaped(letter: str) -> str:
    if letter.isprintable() and letter not in '"\\':
        return letter
    return f"\\u{ord(letter):04x}" if ord(letter) < 0x10000 else f"\\U{ord(letter):08x}"
