"""The usual payload, which holds one number for each stream, read without building arrays.

It is a short cut to what `payloads.decode` gives, at a fifth of the cost. Whatever is unusual or
wrong about a payload is left for that to deal with.
"""

import math
from collections.abc import Callable
from typing import Any

from streamsmc.formats.documents import ABSENT, lookup, parse
from streamsmc.formats.payloads import PayloadFormat, record_key, record_times, wanted
from streamsmc.formats.timestamps import LARGEST_TIME

# The key or "", the time, whether that is the sender's, and each field's name or "" with its value.
Singles = tuple[str, float, bool, list[tuple[str, float]]]
Reader = Callable[[bytes, float], Singles | None]

_NUMBERS = (float, int)
_LARGEST = 2**53  # Whole numbers beyond this are rounded, and far beyond it do not fit a float.


def single_reader(spec: PayloadFormat) -> Reader | None:
    """A function of a payload and its arrival, which gives None where `decode` is needed."""
    if spec.format in ("senml", "influx") or spec.inputs or isinstance(spec.value, list):
        return None
    paths = list(spec.fields.items()) or [("", spec.value or "value")]
    encoding, where, key_paths, time_path = spec.format, spec.where, spec.key, spec.time
    takes_bare = not (spec.fields or spec.value or where or key_paths)
    in_seconds = spec.time_unit in ("auto", "s") and spec.time_format is None

    def read(payload: bytes, arrival: float) -> Singles | None:
        record = parse(payload, encoding)
        if type(record) is not dict:
            if takes_bare and type(record) in _NUMBERS and abs(record) < _LARGEST:
                return "", arrival, False, [("", record)]
            return None
        if where and not wanted(record, where):
            return "", arrival, False, []
        key = record_key(record, key_paths) if key_paths else ""
        values = []
        for field, path in paths:
            value = record[path] if path in record else lookup(record, path)
            if type(value) in _NUMBERS and abs(value) < _LARGEST:
                values.append((field, value))
            elif value is None:
                values.append((field, math.nan))
            elif value is not ABSENT:
                return None
        if key is ABSENT or not values:
            return None
        if time_path is None:
            return key, arrival, False, values
        stamp: Any = record.get(time_path)
        if in_seconds and type(stamp) in _NUMBERS and abs(stamp) < LARGEST_TIME:
            return key, stamp, True, values
        times, stamped = record_times(spec, record, arrival)
        return (key, times[0], stamped, values) if len(times) == 1 else None

    return read
