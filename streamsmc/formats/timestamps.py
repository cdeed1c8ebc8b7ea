"""One timestamp, in any of its usual spellings, as Unix seconds."""

import difflib
import re
from datetime import UTC, datetime, tzinfo
from email.utils import parsedate_to_datetime
from functools import cache
from typing import Literal
from zoneinfo import ZoneInfo, available_timezones

from streamsmc.formats.values import all_finite, brief

TimeUnit = Literal["auto", "s", "ms", "us", "ns"]
PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}

# The year 5138 in seconds, and 1973 in milliseconds, so size alone tells the units apart.
LARGEST_TIME = 10**11

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_COMPACT = re.compile(r"(19|20)\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d[0-5]\d")
_YEAR_FIRST = re.compile(r"^(\d{4})[/.](\d\d)[/.](\d\d)")
_OFFSET = re.compile(r"[+-]\d\d:?\d\d")


@cache
def find_zone(name: str) -> tzinfo:
    """The zone for an IANA name such as Europe/Berlin, or for an offset such as +01:00."""
    try:
        if name.upper() in ("UTC", "Z"):
            return UTC
        if _OFFSET.fullmatch(name):
            return datetime.strptime(name, "%z").tzinfo or UTC
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        close = difflib.get_close_matches(name.title(), available_timezones(), n=1, cutoff=0.5)
        example = close[0] if close else "Europe/Berlin"
        raise ValueError(
            f"{name!r} is not a time zone; give a name such as {example!r}, or an offset such as "
            "'+01:00'"
        ) from None


def unit_of(epoch: float) -> str:
    """The unit in which an epoch number falls before the year 5138."""
    return next((u for u, n in PER_SECOND.items() if abs(epoch) < LARGEST_TIME * n), "ns")


def in_zone(moment: datetime, zone: tzinfo, near: float) -> float:
    """Unix seconds. A local time that occurs twice is taken as the one closer to `near`."""
    if moment.tzinfo is not None:
        return moment.timestamp()
    first = moment.replace(tzinfo=zone).timestamp()
    if zone is UTC:
        return first
    second = moment.replace(tzinfo=zone, fold=1).timestamp()
    return second if first < second and abs(second - near) < abs(first - near) else first


def to_seconds(
    stamp: object,
    *,
    zone: tzinfo = UTC,
    unit: TimeUnit = "auto",
    pattern: str | None = None,
    near: float = 0.0,
) -> float:
    """Read an epoch number or a date. `pattern` is for strptime; other dates must be unambiguous.

    >>> to_seconds("1772611689000") == to_seconds("2026-03-04T09:08:09+01:00")
    True
    """
    try:
        if pattern is not None:
            return in_zone(datetime.strptime(str(stamp).strip(), pattern), zone, near)
        number = stamp
        if isinstance(stamp, str):
            text = stamp.strip()
            if unit == "auto" and _COMPACT.fullmatch(text):
                return in_zone(datetime.strptime(text, "%Y%m%d%H%M%S"), zone, near)
            if len(text) > 64 or not _NUMBER.fullmatch(text):
                return in_zone(_date(text), zone, near)
            number = int(text) if text.isdigit() else float(text)
        if isinstance(number, int | float) and not isinstance(number, bool):
            seconds = number / PER_SECOND[unit_of(number) if unit == "auto" else unit]
            if abs(seconds) < LARGEST_TIME:
                return seconds
    except (ValueError, OverflowError):
        pass
    expected = f"of the form {pattern!r}" if pattern else "an epoch number or an ISO 8601 date"
    raise ValueError(f"{brief(stamp)} is not {expected}")


def epochs_to_seconds(stamps: list, unit: TimeUnit) -> list[float] | None:
    """`to_seconds` of each, at once. None unless they are all sound epoch numbers in one unit."""
    if not (stamps and set(map(type, stamps)) <= {int, float} and all_finite(stamps)):
        return None
    low, high = min(stamps), max(stamps)
    units = {unit_of(low), unit_of(high)} if unit == "auto" else {unit}
    scale = PER_SECOND[units.pop()]
    if units or low < 0 or high / scale >= LARGEST_TIME:
        return None
    return [stamp / scale for stamp in stamps]


def _date(text: str) -> datetime:
    if text[10:11] in "T " and text[13:14] == ".":  # Python would read 08.30 as 08:00:00.3.
        raise ValueError(text)
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        if not text[:4].isdigit():
            # That parser drops what it does not know, such as a trailing PM.
            if not text.endswith(("GMT", "UTC")) and not _OFFSET.fullmatch(text[-5:]):
                raise
            return parsedate_to_datetime(text)
    text = _YEAR_FIRST.sub(r"\1-\2-\3", text.upper())
    return datetime.fromisoformat(re.sub(r" ?(UTC|GMT)$", "Z", text))
