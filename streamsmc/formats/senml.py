"""Sensor Measurement Lists (RFC 8428), as one flat record for each device and time."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from streamsmc.formats.documents import PayloadError, check_batch
from streamsmc.formats.timestamps import LARGEST_TIME
from streamsmc.formats.values import brief, to_number

_RELATIVE_BELOW = 2**28
_LONGEST_NAME = 256
_VERSION = 10
_UNITS = "\0units"  # In a record, under a key that no name has.


class Value(NamedTuple):
    base_name: str
    name: str
    unit: str
    is_in_base_unit: bool
    time: float
    value: Any


def records(pack: Any, now: float) -> list[tuple[dict[str, Any], float, bool]]:
    """Each record with its time, and whether that time is absolute.

    A value stands under its whole name `bn + n`, under `n`, and under the last part of the name.
    Each of these may be followed by `@` and the unit, and a value without `n` also stands under its
    unit alone. Where a name comes in several units, the plain forms mean its base unit, or else its
    first. The base name stands under "bn", and `unit_of` tells a value's unit.
    """
    resolved = list(values(pack))
    plain: dict[str, str] = {}
    for each in sorted(resolved, key=lambda each: not each.is_in_base_unit):
        plain.setdefault(each.base_name + each.name, each.unit)

    found = []
    open_records: dict[tuple[str, float], dict[str, Any]] = {}
    for base_name, short_name, unit, _, time, value in resolved:
        name = base_name + short_name
        record = open_records.get((base_name, time))
        if record is None or f"{name}@{unit}" in record:
            record = open_records[base_name, time] = {"bn": base_name, _UNITS: {}}
            absolute = time >= _RELATIVE_BELOW
            found.append((record, time if absolute else now + time, absolute))
        endings = [f"@{unit}", ""] if plain[name] == unit else [f"@{unit}"]
        exact = [text + ending for text in (name, short_name) for ending in endings]
        loose = [re.split("[:/]", name)[-1] + ending for ending in endings]
        for path in (*exact, *loose, *([] if short_name else [unit])):
            if path in exact or path not in record:
                record[path], record[_UNITS][path] = value, unit
    return found


def unit_of(record: dict[str, Any], path: str) -> str:
    """The unit of the value at a path of a record, or "" if it has none."""
    return record[_UNITS].get(path, "")


def values(pack: Any) -> Iterator[Value]:
    """Base fields carry on until they are given again (section 4.6)."""
    entries = [pack] if isinstance(pack, dict) else pack
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise PayloadError("syntax", f"{brief(pack)} is not SenML, which is an array of objects")
    check_batch(len(entries))
    base_name, base_unit, base_time, base_value = "", "", 0.0, 0.0
    for entry in entries:
        _require_understood(entry)
        base_name, name = _name(entry.get("bn", base_name)), _name(entry.get("n", ""))
        base_unit = _name(entry.get("bu", base_unit) or "", "unit")
        unit = _name(entry.get("u") or base_unit, "unit")
        try:
            base_time = to_number(entry.get("bt", base_time))
            time = base_time + to_number(entry.get("t", 0))
        except ValueError as error:
            raise PayloadError("time", f"SenML time: {error}") from None
        if math.isnan(time) or abs(time) >= LARGEST_TIME:
            raise PayloadError("time", f"SenML time {time} is not in seconds")
        try:
            base_value = to_number(entry.get("bv", base_value))
            if "v" in entry:
                value = base_value + to_number(entry["v"])
            elif "vb" in entry or "vs" in entry:
                value = entry.get("vb", entry.get("vs"))
            else:
                continue
        except ValueError as error:
            raise PayloadError("value", f"SenML value: {error}") from None
        yield Value(base_name, name, unit, unit == base_unit, time, value)


def _require_understood(entry: dict[str, Any]) -> None:
    """Either could change what the numbers mean, so section 4.4 forbids using the pack."""
    version = entry.get("bver", _VERSION)
    try:
        is_newer = to_number(version) > _VERSION
    except ValueError:
        is_newer = True
    if is_newer:
        raise PayloadError("syntax", f"SenML bver is {brief(version)}; up to {_VERSION} is known")
    for label in entry:
        if isinstance(label, str) and label.endswith("_"):
            raise PayloadError(
                "syntax", f"SenML label {brief(label)} is unknown, and its _ forbids ignoring it"
            )


def _name(name: object, what: str = "name") -> str:
    if not isinstance(name, str) or len(name) > _LONGEST_NAME or "\0" in name:
        raise PayloadError(
            "key", f"SenML {what} {brief(name)} must be text of at most {_LONGEST_NAME} characters"
        )
    return name
