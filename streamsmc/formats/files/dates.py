"""A column of dates or times of day, in any of the usual spellings, as seconds."""

import math
import re
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime, tzinfo

from dateutil import parser

from streamsmc.formats.files.numerals import AmbiguityError, tidy
from streamsmc.formats.timestamps import in_zone
from streamsmc.formats.values import brief

DAY = 86400
COMPACT = re.compile(r"(1[89]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([0-2]\d([0-5]\d){1,2})?")

_EPOCH = datetime(1970, 1, 1)
_NUMERIC = re.compile(
    r"(\d{4}|\d\d?) ?([-/.年]) ?(\d\d?) ?(?:\2|月) ?(\d{4}|\d\d?)[.日]?"
    r"(?:(?:[T_ -]|, | - ) *(\d\d?[:.]\d\d[\d:.,]*(?: ?[a-z+-].*)?|\d\d? ?[ap]m))?",
    re.I,
)
_MONTH = re.compile(r"(\d{4})[-/](\d\d)|(\d\d?)/(\d{4})")
_QUARTER = re.compile(r"(\d{4})[- ]?Q([1-4])")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +", re.I)
_ISO = re.compile(r"\d{8}[T ]\d\d:?\d\d.*|\d{4}-W\d\d.*|\d{4}-\d\d-\d\dT\d\d\S*")
_MONTH_NAME = re.compile(r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.I)
_CLOCK = re.compile(r"(\d{1,3}):([0-5]\d)(?::([0-5]\d))?([.,]\d+)? ?([ap]m)?", re.I)
_ZONES = {
    **{"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2},
    **{"EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5},
    **{"MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(tidy(cell)))


def is_date(cell: str) -> bool:
    """Whether a cell is a date, with or without a time, in some order of day and month."""
    text = _bare(cell)
    if _NUMERIC.fullmatch(text):
        return True
    try:
        _moment(text, "dmy")
    except (ValueError, OverflowError):
        return False
    return True


def find_order(cells: Iterable[str]) -> str:
    """The order of day, month and year. It reads on until a date settles it, or raises."""
    spans = dict.fromkeys(("dmy", "mdy", "ymd"), (date.max, date.min))
    example, last = None, None
    for cell in cells:
        match = _NUMERIC.fullmatch(_bare(cell))
        if match is None or match.group(1, 3, 4) == last:
            continue
        last = match.group(1, 3, 4)
        if len(last[0]) == 4:
            return "dmy"
        days = {order: day for order in spans if (day := day_of(last, order))}
        if match[2] == "." and "dmy" in days:  # Nobody who writes dots puts the month first.
            days.pop("mdy", None)
        if len(days) == 1:
            return next(iter(days))
        if days:
            spans = {o: (min(spans[o][0], day), max(spans[o][1], day)) for o, day in days.items()}
            if len({day for order, day in days.items() if order != "ymd"}) > 1 or "-" in match[2]:
                example = example or cell
    # A short year could also stand first. That is rare, so it needs the dates to lie closer.
    lengths = {order: end - start for order, (start, end) in spans.items()}
    if "ymd" in spans and all(lengths["ymd"] < n for o, n in lengths.items() if o != "ymd"):
        example = example or "/".join(last or ())
    elif "ymd" in spans and lengths["ymd"] > min(lengths.values()):
        del spans["ymd"]
    if example and len(set(spans.values())) > 1:
        flags = " or ".join(f"--date-order {order}" for order in spans)
        raise AmbiguityError(f"dates such as {brief(example)} are ambiguous; give {flags}")
    return next(iter(spans))


class Dates:
    """Reads a column from top to bottom, since a time may need those before it to make sense."""

    def __init__(self, order: str = "dmy", zone: tzinfo = UTC, pattern: str | None = None) -> None:
        self._order, self._zone, self._pattern = order, zone, pattern
        self._last = self._expected = math.nan

    def read(self, cells: Sequence[str]) -> list[float]:
        """Unix seconds, NaN where a cell is no date."""
        if self._zone is UTC and self._pattern is None:
            try:
                # Python would take the 30 of 08.30 for a fraction of a second.
                if all(cell[4:5] == "-" and cell[13:14] != "." for cell in cells):
                    return [(datetime.fromisoformat(c) - _EPOCH).total_seconds() for c in cells]
            except (ValueError, TypeError):
                pass
        return [self._read_one(tidy(cell)) for cell in cells]

    def _read_one(self, text: str) -> float:
        try:
            if self._pattern is None:
                moment = _moment(_bare(text), self._order)
            else:
                moment = datetime.strptime(text, self._pattern)
            seconds = in_zone(moment, self._zone, near=self._expected)
        except (ValueError, OverflowError):
            return math.nan
        self._expected = seconds if math.isnan(self._last) else 2 * seconds - self._last
        self._last = seconds
        return seconds


class Clocks:
    """Reads times of day, as seconds from the first day's midnight."""

    def __init__(self) -> None:
        self._last, self._midnight = math.nan, 0.0

    def read(self, cells: Sequence[str]) -> list[float]:
        return [self._read_one(tidy(cell)) for cell in cells]

    def _read_one(self, text: str) -> float:
        match = _CLOCK.fullmatch(text)
        if match is None:
            return math.nan
        hour, minute, second = (int(part or 0) for part in match.group(1, 2, 3))
        if match[5]:
            hour = hour % 12 + 12 * (match[5].lower() == "pm")
        elif match[4] and not match[3]:  # A stopwatch: 08:09.5.
            hour, minute, second = 0, hour, minute
        seconds = 3600 * hour + 60 * minute + second + float(f"0.{(match[4] or '')[1:]}")
        if seconds - self._last < -DAY / 2:
            self._midnight += DAY
        elif seconds - self._last > DAY * 5 / 6 and seconds < DAY:  # The newest row is first.
            self._midnight -= DAY
        self._last = seconds
        return self._midnight + seconds


def _bare(cell: str) -> str:
    return _WEEKDAY.sub("", tidy(cell))


def day_of(parts: Sequence[str], order: str) -> date | None:
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        return date(century + int(year), int(month), int(day)) if len(year) > 1 else None
    except ValueError:
        return None


def _moment(text: str, order: str) -> datetime:
    if match := _NUMERIC.fullmatch(text):
        day = day_of(match.group(1, 3, 4), "ymd" if len(match[1]) == 4 else order)
        if day is None:
            raise ValueError(text)
        clock = re.sub(r"^(\d\d?)\.(\d\d)(?:\.(\d\d))?", _with_colons, match[5] or "00:00")
        if re.fullmatch("24:00(:00)?", clock):
            return datetime.fromordinal(day.toordinal() + 1)
        text = f"{day} {clock.zfill(len(clock) + (clock[1] == ':'))}"
        try:
            return datetime.fromisoformat(text.replace(" UTC", "Z"))
        except ValueError:
            pass
    elif match := _MONTH.fullmatch(text):
        return datetime(int(match[1] or match[4]), int(match[2] or match[3]), 1)
    elif match := _QUARTER.fullmatch(text):
        return datetime(int(match[1]), 3 * int(match[2]) - 2, 1)
    elif _ISO.fullmatch(text):
        return datetime.fromisoformat(text)
    elif len(text) > 80 or not _MONTH_NAME.search(text):
        raise ValueError(text)
    # dateutil would turn the sign of GMT+1 round, and knows neither (names) nor a colon for a T.
    text = re.sub(r"(GMT|UTC)(?=[+-])| \(.*\)$|(?<=/\d{4}):", lambda m: " " * (m[0] == ":"), text)
    moment = parser.parse(text, default=datetime(4, 1, 1), tzinfos=_offset, dayfirst=not match)
    if moment.year == 4:
        raise ValueError(text)
    return moment


def _with_colons(match: re.Match[str]) -> str:
    return ":".join(part for part in match.groups() if part)


def _offset(name: str | None, offset: int | None) -> int | None:
    if offset is not None or name is None:
        return offset
    if name not in _ZONES:
        raise ValueError(name)
    return 3600 * _ZONES[name]
