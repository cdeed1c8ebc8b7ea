"""Brings the columns of a GPS logger's table to plain form: signed degrees, and times with colons.

Loggers write a hemisphere as a letter in the cell, in a column of its own or in the header; an
angle as degrees, minutes and seconds or as NMEA's ddmm.mmm; and the clock as bare digits.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from datetime import date, timedelta

import numpy as np

from streamsmc.formats.files.columns import Column, by_alias
from streamsmc.formats.files.dates import COMPACT, day_of
from streamsmc.formats.files.numerals import is_missing, tidy, ungrouped
from streamsmc.formats.files.table import Report
from streamsmc.formats.files.timecolumn import TimeFormat

Rewrite = Callable[[list[str]], str]  # from a row, the new text of one of its cells
_Reader = Callable[[str], str]  # the same, from that cell's digits

# For each axis: its limit, and the words for its positive and negative sides.
_AXES = {
    "latitude": (90, {"n", "north"}, {"s", "south"}),
    "longitude": (180, {"e", "east"}, {"w", "west"}),
}
_PART = r"(\d+(?:[.,]\d+(?:e[+-]\d\d?)?)?)"
_AFTER_DEGREES, _AFTER_MINUTES = r"(?: *(?:[°od:]|deg) *| +)", r"(?: *['\u2019\u2032m:] *| +)"
_ANGLE = re.compile(
    rf"([a-z]*) *([+-]?){_PART}(?:{_AFTER_DEGREES}{_PART}(?:{_AFTER_MINUTES}{_PART})?)?"
    r"(?:[ °'\"\u2019\u201d\u2032]|o|deg)*([a-z]*)"
)
_CLOCK_WORDS = frozenset(["time", "utc", "gmt", "local", "gps", "fix", "hhmmss", "hhmm", "zeit"])
_DATE_WORDS = frozenset(["date", "datum", "ddmmyy", "yymmdd"])
_HHMMSS = re.compile(r"([01]\d|2[0-3])([0-5]\d)([0-5]\d(?:\.\d+)?)")


def find_rewrites(
    columns: Sequence[Column], time: TimeFormat, mark: str, report: Report
) -> dict[int, Rewrite]:
    """By the place of each column that needs one. A position's unnamed columns get names."""
    position = _position(columns)
    found = dict(_angles(position, columns, report))
    if time.pattern is None and time.unit == "auto":
        # A spreadsheet takes such digits for a number, and may export 170000 as 170,000.
        plain = [
            Column(c.place, c.name, [ungrouped(cell, mark) for cell in c.sample])
            if (_CLOCK_WORDS | _DATE_WORDS).intersection(c.words)
            else c
            for c in columns
        ]
        for place, read in _compact_times(plain, bool(position), time.order, report):
            found[place] = _digits_rewrite(place, mark, read)
    return found


def _digits_rewrite(place: int, mark: str, read: _Reader) -> Rewrite:
    return lambda row: read(ungrouped(row[place], mark))


def _position(columns: Sequence[Column]) -> dict[str, Column]:
    named = {axis: column for axis in _AXES if (column := by_alias(columns, axis))}
    if named:
        return named
    # A lone W is more likely watts.
    marked = {
        axis: next((c for c in columns if _is_marked(c, columns, axis)), None) for axis in _AXES
    }
    if not all(marked.values()):
        return {}
    for axis, column in marked.items():
        if column:
            column.name = column.name or axis
    return {axis: column for axis, column in marked.items() if column}


def _is_marked(column: Column, columns: Sequence[Column], axis: str) -> bool:
    """Whether it holds fine angles, each with a hemisphere in its cell or the next."""
    _, positive, negative = _AXES[axis]
    cells = _filled(column)[:20]
    angles = [_parse(cell) for cell in cells if re.search(r"[.,]\d{3}|°", cell)]
    if 2 * len(angles) <= len(cells) or None in angles:
        return False
    beside = any(holds_sides(other, axis) for other in columns[column.place + 1 :][:1])
    return beside or all(angle and angle[1] in positive | negative for angle in angles)


