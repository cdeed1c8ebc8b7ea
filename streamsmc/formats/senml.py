"""Sensor Measurement Lists (RFC 8428), as one flat record for each device and time."""

import math
import re
from typing import Any

from streamsmc.formats.documents import PayloadError, check_batch
from streamsmc.formats.timestamps import LARGEST_TIME
from streamsmc.formats.values import brief, to_number

_RELATIVE_BELOW = 2**28
_LONGEST_NAME = 256


def records(pack: Any, now: float) -> list[tuple[dict[str, Any], float, bool]]:
    """Each record with its time, and whether that time is absolute.

    A value stands under its whole name `bn + n`, under `n`, and under the last part of the name.
    The base name stands under "bn".
    """
    entries = [pack] if isinstance(pack, dict) else pack
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise PayloadError("syntax", f"{brief(pack)} is not SenML, which is an array of objects")
    check_batch(len(entries))

    found = []
    open_records: dict[tuple[str, float], dict[str, Any]] = {}
    base_name, base_time, base_value = "", 0.0, 0.0
    for entry in entries:
        base_name, short_name = _name(entry.get("bn", base_name)), _name(entry.get("n", ""))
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

        name = base_name + short_name
        record = open_records.get((base_name, time))
        if record is None or name in record:
            record = open_records[base_name, time] = {"bn": base_name}
            absolute = time >= _RELATIVE_BELOW
            found.append((record, time if absolute else now + time, absolute))
        record.setdefault(re.split("[:/]", name)[-1], value)
        record[name] = record[short_name] = value
    return found


def _name(name: object) -> str:
    if not isinstance(name, str) or len(name) > _LONGEST_NAME:
        raise PayloadError(
            "key", f"SenML name {brief(name)} must be text of at most {_LONGEST_NAME} characters"
        )
    return name
