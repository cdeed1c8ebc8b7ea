"""From the bytes of one MQTT message to readings, as a pipeline's config describes them."""

import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from streamsmc.core.scans import scan_table
from streamsmc.formats import influx, senml
from streamsmc.formats.documents import ABSENT, PayloadError, check_batch, lookup, parse, to_text
from streamsmc.formats.timestamps import TimeUnit, epochs_to_seconds, find_zone, to_seconds
from streamsmc.formats.values import MISSING_WORDS, all_finite, brief, to_number

__all__ = ["PayloadError", "PayloadFormat", "Readings", "decode"]

MAX_KEY_LENGTH = 256

_Path = Annotated[str, Field(min_length=1)]
_Paths = Annotated[list[_Path], Field(min_length=1)]
_Scalar = bool | int | float | str


class PayloadFormat(BaseModel):
    """The config keys that say how to read a payload."""

    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)

    format: Literal["auto", "json", "msgpack", "senml", "influx"] = "auto"
    """JSON includes a bare number. `auto` tries text and then msgpack, so a bare msgpack integer
    from 0 to 127 needs `msgpack`."""
    value: _Path | _Paths | None = None
    """The path to the reading, or a list of paths for a vector. By default it is the whole payload,
    or its key `value`."""
    fields: dict[_Path, _Path] = {}
    """In place of `value`, several readings with a stream each: a list of paths, or a table by
    name. There a field may be a table of `path`, `params`, `missing`, `valid`, `unit` and
    `device_class`, and takes what it leaves out from the pipeline."""
    time: _Path | None = None
    """The path to the timestamp. Without one, a reading takes its time of arrival."""
    time_unit: TimeUnit = "auto"
    """Of a timestamp that is a number. `auto` goes by size, which is right from 1973 on."""
    time_format: str | None = None
    """A `strptime` pattern, for dates that are not ISO 8601."""
    timezone: str = "UTC"
    """For dates without a zone: a name, or an offset such as `+01:00`. In the hour that comes
    twice, the time nearer to arrival is taken."""
    key: _Path | _Paths | None = None
    """The path to what tells devices on one topic apart, or a list of paths whose values are joined
    by `-`. Each key is a stream."""
    where: dict[_Path, _Scalar | list[_Scalar]] = {}
    """Conditions that a message must meet: path = value, or path = a list of allowed values."""
    inputs: dict[str, _Path] = {}
    """The path to each of the model's inputs, such as `accuracy`."""

    @property
    def _gives_inputs_alone(self) -> bool:
        return False

    @field_validator("fields", mode="before")
    @classmethod
    def _name_fields_by_path(cls, fields: Any) -> Any:
        return {str(path): path for path in fields} if isinstance(fields, list) else fields

    @field_validator("where", mode="before")
    @classmethod
    def _join_dotted_keys(cls, where: Any) -> Any:
        """TOML reads an unquoted `a.b = 1` as nested tables."""
        return dict(_flatten(where)) if isinstance(where, dict) else where

    @field_validator("timezone")
    @classmethod
    def _check_zone(cls, name: str) -> str:
        find_zone(name)
        return name

    @field_validator("time_format")
    @classmethod
    def _check_pattern(cls, pattern: str | None) -> str | None:
        if pattern is not None:
            try:
                datetime.strptime(datetime(2001, 2, 3, tzinfo=UTC).strftime(pattern), pattern)
            except (ValueError, re.error):
                raise ValueError(f"{pattern!r} is not a pattern such as '%d.%m.%Y %H:%M'") from None
        return pattern

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.value is not None and self.fields:
            raise ValueError("value and fields are both set; keep value for one stream a message")
        if self.format in ("senml", "influx"):
            if self.value is None and not (self.fields or self._gives_inputs_alone):
                raise ValueError(f"format is {self.format!r}; name the reading in value or fields")
            if self.time is not None:
                raise ValueError(f"format {self.format!r} carries its own times; remove time")
        return self


class Readings(NamedTuple):
    """What one message holds for one stream. `key` and `field` are raw text, not topic levels."""

    key: str | None
    field: str | None
    times: np.ndarray  # (k,) Unix seconds, in the payload's order
    values: np.ndarray  # (k, m), NaN where missing
    inputs: dict[str, np.ndarray]  # each (k,), NaN where not given
    stamped: bool  # The times are the sender's, not the time of arrival.
    unit: str = ""  # If the payload names one, as SenML does.


