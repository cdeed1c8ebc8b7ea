"""Tells apart the sensors of a long-form table, which has a row for each reading of any of them.

Readings of several sensors, taken as one series, would give an estimate of none.
"""

import shlex
from collections.abc import Sequence

import numpy as np

from streamsmc.formats.files.columns import Column
from streamsmc.formats.files.numerals import tidy
from streamsmc.formats.files.table import Report

MOST_SOURCES = 100_000

_SOURCE_WORDS = frozenset(
    ["sensor", "device", "entity", "station", "topic", "field", "measurement", "metric", "channel"]
) | {"node", "mote", "tag", "series", "variable", "parameter", "meter", "vehicle", "probe", "host"}
_NAMING_WORDS = frozenset(["id", "name", "no", "nr", "number", "code", "key", "type"])


class Sources:
    """Numbers the combinations of cells in `columns`, in the order that they first occur."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self.columns = columns
        self._numbers: dict[tuple[str, ...], int] = {}

    @property
    def keys(self) -> list[dict[str, str]]:
        """For each number, its cells by column. A column with only one value is left out."""
        values = zip(self.columns, zip(*self._numbers, strict=True), strict=False)
        varying = [(c.label, cells) for c, cells in values if len(set(cells)) > 1]
        count = max(len(self._numbers), 1)
        return [{label: cells[at] for label, cells in varying} for at in range(count)]

    def number(self, rows: Sequence[list[str]], kept: np.ndarray) -> np.ndarray:
        found, numbers = np.zeros(len(rows)), self._numbers
        if self.columns:
            places = [column.place for column in self.columns]
            for at in np.flatnonzero(kept).tolist():
                key = tuple(rows[at][place].strip() for place in places)
                found[at] = numbers.setdefault(key, len(numbers))
            if len(numbers) > MOST_SOURCES:
                labels = ", ".join(column.label for column in self.columns)
                raise ValueError(f"{labels} names over {MOST_SOURCES:,} sensors; see --by")
        return found


def guess_sources(
    columns: Sequence[Column], time: Sequence[Column], report: Report
) -> list[Column]:
    """Columns that are named like a sensor's name, or that tell apart the rows of one moment.

    An export may give one sensor after another, so a column that has one value so far counts too.
    """
    labels = [column for column in columns if _repeats(column)]
    found = [column for column in labels if _is_named_as_source(column)]
    moments = _distinct(time)
    for column in labels if time else ():
        may_name = column.kind == "text" or _NAMING_WORDS.intersection(column.words[-1:])
        rows, before = len(column.sample), _distinct([*time, *found])
        if may_name and before < 0.8 * rows and _distinct([*time, *found, column]) > 0.95 * rows:
            found.append(column)
    for column in labels if not found and moments else ():
        if column.words[-1:] == ["id"] and len(set(column.sample)) > 1:
            flag = f"--by {shlex.quote(column.label)}"
            report.say(f"{column.label} varies, and all rows are taken as one series; see {flag}")
    return sorted(found, key=lambda column: column.place)


def _repeats(column: Column) -> bool:
    cells = [cell for cell in column.sample if tidy(cell)]
    is_whole = column.kind == "text" or (column.kind == "number" and not np.any(column.numbers % 1))
    return is_whole and len(cells) > 0.9 * len(column.sample) and 2 * len(set(cells)) <= len(cells)


def _is_named_as_source(column: Column) -> bool:
    """As entity_id, device name or id are. A column of numbers named sensor is a reading."""
    *rest, last = column.words or [""]
    if last in _NAMING_WORDS and (column.kind == "text" or last != "type"):
        return rest[-1] in _SOURCE_WORDS | {"friendly"} if rest else last in ("id", "name")
    return last in _SOURCE_WORDS and (column.kind == "text" or last in ("station", "node", "mote"))


def _distinct(columns: Sequence[Column]) -> int:
    return len(set(zip(*(column.sample for column in columns), strict=True)))
