"""Lays estimates out as the rows and columns of the output."""

import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from streamsmc.core.estimates import Estimates
from streamsmc.formats.files.columns import by_alias
from streamsmc.formats.files.numerals import is_missing
from streamsmc.formats.files.series import Series, SeriesFile
from streamsmc.formats.files.spool import CHUNK
from streamsmc.formats.files.table import Frame, Report
from streamsmc.tables import added_columns, flag_columns, path_columns, unused

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_WHOLE = re.compile(r"[+-]?(0|[1-9]\d{0,14})")  # 007 and longer numbers are names.
_FRACTION = re.compile(r"[+-]?(\d*\.\d+|\d+\.|\d+(?=[eE]))([eE][+-]?\d+)?")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:.*)?|(\d\d:\d\d:\d\d(\.\d+)?)")

# For a column's place, those added after it: name, place among all added, and whether it is a flag.
_Layout = dict[int, list[tuple[str, int, bool]]]


class Part(NamedTuple):
    """Consecutive estimates, and the places of their rows in the table; none for a grid."""

    estimates: Estimates
    places: np.ndarray


class Result(NamedTuple):
    """One sensor of a long-form table, or the whole of another table.

    Each item of `parts` has the same rows of each of the `series`, which differ in their columns.
    """

    series: Sequence[Series]
    parts: Iterable[Sequence[Part]]


def estimate_frame(
    parts: Sequence[Part], labels: Sequence[str], zone: tzinfo | None, marks: bool = False
) -> Frame:
    """The time, then each part's columns, under its label if there are several.

    The `marks` must be asked for, since programs that read the output may count its columns.
    """
    times = parts[0].estimates.time
    frame: Frame = {"time": _dates(times, zone) if zone else times}
    for (estimates, _), label in zip(parts, labels, strict=True):
        prefix = f"{label}_" if len(parts) > 1 else ""
        flags = flag_columns(estimates) if marks else {}
        for columns in (estimates.columns(), path_columns(estimates), flags):
            for name, values in columns.items():
                frame[unused(prefix + name, frame)] = values
    return frame


def estimate_frames(results: Iterable[Result], zone: tzinfo | None, marks: bool) -> Iterator[Frame]:
    """Sensor by sensor, oldest first. The last columns name the sensor, if there are several."""
    for series, all_parts in results:
        for parts in all_parts:
            frame = estimate_frame(parts, [each.names[0] for each in series], zone, marks)
            for name, cell in series[0].key.items():
                frame[unused(name, frame)] = [cell] * len(frame["time"])
            yield frame


def track_frames(results: Iterable[Result], file: SeriesFile) -> Iterator[Frame]:
    """What `write_gpx` takes. The file's elevations are kept as they are."""
    column = by_alias(file.columns, "elevation")
    heights = file.numbers(column) if column else None
    for series, all_parts in results:
        for parts in all_parts:
            frame = estimate_frame(parts, [""], UTC if series[0].dated else None)
            count, places = len(frame["time"]), parts[0].places
            frame["name"], frame["ele"] = (
                [" ".join(series[0].key.values())] * count,
                [np.nan] * count,
            )
            if heights is not None and len(places):
                frame["ele"] = heights.read(places.min(), places.max() + 1)[
                    places - places.min(), 0
                ]
            yield frame


