"""Tells apart the sensors of a long-form table, which has a row for each reading of any of them.

Readings of several sensors, taken as one series, would give an estimate of none.
"""

import shlex
from collections.abc import Sequence

import numpy as np

from streamsmc.formats.files.columns import Column
from streamsmc.formats.files.numerals import Numerals, find_mark, tidy
from streamsmc.formats.files.table import Report

MOST_SOURCES = 100_000

_SOURCE_WORDS = {
    *("sensor", "device", "dev", "entity", "node", "mote", "meter", "probe", "vehicle", "host"),
    *("topic", "field", "measurement", "metric", "channel", "tag", "series", "variable"),
    *("parameter", "station", "room", "site", "location"),
}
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
    """Columns that are named like a sensor's name, or whose rows are plainly of several sensors.

    An export may give one sensor after another, so a column that has one value so far counts too.
    """
    labels = [column for column in columns if _is_label(column)]
    rows = len(labels[0].sample) if labels else 0
    shares_times = bool(time) and _distinct(time) < 0.8 * rows
    # The first rows may each be of another sensor. A bare id that never repeats is the row's own.
    found = [
        column
        for column in filter(_is_named_as_source, labels)
        if _repeats(column) or (shares_times and _SOURCE_WORDS.intersection(column.words))
    ]
    for column in filter(_repeats, labels):
        if column.kind == "text" or _NAMING_WORDS.intersection(column.words[-1:]):
            before, after = _distinct([*time, *found]), _distinct([*time, *found, column])
            parts_moments = time and before < 0.8 * rows and after > 0.95 * rows
            if parts_moments or (not found and _takes_turns(column, columns)):
                found.append(column)
    for column in filter(_repeats, labels) if not found else ():
        if column.words[-1:] == ["id"] and len(set(column.sample)) > 1:
            flag = f"--by {shlex.quote(column.label)}"
            report.say(f"{column.label} varies, and all rows are taken as one series; see {flag}")
    return sorted(found, key=lambda column: column.place)


def _is_label(column: Column) -> bool:
    is_whole = column.kind == "text" or (column.kind == "number" and not np.any(column.numbers % 1))
    return is_whole and sum(bool(tidy(cell)) for cell in column.sample) > 0.9 * len(column.sample)


def _repeats(column: Column) -> bool:
    return 2 * len(set(column.sample)) <= len(column.sample)


def _takes_turns(label: Column, columns: Sequence[Column]) -> bool:
    """Whether some reading is usually far closer to the last with its label than to the last."""
    names = np.array(label.sample)
    order = np.argsort(names, kind="stable")
    alike = names[order][1:] == names[order][:-1]
    for column in columns if len(names) >= 10 else ():
        if column is not label and column.kind == "number":
            values = Numerals(column.sample, find_mark(column.sample) or ".").read(column.sample)[0]
            steps, own = np.abs(np.diff(values)), np.abs(np.diff(values[order]))[alike]
            steps, own = steps[~np.isnan(steps)], own[~np.isnan(own)]
            # A code for the label, or a reading that is mostly 0, would pass by never moving.
            if len(steps) and np.any(own) and np.median(own) < np.quantile(steps, 0.4) / 4:
                return True
    return False


def _is_named_as_source(column: Column) -> bool:
    """As entity_id, device name or id are. A column of numbers named sensor is a reading."""
    *rest, last = column.words or [""]
    if last in _NAMING_WORDS and (column.kind == "text" or last != "type"):
        return rest[-1] in _SOURCE_WORDS | {"friendly"} if rest else last in ("id", "name")
    return last in _SOURCE_WORDS and (column.kind == "text" or last in ("station", "node", "mote"))


def _distinct(columns: Sequence[Column]) -> int:
    return len(set(zip(*(column.sample for column in columns), strict=True)))
