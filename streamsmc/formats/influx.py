"""InfluxDB line protocol, as one flat record a line."""

import re
from typing import Any

from streamsmc.formats.documents import PayloadError, check_batch
from streamsmc.formats.values import brief

# Possessive quantifiers never backtrack, so matching is linear in the line, whatever it holds.
_NAME = r"(?:[^\\ ,=]++|\\.)++"
_VALUE = r'"(?:[^"\\]++|\\.)*+"|[^ ,"]++'
_FIELD = rf"{_NAME}=(?:{_VALUE})"
_LINE = re.compile(
    rf"((?:[^\\ ,]++|\\.)++)((?:,{_NAME}={_NAME})*+) ++({_FIELD}(?:,{_FIELD})*+)(?: ++(-?\d++))?"
)
_TAGS = re.compile(rf"({_NAME})=({_NAME})")
_FIELDS = re.compile(rf"({_NAME})=({_VALUE})")
_ESCAPE = re.compile(r'\\([ ,="\\])')
_BOOLEANS = {"t": True, "true": True, "f": False, "false": False}


def records(text: str) -> list[tuple[dict[str, Any], str | None]]:
    """Each line's tags and fields, with its measurement under "measurement", and its timestamp."""
    check_batch(text.count("\n") + 1)
    found = []
    for line in map(str.strip, text.replace("\r", "\n").split("\n")):
        if not line or line.startswith("#"):
            continue
        match = _LINE.fullmatch(line)
        if match is None:
            raise PayloadError(
                "syntax", f"{brief(line)} is not 'measurement[,tag=x] field=1 [timestamp]'"
            )
        measurement, tags, fields, stamp = match.groups()
        record: dict[str, Any] = {"measurement": _plain(measurement)}
        record.update((_plain(name), _plain(value)) for name, value in _TAGS.findall(tags))
        record.update((_plain(name), _field(value)) for name, value in _FIELDS.findall(fields))
        found.append((record, stamp))
    return found


def _plain(text: str) -> str:
    return _ESCAPE.sub(r"\1", text) if "\\" in text else text


def _field(text: str) -> str | bool:
    if text[0] == '"':
        return _plain(text[1:-1])
    if text[-1] in "iu" and text[:-1].lstrip("-").isdecimal():
        return text[:-1]
    return _BOOLEANS.get(text.lower(), text)