class OwnTable:
    """The file's own rows and columns, in its order, with estimates after each reading.

    Cells stay text for CSV. For other formats they become numbers and dates where they plainly are.
    """

    def __init__(self, file: SeriesFile, kind: str) -> None:
        self._file, self._is_text, self._mark = file, kind == "csv", file.decimal_mark
        self._names: list[str] = []
        for column in file.columns:
            self._names.append(unused(column.label, self._names))
        # Parquet has one type for a column, so it needs an example of each before the first row.
        self.examples = self._find_examples() if kind == "parquet" else {}

    def frames(self, results: Iterable[Result]) -> Iterator[Frame]:
        with tempfile.TemporaryFile() as store:
            table, layout = self._gather(results, store)
            rows, done = (cells for _, cells in self._file.own_rows(Report())), 0
            while batch := list(islice(rows, CHUNK)):
                found, done = table[done : done + len(batch)], done + len(batch)
                frame: Frame = {}
                for place, cells in enumerate(zip(*batch, strict=True)):
                    frame[self._names[place]] = self._values(self._names[place], cells)
                    for name, at, is_flag in layout.get(place, ()):
                        values = np.where(found["filled"], found["values"][:, at], np.nan)
                        flags = (None if value != value else bool(value) for value in values)
                        frame[name] = list(flags) if is_flag else values
                yield frame

    def _gather(self, results: Iterable[Result], store: Any) -> tuple[np.ndarray, _Layout]:
        """The added values of each row, on disk, and where they go."""
        table: np.ndarray = np.empty(0)
        layout: _Layout = {}
        for series, all_parts in results:
            labels = [each.names[0] if len(each.names) == 1 else None for each in series]
            for parts in all_parts:
                added = [added_columns(p.estimates, n) for p, n in zip(parts, labels, strict=True)]
                values = np.column_stack([v for columns in added for v in columns.values()])
                if not layout:
                    layout = self._lay_out(series, added)
                    row = [("filled", bool), ("values", float, values.shape[1:])]
                    table = np.memmap(store, np.dtype(row), "w+", shape=self._file.row_count)
                table["filled"][parts[0].places], table["values"][parts[0].places] = True, values
        return table, layout

    def _lay_out(self, series: Sequence[Series], added: list[dict[str, np.ndarray]]) -> _Layout:
        layout, taken = _Layout(), list(self._names)
        for each, columns in zip(series, added, strict=True):
            following = layout.setdefault(self._file.end_of(each.columns), [])
            for wanted, values in columns.items():
                name, is_flag = unused(wanted, taken), values.dtype == bool
                following.append((name, len(taken) - len(self._names), is_flag))
                taken.append(name)
                if is_flag:
                    self.examples[name] = True
        return layout

    def _values(self, name: str, cells: Sequence[str]) -> list[Any]:
        example = self.examples.get(name)
        if self._is_text:
            return list(cells)
        if isinstance(example, str):
            return [cell or None for cell in cells]
        values = [_value(cell, self._mark) for cell in cells]
        return values if example is None else [_as(example, value) for value in values]

    def _find_examples(self) -> dict[str, Any]:
        seen: list[dict[Any, Any]] = [{} for _ in self._names]
        for _, cells in self._file.own_rows(Report()):
            for kinds, cell in zip(seen, cells, strict=True):
                if not is_missing(cell):
                    value = _value(cell, self._mark)
                    kinds[type(value), getattr(value, "tzinfo", None) is None] = value
        return dict(zip(self._names, map(_common, seen), strict=True))


def _value(cell: str, mark: str) -> Any:
    text = cell.strip()
    number = text.translate({44: ".", 46: ","}) if mark == "," else text
    if _WHOLE.fullmatch(number):
        return int(number)
    if _FRACTION.fullmatch(number):
        return float(number)
    if match := _ISO.fullmatch(text):
        try:
            return (datetime if match[1] else time if match[2] else date).fromisoformat(text)
        except ValueError:
            pass
    return {"": None, "true": True, "false": False}.get(text.lower(), cell)


def _common(kinds: dict[Any, Any]) -> Any:
    """An example of the one type that can hold all of a column's values."""
    if set(kinds) <= {(int, True), (float, True)} and len(kinds) != 1:
        return 0.0
    if set(kinds) == {(date, True), (datetime, True)}:
        return kinds[datetime, True]
    if set(kinds) == {(datetime, False)}:
        return _EPOCH
    return next(iter(kinds.values())) if len(kinds) == 1 else ""


def _as(example: Any, value: Any) -> Any:
    if type(value) is date and isinstance(example, datetime):
        return datetime.combine(value, time())
    return None if isinstance(value, str) else value


def _dates(times: np.ndarray, zone: tzinfo) -> list[Any]:
    return [(_EPOCH + timedelta(seconds=second)).astimezone(zone) for second in times.tolist()]
