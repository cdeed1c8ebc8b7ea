"""What one topic's payloads show: their format, their readings, their time and their sender."""

import contextlib
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import timedelta, timezone
from typing import Any

from streamsmc.formats import influx, senml
from streamsmc.formats.documents import PayloadError, parse, to_text
from streamsmc.formats.files.table import words_in
from streamsmc.formats.timestamps import to_seconds
from streamsmc.formats.values import to_number

_MOST_PATHS, _MOST_RECORDS, _LONGEST_VECTOR, _LONGEST_PATH = 200, 100, 8, 200
_YEARS_2001_TO_2096 = (1e9, 4e9)
_RECENT_SECONDS = 30 * 86_400
# The likeliest come first.
_TIME_NAMES = ("tst", "timestamp", "time", "ts", "last seen", "datetime", "t", "epoch", "date")
_TIME_WORDS = frozenset(["time", "timestamp", "ts", "at", "updated", "unixtime", "utc"])
_OTHER_TIMES = frozenset(["start", "next", "boot", "expires", "reset", "end", "startup", "since"])
_SENML_KEYS = {
    "bn",
    "bt",
    "bu",
    "bv",
    "bs",
    "bver",
    "n",
    "u",
    "v",
    "vs",
    "vb",
    "vd",
    "s",
    "t",
    "ut",
}
_SENDER_WORDS = frozenset(["id", "model", "device", "sensor", "name", "mac", "node", "eui", "src"])


@dataclass
class Clock:
    """A path that holds dates. `lead` is how far a date with no zone was ahead of UTC."""

    has_zone: bool
    lead: float | None = None


@dataclass
class Heard:
    """All are by path, which is "" for a payload that is one value."""

    format: str = "auto"
    messages: int = 0
    numbers: dict[str, float] = field(default_factory=dict)  # the latest of each; NaN if missing
    others: set[str] = field(default_factory=set)  # paths that have held something else
    clocks: dict[str, Clock] = field(default_factory=dict)
    labels: dict[str, set[str]] = field(default_factory=dict)  # values that may name the sender
    dates: set[str] = field(default_factory=set)  # paths whose number is a recent Unix time
    tags: set[str] = field(default_factory=set)  # of Influx lines

    @property
    def readings(self) -> list[str]:
        skipped = self.others | self.clocks.keys() | self.tags
        return [path for path in self.numbers if path not in skipped]

    @property
    def time(self) -> str | None:
        def rank(path: str) -> tuple[int, int]:
            name = " ".join(words_in(path.rpartition(".")[2]))
            return (*_TIME_NAMES, name).index(name), path.count(".")

        return min(self.clocks, key=rank) if self.clocks and self.format == "auto" else None

    @property
    def key(self) -> tuple[str, ...]:
        """The paths that tell apart the devices of this topic."""
        varying = [path for path, values in self.labels.items() if len(values) > 1]
        if self.format != "auto":
            return (*(p for p in varying if p in ("measurement", "bn")), *sorted(self.tags))
        if {"model", "id"} <= self.labels.keys():  # rtl_433 hears the neighbours too, in time.
            return ("model", "id")
        # A message's own number or name is new each time, and a sender's comes again.
        again = [p for p in varying if len(self.labels[p]) < min(self.messages, _MOST_RECORDS)]
        named = [p for p in varying if re.search("(?i)device|sensor|node|mac|eui|model", p)]
        return tuple(p for p in varying if p in again or p in named)

    def add(self, payload: bytes, arrival: float, is_live: bool) -> None:
        for record in self._records(payload)[:_MOST_RECORDS]:
            self.messages += 1
            for path, value in _leaves(record):
                is_known = path in self.numbers or path in self.others
                has_room = len(self.numbers) + len(self.others) < _MOST_PATHS
                if is_known or (has_room and len(path) <= _LONGEST_PATH):
                    self._note(path, value, arrival if is_live else None)
                    number = self.numbers.get(path, 0)
                    if any(abs(number / unit - arrival) < _RECENT_SECONDS for unit in (1, 1000)):
                        self.dates.add(path)

    def _records(self, payload: bytes) -> list[Any]:
        try:
            document = parse(payload)
        except PayloadError:
            return self._influx_records(to_text(payload)) or ["text"]
        if _is_senml(document) and "v" in document and document.keys() & {"n", "bn"}:
            is_named = all(isinstance(document.get(key, ""), str) for key in ("n", "bn"))
            document = [document] if is_named and document.keys() & {"u", "bn"} else document
        if not (isinstance(document, list) and document and isinstance(document[0], dict)):
            return [document]
        if all(map(_is_senml, document)) and any("n" in e or "bn" in e for e in document):
            with contextlib.suppress(PayloadError):
                found = _by_shortest_names(list(senml.values(document)))
                self.format = "senml"
                return found
        return document

    def _influx_records(self, text: str) -> list[Any]:
        try:
            found = [record for record, _ in influx.records(text)][:_MOST_RECORDS]
        except PayloadError:
            return []
        heads = " ".join(re.findall(r"(?m)^(?:[^\\ \n]|\\.)+", text)).replace("\\", "")
        if len(self.tags) < _MOST_PATHS:
            self.tags.update(name for record in found for name in record if f",{name}=" in heads)
        self.format = "influx" if found else self.format
        return found

    def _note(self, path: str, value: Any, arrival: float | None) -> None:
        words = words_in(path.rpartition(".")[2])
        is_label = _SENDER_WORDS.intersection(words[-1:]) or path in ("measurement", "bn", "_type")
        if is_label and isinstance(value, str | int) and "." not in path:
            values = self.labels.setdefault(path, set())
            values.update([str(value)[:100]] if len(values) < _MOST_RECORDS else [])
        is_timely = " ".join(words) in _TIME_NAMES or _TIME_WORDS.intersection(words[-1:])
        if is_timely and not _OTHER_TIMES.intersection(words) and (clock := _clock(value, arrival)):
            known = self.clocks.get(path, clock)
            self.clocks[path] = clock if known.has_zone or clock.lead is not None else known
        try:
            number = to_number(str(value) if isinstance(value, bool) else value)  # A flag is none.
        except ValueError:
            self.others.add(path)
        else:
            if not math.isnan(number) or path not in self.numbers:
                self.numbers[path] = number


