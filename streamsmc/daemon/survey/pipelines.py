"""From what was heard on each topic to pipelines, each for topics that are read alike."""

import contextlib
import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from itertools import combinations
from pathlib import Path
from typing import Any

from streamsmc.daemon.config import topics as topic_rules
from streamsmc.daemon.survey.announcements import Meaning, announcements, is_announcement
from streamsmc.daemon.survey.payloads import Clock, Heard
from streamsmc.formats.documents import PayloadError, parse
from streamsmc.formats.files.table import words_in
from streamsmc.formats.timestamps import find_zone

MOST_TOPICS = 20_000
_LARGEST_PAYLOAD = 1 << 20

# Commands, housekeeping, and the estimates of a daemon that is already running.
_NO_SENSOR = re.compile(
    r"(cmnd|stat|tasmota/discovery|streamsmc)/.*|tele/.*/(STATE|INFO\d|LWT|HASS_STATE)|.*/bridge/.*"
    r"|.*/(set|get|cmd|command|config|filtered|smoothed|predicted|parameters)|.*/(set|get)/.*"
    r"|[^/]+/(number|select|switch|light|button)/[^/]+/state|shellies/.*/(input/\d+|error)"
)
# Numbers that name, count or set something, or that describe the device and not the world.
_NO_READING = frozenset(
    re.findall(
        r"\w+",
        """id idx index channel seq sequence fcnt version ver fw firmware build rev port address mac
        serial code type mode status model protocol rssi snr lqi linkquality wifi sys uptime millis
        heap ok mic crc freq1 freq2 calibration precision setpoint timeout interval period delay
        sensitivity brightness color update transition button relay online connected
        time timestamp ts tst epoch elapsed countdown preset settings metadata cnt""",
    )
)
_ECHOES = re.compile(r"\bby_minute\b")  # Shelly's, of the power in the last three minutes.
_POSITIONS = (("lat", "lon"), ("lat", "lng"), ("latitude", "longitude"))
_ACCURACIES = ("acc", "accuracy", "gps_accuracy")


@dataclass
class Pipeline:
    """`keys` are those of the config that say how to read a payload, apart from the readings."""

    subscribe: str
    topics: list[str]
    keys: dict[str, Any]
    readings: dict[str, Meaning]  # by path, which is "" for a bare number
    latest: dict[str, float] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)
    zone_is_known: bool = True


class Survey:
    def __init__(self) -> None:
        self.heard: dict[str, Heard] = {}
        self.is_full = False
        self._announced: defaultdict[str, dict[str, Meaning | None]] = defaultdict(dict)

    def add(self, topic: str, payload: bytes, arrival: float, is_retained: bool) -> None:
        if len(payload) > _LARGEST_PAYLOAD or not payload:
            return
        if is_announcement(topic):
            with contextlib.suppress(PayloadError):
                for state, path, meaning in announcements(topic, parse(payload)):
                    if self._has_room(state):
                        known = self._announced[state]
                        known[path] = meaning or known.get(path)
        elif self._has_room(topic):
            self.heard[topic].add(payload, arrival, not is_retained)

    def pipelines(self, wanted: topic_rules.Filter) -> list[Pipeline]:
        """A topic that has a position and other readings gets one for each."""
        chosen = [t for t in sorted(self.heard) if wanted.match(t) is not None and _is_usable(t)]
        found = [
            *self._grouped({t: each for t in chosen if (each := self._of_position(t))}),
            *self._grouped({t: each for t in chosen if (each := self._of_readings(t))}),
        ]
        return sorted(found, key=lambda pipeline: pipeline.subscribe)

    def _grouped(self, single: dict[str, Pipeline]) -> list[Pipeline]:
        """Topics share a filter if it takes in no topic that must be read otherwise."""
        families = defaultdict(list)
        for topic in self.heard:
            for pattern in _patterns(topic):
                families[pattern].append(topic)
        found, readable = [], set(single)
        for pattern in sorted(
            families, key=lambda p: (-len(readable.intersection(families[p])), p.count("+"))
        ):
            members = sorted(readable.intersection(families[pattern]))
            if len(members) > 1 and all(topic in single for topic in members):
                joined = _joined(pattern, [single[topic] for topic in members])
                others = (self.heard[t] for t in families[pattern] if t not in readable)
                if joined and all(_is_passed_over(other, joined) for other in others):
                    found.append(joined)
                    single = {t: each for t, each in single.items() if t not in joined.topics}
        return [*found, *single.values()]

    def _has_room(self, topic: str) -> bool:
        if topic not in self.heard and len(self.heard) < MOST_TOPICS:
            self.heard[topic] = Heard()
        self.is_full |= topic not in self.heard
        return topic in self.heard

    def _without_readings(self, topic: str) -> Pipeline:
        heard = self.heard[topic]
        found = Pipeline(topic, [topic], {}, {}, heard.numbers)
        if heard.format != "auto":
            found.keys["format"] = heard.format
        if heard.key:
            found.keys["key"] = list(heard.key)
        if time := heard.time:
            found.keys["time"] = time
            if not heard.clocks[time].has_zone:
                found.keys["timezone"] = _zone(heard.clocks[time])
                found.zone_is_known = heard.clocks[time].lead is not None
        return found

    def _of_position(self, topic: str) -> Pipeline | None:
        heard, keys = self.heard[topic], _position(self.heard[topic])
        if not keys or _NO_SENSOR.fullmatch(topic):
            return None
        if types := heard.labels.get("_type"):  # OwnTracks; a waypoint is no fix.
            if "location" not in types:
                return None
            keys["where"] = {"_type": "location"}
        found = self._without_readings(topic)
        found.keys |= keys
        if "where" in keys and found.keys.get("key") == ["_type"]:
            del found.keys["key"]
        return found

    def _of_readings(self, topic: str) -> Pipeline | None:
        heard, announced = self.heard[topic], self._announced.get(topic, {})
        found, position = self._without_readings(topic), _position(heard)
        if position and "_type" in heard.labels:  # The rest tells of the phone and its fix.
            return None
        placing = [*position.get("value", ()), *position.get("inputs", {}).values()]
        for path in dict.fromkeys([*heard.readings, *announced]):
            if path in placing:
                continue
            name = path or "/".join(topic.removesuffix("/state").split("/")[-1:])
            is_reading = not _NO_READING.intersection(words_in(name)) and path not in heard.key
            is_reading &= path not in heard.dates and not _ECHOES.search(path)
            is_reading &= not math.isnan(
                heard.numbers.get(path, math.nan)
            ) and not _NO_SENSOR.fullmatch(topic)
            meaning = announced.get(path, _by_name(name) if is_reading else None)
            if meaning is not None and path not in heard.others:
                found.readings[path] = meaning
            elif path in heard.readings:
                found.left_out.append(path)
        if len(found.readings) > 1:
            found.readings.pop("", None)  # Only the word for "unavailable" comes bare.
        return found if found.readings else None


