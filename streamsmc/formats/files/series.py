"""A file as a time series: the one reader behind `smooth`, `fit` and `feed`."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamsmc.formats.files import columns as choose
from streamsmc.formats.files.chronology import DATA, STAMP, TIME, keep_in_order, put_in_order
from streamsmc.formats.files.columns import Column
from streamsmc.formats.files.convert import convert
from streamsmc.formats.files.delimited import read_delimited
from streamsmc.formats.files.gpx import read_gpx
from streamsmc.formats.files.numerals import Numerals, find_mark, is_unclear, settle_mark
from streamsmc.formats.files.pipe import Pipe
from streamsmc.formats.files.records import REMARKS, read_records
from streamsmc.formats.files.spool import CHUNK, Spool
from streamsmc.formats.files.table import Report, Row, Table, plain_name
from streamsmc.formats.files.text import Text
from streamsmc.formats.files.timecolumn import TimeFormat, time_reader

_SAMPLE = 1000


@dataclass(frozen=True)
class FileFormat:
    """What the user says of a file. Whatever is left unsaid is worked out from its content."""

    columns: Sequence[str] = ()
    time_columns: Sequence[str] = ()  # ("none",) numbers the rows.
    inputs: Mapping[str, str] = field(default_factory=dict)
    where: Mapping[str, str] = field(default_factory=dict)
    time: TimeFormat = field(default_factory=TimeFormat)
    sort: bool = False
    missing: Sequence[float] = ()
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None


class Chunk(NamedTuple):
    """Consecutive readings, in the form that `Smoother.extend` takes."""

    values: np.ndarray  # (k, m), NaN where missing
    times: np.ndarray  # (k,), never decreasing
    inputs: np.ndarray | None  # (k, number of input names); None if the file has none of them
    stamps: np.ndarray  # (k,): the file's own times, which differ after a step of its clock


def _split(rows: np.ndarray, size: int) -> Chunk:
    values, inputs = map(np.ascontiguousarray, np.hsplit(rows[:, DATA:], [size]))
    times, stamps = rows[:, TIME].copy(), rows[:, STAMP].copy()
    return Chunk(values, times, inputs if inputs.shape[1] else None, stamps)


class Feed(NamedTuple):
    """A pipe's readings, as they come. `report` grows as they do."""

    input_names: list[str]
    report: Report
    chunks: Iterator[Chunk]


@dataclass(frozen=True)
class Series:
    """A file's readings, oldest first. They lie on disk until they are read."""

    names: list[str]
    time_name: str | None
    input_names: list[str]  # Those that the file has.
    dated: bool  # Times are Unix seconds.
    report: Report
    _spool: Spool

    def __len__(self) -> int:
        return len(self._spool)

    def read(self, start: int = 0, stop: int | None = None) -> Chunk:
        rows = self._spool.read(start, len(self) if stop is None else stop)
        return _split(rows, len(self.names))

    def chunks(self, size: int = CHUNK) -> Iterator[Chunk]:
        return (self.read(start, start + size) for start in range(0, len(self), size))


@contextmanager
def open_file(
    source: str | Path, given: FileFormat | None = None, follow: bool = False
) -> Iterator["SeriesFile"]:
    """Open a path, or "-" for standard input. Temporary files last as long as the context.

    With `follow`, a pipe need not end first; call `SeriesFile.follow` before `read`.
    """
    with ExitStack() as cleanup:
        yield SeriesFile(source, given or FileFormat(), cleanup, follow)