def _angles(
    position: dict[str, Column], columns: Sequence[Column], report: Report
) -> Iterator[tuple[int, Rewrite]]:
    parsed = {axis: list(filter(None, map(_parse, _filled(c)))) for axis, c in position.items()}
    sizes = {
        axis: np.abs([size for size, _ in angles]) for axis, angles in parsed.items() if angles
    }
    packed = len(sizes) == 2 and _is_packed(position, sizes)
    if packed:
        report.say("the position is read as degrees and minutes run together, ddmm.mmm")
    for axis in sizes:
        column, (_, positive, negative) = position[axis], _AXES[axis]
        others = [c for c in columns if holds_sides(c, axis) and _may_name_sides(c, column)]
        sides = min(others, key=lambda c: abs(c.place - column.place - 0.5), default=None)
        words = set(column.words)
        default = min(words & negative) if words & negative and not words & positive else ""
        if default and all(size >= 0 and not side for size, side in parsed[axis]):
            report.say(f"{column.label} is taken to count degrees {max(negative, key=len)}")
        else:
            default = ""
        scale = 1e-7 if re.search("(?i)e7$", column.name) else 1.0
        is_plain = all(re.fullmatch(r"[+-]?[\d.,]+", tidy(cell)) for cell in _filled(column))
        if sides or default or packed or scale != 1 or not is_plain:
            yield column.place, _angle_rewrite(column, axis, sides, default, packed, scale)