def decode(
    spec: PayloadFormat, payload: bytes, arrival: float, size: int = 1, detection_size: int = 0
) -> list[Readings]:
    """The readings in a payload: none if it is not meant for us, PayloadError if it is unreadable.

    `size` is the number of components that the model observes. Every reading has that many, and
    it tells a vector `[1, 2]` from a batch of two. With a `detection_size`, a reading is a list of
    detections, and becomes a row of `scan_table`.
    """
    streams: dict[tuple[str | None, str | None, bool, str], _Rows] = {}
    total = 0
    for record, times, stamped in _records(spec, payload, arrival):
        if spec.where and not wanted(record, spec.where):
            continue
        key = record_key(record, spec.key) if spec.key else None
        if key is ABSENT:
            continue
        for field, path in spec.fields.items() or [(None, spec.value)]:
            values = _values(record, path, size, detection_size)
            if not values:
                continue
            width = len(path) if isinstance(path, list) else size
            count = len(values) // width
            total += count
            check_batch(total)
            if times is None:
                times, stamped = record_times(spec, record, arrival)
            unit = _unit(record, path) if spec.format == "senml" else ""
            rows = streams.setdefault((key, field, stamped, unit), _Rows([], [], {}))
            rows.values.extend(values)
            rows.times.extend(_align(times, count, "times", spread=not stamped))
            for name, source in spec.inputs.items():
                given = _numbers(lookup(record, source), source)
                rows.inputs.setdefault(name, []).extend(_align(given, count, source))
    return [
        Readings(
            key,
            field,
            np.array(rows.times),
            np.array(rows.values, float).reshape(len(rows.times), -1),
            {name: np.array(column, float) for name, column in rows.inputs.items()},
            stamped,
            unit,
        )
        for (key, field, stamped, unit), rows in streams.items()
    ]


class _Rows(NamedTuple):
    times: list[float]
    values: list[float]
    inputs: dict[str, list[float]]


def _records(
    spec: PayloadFormat, payload: bytes, arrival: float
) -> list[tuple[Any, list[float] | None, bool]]:
    """The payload's records, with their times where the format fixes where those stand."""
    if spec.format == "influx":
        text = to_text(payload)
        if text.lower() not in MISSING_WORDS:
            return [
                (record, [_time(spec, stamp, arrival) if stamp else arrival], bool(stamp))
                for record, stamp in influx.records(text)
            ]
    document = parse(payload, spec.format if spec.format in ("json", "msgpack") else "auto")
    if type(document) is not dict and _is_missing(document):
        return [(None, [arrival], False)]
    if spec.format == "senml":
        return [(r, [time], absolute) for r, time, absolute in senml.records(document, arrival)]
    if type(document) is list and document:
        first = type(document[0])
        if first is dict or (first is list and (spec.value or spec.fields)):
            check_batch(len(document) * max(len(spec.fields), 1))
            return [(record, None, False) for record in document]
    return [(document, None, False)]


def _unit(record: Any, path: str | list[str] | None) -> str:
    """Of a vector, only if all its parts have one."""
    paths = path if isinstance(path, list) else [path or ""]
    units = [senml.unit_of(record, part) for part in paths] if record else []
    return ", ".join(units) if all(units) else ""


def _is_missing(value: Any) -> bool:
    if isinstance(value, str):
        return value.strip().lower() in MISSING_WORDS
    return value is None or value is ABSENT or (isinstance(value, float) and math.isnan(value))


def wanted(record: Any, where: dict[str, Any]) -> bool:
    for path, allowed in where.items():
        found = lookup(record, path)
        choices = allowed if isinstance(allowed, list) else [allowed]
        if not isinstance(found, _Scalar):
            return False
        # Senders differ on whether an id is 57 or "57".
        if found not in choices and str(found) not in map(str, choices):
            return False
    return True


