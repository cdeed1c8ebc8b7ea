"""Turns the cells of a table's time column, or of its parts, into numbers."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamsmc.formats.files.columns import Column
from streamsmc.formats.files.dates import COMPACT, DAY, Clocks, Dates, find_order
from streamsmc.formats.files.numerals import Numerals, is_missing, tidy
from streamsmc.formats.files.table import Report
from streamsmc.formats.timestamps import PER_SECOND, find_zone, unit_of
from streamsmc.formats.values import brief

_YEAR_LAST = re.compile(r"\D*\d\d? ?[-/.] ?\d.*")
_SERIAL_OF_1970 = 25569
_SERIALS = (32874, 54789)  # 1990 to 2050

Cells = Sequence[Sequence[str]]  # The cells of each part.


class TimeFormat(NamedTuple):
    """What the user says of the time, where the file does not."""

    unit: str = "auto"
    pattern: str | None = None
    order: str | None = None
    zone: str = "UTC"


class TimeReader(NamedTuple):
    read: Callable[[Cells], np.ndarray]  # NaN where a cell is no time.
    dated: bool  # The result is Unix seconds.


def time_reader(
    parts: Sequence[Column],
    given: TimeFormat,
    scan: Callable[[Column], Iterator[str]],
    numerals: Callable[[Column], Numerals],
    report: Report,
) -> TimeReader:
    """`scan` yields a whole column, for when its first cells leave a doubt."""
    first, zone = parts[0], find_zone(given.zone)
    sample = [tidy(cell) for cell in first.sample if not is_missing(cell)]
    compact = given.unit == "auto" and _most(COMPACT, sample)

    if given.pattern is not None:
        dates = Dates(zone=zone, pattern=given.pattern)
        return TimeReader(lambda cells: np.array(dates.read(_join(cells))), True)
    if first.kind == "date" or compact or len(parts) > 1:
        year_first = first.kind != "date" or not _most(_YEAR_LAST, sample)
        dates = Dates(given.order or ("dmy" if year_first else find_order(scan(first))), zone)
        spell = _join if first.kind == "date" and parts[-1].kind != "number" else _spell
        return TimeReader(lambda cells: np.array(dates.read(spell(cells))), True)
    if first.kind == "clock":
        clocks = Clocks()
        return TimeReader(lambda cells: np.array(clocks.read(cells[0])), False)
    if first.kind != "number":
        raise ValueError(
            f"{first.label} holds {brief(sample[0] if sample else '')}, which is no time that is "
            "known; give --time-format, such as '%d.%m.%Y %H:%M', or another --time-column"
        )

    numbers, unit = numerals(first), _unit(first, given.unit, report)
    if unit == "spreadsheet":
        dates = Dates(zone=zone)

        def read_serials(cells: Cells) -> np.ndarray:
            # A day's fraction is stored to about a millisecond.
            local = np.round((numbers.read(cells[0])[0] - _SERIAL_OF_1970) * DAY, 2) * 1000
            return np.array(
                dates.read(np.rint(local).astype("datetime64[ms]").astype(str).tolist())
            )

        return TimeReader(read_serials, True)
    scale = PER_SECOND[unit]
    dated = bool(1e8 < np.median(first.numbers) / scale < 1e10)
    return TimeReader(lambda cells: numbers.read(cells[0])[0] / scale, dated)


def _unit(column: Column, given: str, report: Report) -> str:
    if given != "auto":
        return given
    middle = float(np.median(column.numbers))
    if _SERIALS[0] < middle < _SERIALS[1] and np.quantile(column.numbers, 0.1) > _SERIAL_OF_1970:
        if {"date", "datum", "datetime", "timestamp"}.intersection(column.words):
            report.say(f"{column.label} is read as spreadsheet dates; if not, give --time-unit s")
            return "spreadsheet"
        report.say(f"if {column.label} holds spreadsheet dates, give --time-unit spreadsheet")
    named = [word for word in column.words if word in PER_SECOND]
    return named[0] if named else "ms" if "millis" in column.words else unit_of(middle)


def _most(pattern: re.Pattern[str], sample: Sequence[str]) -> bool:
    return 2 * sum(bool(pattern.fullmatch(cell)) for cell in sample) > len(sample)


def _join(cells: Cells) -> Sequence[str]:
    return (
        cells[0]
        if len(cells) == 1
        else [" ".join(map(tidy, row)) for row in zip(*cells, strict=True)]
    )


def _spell(cells: Cells) -> list[str]:
    """Dates from parts such as (2026, 3, 4, 8), (20260304, 08:08) or (2026-03-04, 8)."""
    found = []
    for row in zip(*cells, strict=True):
        first, *rest = map(tidy, row)
        if COMPACT.fullmatch(first):
            first, rest = first[:4], [*re.findall("..", first[4:]), *rest]
        if first.isdecimal():
            first, rest = "-".join([first, *rest, "1"][:3]), rest[2:]
        clock = ":".join(part.zfill(2) for part in rest)
        found.append(f"{first} {clock}{':00' * (':' not in clock)}" if rest else first)
    return found