def _angle_rewrite(
    column: Column, axis: str, sides: Column | None, default: str, packed: bool, scale: float
) -> Rewrite:
    _, positive, negative = _AXES[axis]

    def rewrite(row: list[str]) -> str:
        if (angle := _parse(row[column.place])) is None:
            return "" if is_missing(row[column.place]) else "no angle"
        size, side = angle
        side = side or (tidy(row[sides.place]).lower() if sides else default)
        if (side or sides) and side not in positive | negative:
            return "no hemisphere"
        if packed:
            size = np.sign(size) * (abs(size) // 100 + abs(size) % 100 / 60)
        return f"{-abs(size * scale) if side in negative else size * scale:.10f}"

    return rewrite


def _parse(cell: str) -> tuple[float, str] | None:
    """An angle, and the word for its side, which may be "".

    >>> _parse("47°30'36.0\\"S"), _parse("W 8 15.0")
    ((47.51, 's'), (8.25, 'w'))
    """
    if len(cell) > 40 or (match := _ANGLE.fullmatch(tidy(cell).lower())) is None:
        return None
    before, sign, *parts, after = match.groups()
    size = sum(float(part.replace(",", ".")) / 60**at for at, part in enumerate(parts) if part)
    return (-size if sign == "-" else size), before + after


def _is_packed(position: dict[str, Column], sizes: dict[str, np.ndarray]) -> bool:
    """Whether angles are ddmm.mmm: too large for degrees, or padded as only that form is."""
    limits = {axis: _AXES[axis][0] for axis in sizes}
    fits = all(np.mean((s % 100 < 60) & (s <= 100 * limits[a])) > 0.95 for a, s in sizes.items())
    padded = re.match(r"\D*\d{4}\.", _filled(position["latitude"])[0])
    return fits and bool(padded or np.median(sizes["latitude"]) > 90)


def holds_sides(column: Column, axis: str) -> bool:
    _, positive, negative = _AXES[axis]
    cells = [tidy(cell).lower() for cell in _filled(column)]
    return sum(cell in positive | negative for cell in cells) > 0.9 * len(cells)


def _may_name_sides(other: Column, angle: Column) -> bool:
    is_bearing = {"wind", "heading", "course", "bearing", "aspect"}.intersection(other.words)
    is_named = re.search(r"(?i)hem|lat|lon|n\W?s|e\W?w", other.name)
    return not is_bearing and bool(is_named or abs(other.place - angle.place) == 1)


def _compact_times(
    columns: Sequence[Column], is_gps: bool, order: str | None, report: Report
) -> Iterator[tuple[int, _Reader]]:
    dates = [c for c in columns if _DATE_WORDS.intersection(c.words)]
    days = [c for c in dates if _all_match(r"\d{5,6}(\.0)?", c) and _date_order(c)]
    has_day = bool(days) or any(map(_holds_days, dates))
    has_clock = any(column.kind == "clock" for column in columns)
    for column in columns:
        is_named = column.words and set(column.words) <= _CLOCK_WORDS
        if is_named and not has_clock and _all_match(r"\d{1,6}(\.\d+)?", column):
            short = (has_day or "hhmm" in column.words) and _all_match(r"\d{1,4}", column)
            short = short and (_all_match(r"\d{4}", column) or not np.any(column.numbers % 5))
            read = _clock_reader("00" if short else "")
            if has_clock := _is_clock(column, read, has_day, is_gps):
                form = "HHMM" if short else "HHMMSS"
                report.say(f"{column.label} is read as {form}; for seconds, give --time-unit s")
                yield column.place, read
    if days and has_clock:  # Alone, six digits are as likely a year and a month.
        place, chosen = days[0].place, order or _date_order(days[0]) or "ymd"
        first = _day(_filled(days[0])[0], chosen)
        report.say(f"{days[0].label} begins on {first}; if not, give --date-order")
        yield place, lambda cell: str(_day(cell, chosen) or "")
    for column in dates:
        if column.kind == "number" and _holds_days(column):
            yield column.place, str


def _holds_days(column: Column) -> bool:
    is_bare = column.kind == "date" and ":" not in _filled(column)[0]
    return is_bare or (_all_match(COMPACT.pattern, column) and _all_match(r"\d{8}", column))


def _clock_reader(seconds: str) -> _Reader:
    def read(cell: str) -> str:
        whole, point, fraction = (cell + seconds).partition(".")
        match = _HHMMSS.fullmatch(whole.zfill(6) + point + fraction) if whole != seconds else None
        return ":".join(match.groups()) if match else ""

    return read


def _is_clock(column: Column, read: _Reader, has_day: bool, is_gps: bool) -> bool:
    """Whether digits that could count seconds are rather a time of day."""
    cells = _filled(column)
    if sum(not read(cell) for cell in cells) > len(cells) / 20:
        return False
    whole = column.numbers.astype(int)
    is_wide = np.median(whole) >= 10_000
    # A count of seconds would pass through 60 to 99 on its way to the next hundred.
    skips = len(set(whole // 100)) > 1 and len(set(whole % 100)) > 2
    is_padded = any(re.match(r"0\d{5}", cell) for cell in cells)
    is_named = bool({"hhmmss", "hhmm"}.intersection(column.words))
    return bool(is_named or is_padded or has_day or (is_wide and (is_gps or skips)))


def _date_order(column: Column) -> str | None:
    """The order that keeps the days closest together, and then the latest that is not to come."""
    cells, ranked = _filled(column), list[tuple[timedelta, bool, int, int, str]]()
    for order in ("dmy", "ymd", "mdy"):
        days = [day for cell in cells if (day := _day(cell, order))]
        if len(days) > 0.9 * len(cells):
            is_to_come = max(days) > date.today() + timedelta(days=2)
            ranked.append((max(days) - min(days), is_to_come, -max(days).year, len(ranked), order))
    return min(ranked)[-1] if ranked else None


def _day(cell: str, order: str) -> date | None:
    digits = tidy(cell).removesuffix(".0").zfill(6)
    return day_of(re.findall("..", digits), order) if re.fullmatch(r"\d{6}", digits) else None


def _filled(column: Column) -> list[str]:
    return [cell for cell in column.sample if not is_missing(cell)]


def _all_match(pattern: str, column: Column) -> bool:
    cells = _filled(column)
    return sum(bool(re.fullmatch(pattern, tidy(cell))) for cell in cells) > 0.95 * len(cells)