def _is_usable(topic: str) -> bool:
    """Whether it can be subscribed to by name, and estimates can be published under that."""
    try:
        topic_rules.Filter(topic)
        topic_rules.check(f"smooth/{topic}/{'x' * 600}/field/smoothed")
    except ValueError:
        return False
    return topic.rpartition("/")[2] not in ("filtered", "smoothed", "predicted", "parameters")


def _by_name(name: str) -> Meaning:
    """An angle must be known for one, or north comes out as south."""
    words = set(words_in(name))
    is_angle = "wind" in words and words & {"dir", "direction"} and words & {"deg", "degrees"}
    return Meaning("°", "wind_direction") if is_angle else Meaning()


def _position(heard: Heard) -> dict[str, Any]:
    """Its keys, if there is one. One among a message's metadata is that of a gateway."""
    paths = {path.lower(): path for path in heard.readings if "metadata" not in words_in(path)}
    for path in paths:
        stem, dot, last = path.rpartition(".")
        for latitude, longitude in _POSITIONS:
            if last == latitude and (other := paths.get(stem + dot + longitude)):
                keys: dict[str, Any] = {"value": [paths[path], other], "model": "track"}
                if accuracy := next(
                    filter(None, (paths.get(stem + dot + a) for a in _ACCURACIES)), None
                ):
                    keys["inputs"] = {"accuracy": accuracy}
                return keys
    return {}


def _zone(clock: Clock) -> str:
    """This machine's zone, unless the device's clock shows that it keeps another."""
    name = os.environ.get("TZ") or str(Path("/etc/localtime").resolve()).rpartition("zoneinfo/")[2]
    try:
        offset = datetime.now(find_zone(name)).utcoffset()
    except ValueError:
        name, offset = "UTC", None
    if clock.lead is None or (offset is not None and clock.lead == offset.total_seconds()):
        return name
    hours, minutes = divmod(abs(int(clock.lead)) // 60, 60)
    return f"{'-' if clock.lead < 0 else '+'}{hours:02}:{minutes:02}"


def _patterns(topic: str) -> Iterator[str]:
    """The filters in which one or two of a topic's levels are wildcards, and enough are not."""
    levels = topic.split("/")
    for count in (1, 2) if len(levels) <= 10 else ():
        for places in combinations(range(len(levels)), count):
            if len(levels) - count >= (2 if 0 in places else 1):
                yield "/".join("+" if at in places else level for at, level in enumerate(levels))


def _joined(pattern: str, members: list[Pipeline]) -> Pipeline | None:
    """One pipeline for them all, or None if they are not read alike."""
    joined = Pipeline(pattern, [], {}, {})
    for member in members:
        # A message may lack the time or an input, so those need agree only where they are.
        ours, theirs = (
            {k: v for k, v in p.keys.items() if k not in ("time", "timezone", "inputs")}
            for p in (joined, member)
        )
        if joined.topics and (ours != theirs or ("" in joined.readings) != ("" in member.readings)):
            return None
        for whole, part in ((joined.keys, member.keys), (joined.readings, member.readings)):
            if any(whole.setdefault(name, value) != value for name, value in part.items()):
                return None
        joined.topics += member.topics
        joined.latest |= member.latest
        joined.left_out += [path for path in member.left_out if path not in joined.left_out]
        joined.zone_is_known &= member.zone_is_known
    return None if joined.readings.keys() & set(joined.left_out) else joined


def _is_passed_over(heard: Heard, pipeline: Pipeline) -> bool:
    """Whether a topic with no readings would give this pipeline neither readings nor errors."""
    paths = heard.others | heard.numbers.keys()
    wanted = {*pipeline.readings, *pipeline.keys.get("value", ())}
    is_alike = heard.format == pipeline.keys.get("format", "auto") and "" not in paths | wanted
    return is_alike and not paths & wanted