def _is_senml(entry: Any) -> bool:
    return isinstance(entry, dict) and entry.keys() <= _SENML_KEYS


def _by_shortest_names(values: list[senml.Value]) -> list[dict[str, Any]]:
    """A SenML value stands under several paths. Its unit is named only if it must be."""
    units: dict[str, set[str]] = defaultdict(set)
    records: dict[tuple[str, float], dict[str, Any]] = defaultdict(dict)
    for each in values:
        units[each.base_name + each.name].add(each.unit)
    for base_name, name, unit, _, time, value in values:
        path = re.split("[:/]", base_name + name)[-1]
        if len(units[base_name + name]) > 1 or not path:
            path = unit if unit and not name else f"{path}@{unit}"
        records[base_name, time] |= {"bn": base_name, path: value}
    return list(records.values())


def _leaves(node: Any, path: str = "", is_batch: bool = False) -> Iterator[tuple[str, Any]]:
    """An array is a batch if an array of times stands beside it, and otherwise several readings."""
    if isinstance(node, dict):
        arrays = (value for value in node.values() if isinstance(value, list) and value)
        is_batch = any(_clock(array[-1], None) for array in arrays)
        for key, child in node.items():
            if key and isinstance(key, str):
                yield from _leaves(child, f"{path}.{key}" if path else key, is_batch)
    elif not isinstance(node, list):
        yield path, node
    elif is_batch and node and not isinstance(node[-1], dict | list):
        yield path, node[-1]
    elif path and len(node) <= _LONGEST_VECTOR:
        for place, child in enumerate(node):
            yield from _leaves(child, f"{path}.{place}")
    else:
        yield path, node


def _clock(value: Any, arrival: float | None) -> Clock | None:
    try:
        seconds = to_seconds(value)
        has_zone = seconds == to_seconds(value, zone=timezone(timedelta(hours=1)))
    except ValueError:
        return None
    if not _YEARS_2001_TO_2096[0] < seconds < _YEARS_2001_TO_2096[1]:
        return None
    if has_zone or arrival is None:
        return Clock(has_zone)
    lead = 900 * round((seconds - arrival) / 900)
    is_current = abs(seconds - arrival - lead) < 120 and abs(lead) <= 14 * 3600
    return Clock(False, lead if is_current else None)