def record_key(record: Any, paths: str | list[str]) -> Any:
    """The parts that are present, joined by hyphens: not every device on a topic has them all."""
    found = [lookup(record, path) for path in ([paths] if isinstance(paths, str) else paths)]
    parts = [part for part in found if part is not ABSENT and part is not None and part != ""]
    if not parts:
        return ABSENT
    if all(isinstance(part, _Scalar) for part in parts):
        key = "-".join(map(str, parts))
        if len(key) <= MAX_KEY_LENGTH:
            return key
    raise PayloadError(
        "key", f"key {brief(parts)} must be text or a number of at most {MAX_KEY_LENGTH} characters"
    )


def _values(
    record: Any, path: str | list[str] | None, size: int, detection_size: int
) -> list[float]:
    """The readings at a path, or at one path for each component, one row after another."""
    if record is None:
        return [math.nan] * (len(path) if isinstance(path, list) else size)
    if isinstance(path, list):
        found = [lookup(record, part) for part in path]
        columns = {at: _numbers(f, path[at]) for at, f in enumerate(found) if f is not ABSENT}
        if not columns:
            return []
        count = max(map(len, columns.values()))
        aligned = [
            _align(columns.get(at, [math.nan]), count, part, spread=found[at] in (ABSENT, None))
            for at, part in enumerate(path)
        ]
        return [value for row in zip(*aligned, strict=True) for value in row]

    if path is None and type(record) is dict and "value" not in record:
        raise PayloadError(
            "value", f"the payload has the fields {brief(list(record))}; set value to one of them"
        )
    name = path or "value"
    reading = lookup(record, name) if path or type(record) is dict else record
    if reading is ABSENT:
        return []
    if detection_size:
        return _scan(reading, name, size, detection_size)
    if type(reading) is not list:
        if size == 1:
            return _numbers(reading, name)
        reading = [reading]
    elif size > 1 and reading and not any(type(item) is list for item in reading):
        reading = [reading]
    check_batch(len(reading))
    if size == 1 and all_finite(reading):
        return reading
    rows = [[math.nan] * size if _is_missing(item) else _numbers(item, name) for item in reading]
    for row in rows:
        if len(row) != size:
            raise PayloadError("value", f"{name} has {len(row)} numbers; the model takes {size}")
    return [value for row in rows for value in row]


def _scan(found: Any, name: str, size: int, detection_size: int) -> list[float]:
    if _is_missing(found):
        return [math.nan] * size
    items = found if type(found) is list else [found]
    check_batch(len(items))
    detections = [_numbers(item, name) for item in items]
    if detection_size > 1 and items and not any(type(item) is list for item in items):
        detections = [[number for (number,) in detections]]
    try:
        return scan_table([detections], size, detection_size)[0].tolist()
    except ValueError as error:
        raise PayloadError("value", f"{name}: {error}") from None


def _numbers(found: Any, name: str) -> list[float]:
    try:
        if type(found) is not list:
            return [math.nan if found is ABSENT else to_number(found)]
        return found if all_finite(found) else [to_number(item) for item in found]
    except ValueError as error:
        raise PayloadError("value", f"{name}: {error}") from None


def record_times(spec: PayloadFormat, record: Any, arrival: float) -> tuple[list[float], bool]:
    found = ABSENT if spec.time is None else lookup(record, spec.time)
    if type(found) is list:
        check_batch(len(found))
        if spec.time_format is None and (seconds := epochs_to_seconds(found, spec.time_unit)):
            return seconds, True
        return [_time(spec, stamp, arrival) for stamp in found], True
    if _is_missing(found):
        return [arrival], False
    return [_time(spec, found, arrival)], True


def _time(spec: PayloadFormat, stamp: Any, arrival: float) -> float:
    zone = find_zone(spec.timezone)
    try:
        return to_seconds(
            stamp, zone=zone, unit=spec.time_unit, pattern=spec.time_format, near=arrival
        )
    except ValueError as error:
        raise PayloadError("time", f"{spec.time or 'time'}: {error}; see time_format") from None


def _align(column: list[float], count: int, name: str, spread: bool = True) -> list[float]:
    if len(column) == count:
        return column
    if spread and len(column) == 1:
        return column * count
    raise PayloadError(
        "batch", f"{name}: {len(column)} for {count} readings; a batch needs one for each"
    )


def _flatten(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in table.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value