class SeriesFile:
    """A file whose columns are known, but whose rows are not yet read."""

    def __init__(
        self, source: str | Path, given: FileFormat, cleanup: ExitStack, follow: bool
    ) -> None:
        self._given, self._cleanup = given, cleanup
        wanted = [*given.columns, *given.time_columns, *given.inputs.values(), *given.where]
        wanted = [part for name in wanted for part in name.split(",") if name != "none"]
        self._text = Text(source, cleanup, given.encoding, wanted, follow)
        self._table = _find_table(self._text, given, wanted)
        named = [Column(at, name, ()) for at, name in enumerate(self._table.names)]
        self._where = {choose.find(named, n, "--where").place: v for n, v in given.where.items()}
        sample = [cells for _, cells in islice(self._rows(Report()), _SAMPLE)]
        if not sample:
            raise ValueError("no row matches --where" if given.where else "there are no rows")
        self._columns = [Column(c.place, c.name, [row[c.place] for row in sample]) for c in named]

    @property
    def is_track(self) -> bool:
        """Whether the readings are positions, when no model says what to read."""
        readings = self._choose(None, (), Report())[1]
        return readings == choose.guess_position(readings)

    def read(
        self,
        size: int | None = None,
        input_names: Sequence[str] = (),
        progress: Callable[[float], None] = lambda share: None,
    ) -> Series:
        """Read all rows, for a model that observes `size` numbers and takes these inputs."""
        report = Report()
        parts, readings, inputs = self._choose(size, input_names, report)
        chunks, dated = self._convert(parts, readings, inputs, input_names, report)
        width = DATA + len(readings) + len(input_names) * bool(inputs)
        spool = Spool(self._watched(chunks, readings, progress), width, self._cleanup)
        if len(spool) < max(report.left_out, 1):
            raise ValueError(f"most rows cannot be read. {report.findings()[0]}")
        return Series(
            [column.label for column in readings],
            parts[0].label if parts else None,
            list(inputs),
            dated,
            report,
            put_in_order(spool, dated, self._given.sort, report),
        )

    def follow(self, size: int | None, input_names: Sequence[str]) -> Feed | None:
        """As `read`, for a pipe that is still open. None if there is none, or its times fall."""
        if not (pipe := self._text.pipe):
            return None
        report = Report()
        parts, readings, inputs = chosen = self._choose(size, input_names, report)
        steps = np.diff(next(self._convert(*chosen, input_names, Report())[0])[:, STAMP])
        if np.sum(steps < 0) > np.sum(steps > 0):
            self._text.finish()
            return None
        chunks, dated = self._convert(parts, readings, inputs, input_names, report, pipe)
        self._text.following = True
        interval = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
        ordered = keep_in_order(chunks, interval, dated, report)
        return Feed(list(inputs), report, (_split(rows, len(readings)) for rows in ordered))

    def _convert(
        self,
        parts: list[Column],
        readings: list[Column],
        inputs: dict[str, Column],
        input_names: Sequence[str],
        report: Report,
        pipe: Pipe | None = None,
    ) -> tuple[Iterator[np.ndarray], bool]:
        """The rows as numbers, which are read when asked for; and whether their times are dates."""
        time = None
        if parts:
            time = time_reader(parts, self._given.time, self._scan, self._numerals, report)
        data = [*readings, *(inputs.get(name) for name in input_names if inputs)]
        sources = [(column, self._numerals(column)) if column else None for column in data]
        chunks = convert(
            self._rows(report), parts, time, sources, self._given.missing, report, pipe
        )
        return chunks, time is not None and time.dated

    def _choose(
        self, size: int | None, input_names: Sequence[str], report: Report
    ) -> tuple[list[Column], list[Column], dict[str, Column]]:
        given, columns = self._given, self._columns
        readings = choose.find_all(columns, given.columns, "--column")
        if readings and size not in (None, len(readings)):
            raise ValueError(f"--column names {len(readings)}, but the model observes {size}")
        free = [c for c in columns if c not in readings and c.place not in self._where]
        inputs = choose.find_inputs(free, input_names, given.inputs, report)
        free = [column for column in free if column not in inputs.values()]
        if list(given.time_columns) == ["none"]:
            parts = []
        elif given.time_columns:
            parts = choose.find_all(columns, given.time_columns, "--time-column")
        else:
            parts = choose.guess_time(free, 0 if readings else size or 1, report)
        free = [column for column in free if column not in parts]
        choose.warn_of_mixture([c for c in free if c not in readings], report)
        return parts, readings or choose.guess_readings(free, size, report), inputs

    def _rows(self, report: Report) -> Iterator[Row]:
        rows = self._table.rows(report)
        if not self._where:
            return rows
        wanted = [(place, plain_name(value)) for place, value in self._where.items()]
        return (row for row in rows if all(plain_name(row[1][at]) == v for at, v in wanted))

    def _scan(self, column: Column) -> Iterator[str]:
        return (cells[column.place] for _, cells in self._rows(Report()))

    def _numerals(self, column: Column) -> Numerals:
        mark = self._given.decimal or find_mark(column.sample)
        doubts = [] if mark else [cell for cell in column.sample if is_unclear(cell)]
        if doubts:
            others = (cell for c in self._columns if c.kind == "number" for cell in c.sample)
            mark = find_mark(self._scan(column))
            if mark is None:
                mark = settle_mark(column.sample, doubts, find_mark(others), self._table.separator)
        return Numerals(column.sample, mark)

    def _watched(
        self,
        chunks: Iterator[np.ndarray],
        readings: list[Column],
        progress: Callable[[float], None],
    ) -> Iterator[np.ndarray]:
        """Shows progress, and at the end refuses a column that held no number at all."""
        count, seen = 0, np.zeros(len(readings), bool)
        for chunk in chunks:
            count += len(chunk)
            seen |= ~np.isnan(chunk[:, DATA : DATA + len(readings)]).all(axis=0)
            progress(self._text.share_read)
            yield chunk
        if count and not seen.all():
            raise ValueError(f"{readings[seen.argmin()].label} holds no numbers; see --column")


def _find_table(text: Text, given: FileFormat, wanted: Sequence[str]) -> Table:
    content = (line.strip() for line in text.lines())
    first = next((line for line in content if line and not line.startswith(REMARKS)), None)
    if first is None:
        raise ValueError("the file is empty")
    if re.match(r"<[?!\w]", first) and not re.match(r"<\w+>[,;\t]", first):
        return read_gpx(text)
    if re.match(r'\{\s*("|$)|\[\s*([{\["]|$|[-\d.]+\s*,)', first):
        return read_records(text, wanted)
    return read_delimited(text, given.separator, wanted, given.decimal)
