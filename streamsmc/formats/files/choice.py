"""What the user says of a file, and from that and its content, which column is what."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from streamsmc.formats.files import columns as choose
from streamsmc.formats.files.columns import Column
from streamsmc.formats.files.sources import guess_sources
from streamsmc.formats.files.table import Report
from streamsmc.formats.files.timecolumn import TimeFormat


@dataclass(frozen=True)
class FileFormat:
    """What the user says of a file. Whatever is left unsaid is worked out from its content."""

    columns: Sequence[str] = ()  # ("all",) is every column of readings.
    by: Sequence[str] = ()  # The columns that name each row's sensor; ("none",) for one series.
    time_columns: Sequence[str] = ()  # ("none",) numbers the rows.
    inputs: Mapping[str, str] = field(default_factory=dict)
    where: Mapping[str, str] = field(default_factory=dict)
    time: TimeFormat = field(default_factory=TimeFormat)
    sort: bool = False
    missing: Sequence[float] = ()
    valid: tuple[float | None, float | None] | None = None
    sheet: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None


class Choice(NamedTuple):
    time: list[Column]
    readings: list[Column]
    inputs: dict[str, Column]
    sources: list[Column]


def choose_columns(
    columns: list[Column],
    given: FileFormat,
    size: int | None,
    input_names: Sequence[str],
    report: Report,
) -> Choice:
    """For a model that observes `size` numbers, if that is known, and takes these inputs."""
    is_all = list(given.columns) == ["all"] and all(column.name != "all" for column in columns)
    readings = [] if is_all else choose.find_all(columns, given.columns, "--column")
    sources = [] if list(given.by) == ["none"] else choose.find_all(columns, given.by, "--by")
    picking = [choose.find(columns, name, "--where") for name in given.where]
    free = [c for c in columns if c not in readings + sources + picking]
    inputs = choose.find_inputs(free, input_names, given.inputs, report)
    free = [column for column in free if column not in inputs.values()]
    if list(given.time_columns) == ["none"]:
        time = []
    elif given.time_columns:
        time = choose.find_all(columns, given.time_columns, "--time-column")
    else:
        time = choose.guess_time(free, 0 if readings else size or 1, report)
    free = [column for column in free if column not in time]
    if not given.by:
        sources = guess_sources(free, time, report)
        free = [column for column in free if column not in sources]
    if is_all:
        readings = choose.all_readings(free)
    elif sources and not readings and size in (None, 1):  # The first sensors' may be words.
        readings = [c for c in free if c.words in choose.VALUE_NAMES and c.kind == "text"][:1]
        readings = readings if all(c.kind != "number" for c in free) else []
    readings = readings or choose.guess_readings(free, size, report)
    if size not in (None, 1, len(readings)):
        raise ValueError(f"--column names {len(readings)}, but the model observes {size}")
    choose.require_degrees(readings)
    return Choice(time, readings, inputs, sources)
