"""A file as a time series: the one reader behind `smooth`, `fit` and `feed`."""

import shlex
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import compress, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamsmc.core.screening import Screen
from streamsmc.formats.files import columns as choose
from streamsmc.formats.files.choice import Choice, FileFormat, choose_columns
from streamsmc.formats.files.chronology import (
    DATA,
    LINE,
    PLACE,
    SOURCE,
    STAMP,
    TIME,
    keep_in_order,
    put_in_order,
)
from streamsmc.formats.files.columns import Column
from streamsmc.formats.files.convert import convert
from streamsmc.formats.files.gps_columns import find_rewrites, holds_sides
from streamsmc.formats.files.kinds import find_table
from streamsmc.formats.files.numerals import Numerals, find_mark, is_unclear, settle_mark
from streamsmc.formats.files.pipe import Pipe
from streamsmc.formats.files.sources import Sources
from streamsmc.formats.files.spool import CHUNK, Spool
from streamsmc.formats.files.table import Report, Row, plain_name
from streamsmc.formats.files.text import Text
from streamsmc.formats.files.timecolumn import time_reader
from streamsmc.formats.values import brief

_SAMPLE = 1000


class Chunk(NamedTuple):
    """Consecutive readings, in the form that `Smoother.extend` takes."""

    values: np.ndarray  # (k, m), NaN where missing
    times: np.ndarray  # (k,), never decreasing
    inputs: np.ndarray | None  # (k, number of input names); None if the file has none of them
    stamps: np.ndarray  # (k,): the file's own times, which differ after a step of its clock
    places: np.ndarray  # (k,): among the table's rows, from 0


def _split(rows: np.ndarray, size: int, chosen: Sequence[int] | slice = slice(None)) -> Chunk:
    values, inputs = np.hsplit(rows[:, DATA:], [size])
    values, inputs = np.ascontiguousarray(values[:, chosen]), np.ascontiguousarray(inputs)
    times, stamps, places = rows[:, TIME].copy(), rows[:, STAMP].copy(), rows[:, PLACE].astype(int)
    return Chunk(values, times, inputs if inputs.shape[1] else None, stamps, places)


class Feed(NamedTuple):
    """A pipe's readings, as they come. `report` grows as they do."""

    input_names: list[str]
    report: Report
    chunks: Iterator[Chunk]


@dataclass(frozen=True)
class Series:
    """One sensor's readings, or several sensors' at the same times, oldest first.

    They lie on disk until they are read.
    """

    columns: list[Column]
    time_name: str | None
    input_names: list[str]  # Those that the file has.
    dated: bool  # Times are Unix seconds.
    report: Report
    key: dict[str, str]  # In a long-form table, the cells that name this sensor.
    _spool: Spool
    _stored: list[Column]  # The columns of readings in the spool.

    def __len__(self) -> int:
        return len(self._spool)

    @property
    def names(self) -> list[str]:
        return [column.label for column in self.columns]

    @property
    def label(self) -> str:
        return ": ".join([*self.key.values(), ", ".join(self.names)])

    def each(self, size: int) -> list["Series"]:
        """One for each `size` columns."""
        starts = range(0, len(self.columns), size)
        return [replace(self, columns=self.columns[at : at + size]) for at in starts]

    def read(self, start: int = 0, stop: int | None = None) -> Chunk:
        rows = self._spool.read(start, len(self) if stop is None else stop)
        return _split(rows, len(self._stored), [self._stored.index(c) for c in self.columns])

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
        wanted = [
            *given.columns,
            *given.time_columns,
            *given.inputs.values(),
            *given.where,
            *given.by,
        ]
        wanted = [
            part for name in wanted for part in name.split(",") if name not in ("none", "all")
        ]
        self._text = Text(source, cleanup, given.encoding, wanted, follow)
        self.table = find_table(
            self._text, wanted, cleanup, given.sheet, given.separator, given.decimal
        )
        named = [Column(at, name, ()) for at, name in enumerate(self.table.names)]
        self._where = {choose.find(named, n, "--where").place: v for n, v in given.where.items()}
        sample = [cells for _, cells in islice(self.own_rows(Report()), _SAMPLE)]
        if not sample:
            raise ValueError("no row matches --where" if given.where else "there are no rows")
        self.columns = [Column(c.place, c.name, [row[c.place] for row in sample]) for c in named]
        self.row_count = 0  # Of `own_rows`, once they have been read.
        self._remarks = Report()
        self._rewrites = find_rewrites(self.columns, given.time, self.decimal_mark, self._remarks)
        for place, rewrite in self._rewrites.items():
            self.columns[place] = Column(place, self.columns[place].name, [*map(rewrite, sample)])

    @property
    def is_track(self) -> bool:
        """Whether the readings are positions, when no model says what to read."""
        readings = self._choose(None, (), Report()).readings
        return readings == choose.guess_position(readings)

    @property
    def decimal_mark(self) -> str:
        cells = (
            cell for column in self.columns if column.kind == "number" for cell in column.sample
        )
        return self.table.decimal or self._given.decimal or find_mark(cells) or "."

    def read(
        self,
        size: int | None = None,
        input_names: Sequence[str] = (),
        progress: Callable[[float], None] = lambda share: None,
    ) -> Series:
        """Read all rows, for a model that observes `size` numbers and takes these inputs."""
        series, *others = self.read_all(size, input_names, progress)
        if size not in (None, len(series.columns)):
            raise ValueError(f"--column names {len(series.columns)}, but the model observes {size}")
        if others:
            flags = " ".join(f"--where {shlex.quote(f'{k}={v}')}" for k, v in series.key.items())
            raise ValueError(
                f"the file holds {len(others) + 1} sensors; pick one, as with {flags}, "
                "or give --by none to take all rows as one series"
            )
        return series

    def read_all(
        self, size: int | None, input_names: Sequence[str], progress: Callable[[float], None]
    ) -> list[Series]:
        """As `read`, with a series for each sensor. At a `size` of 1 it may have many columns."""
        report = Report()
        chosen = self._choose(size, input_names, report)
        sources = Sources(chosen.sources)
        chunks, dated = self._convert(chosen, input_names, sources, report)
        width = DATA + len(chosen.readings) + len(input_names) * bool(chosen.inputs)
        filled: dict[int, np.ndarray] = {}
        spool = Spool(self._watched(chunks, chosen, filled, progress), width, self._cleanup)
        if len(spool) < max(report.left_out, 1):
            raise ValueError(f"most rows cannot be read. {report.findings()[0]}")

        has_numbers = np.any(list(filled.values()), axis=0)
        if not (has_numbers.any() if size == 1 else has_numbers.all()):
            label = chosen.readings[has_numbers.argmin()].label
            screened = ", or none within --valid" if self._given.valid else ""
            raise ValueError(f"{label} holds no numbers{screened}; see --column")
        columns = list(compress(chosen.readings, has_numbers))
        for column in compress(chosen.readings, ~has_numbers):
            report.say(f"{column.label} holds no numbers, so it is left out")

        keys, found = sources.keys, []
        if len(keys) > 1:
            names = ", ".join(keys[0])
            report.say(f"{names} tells {len(keys):,} sensors apart; --by none takes them as one")
        if silent := [" ".join(keys[n].values()) for n in filled if not filled[n].any()]:
            report.say(f"{len(silent):,} with no numbers, such as {brief(silent[0])}, are left out")
        groups = spool.grouped(SOURCE) if len(keys) > 1 else {0: spool}
        for number, rows in groups.items():
            if filled[number].any():
                if not chosen.time and len(keys) > 1:
                    rows = rows.replaced_by(_numbered(rows))
                rows = put_in_order(rows, dated, self._given.sort, report)
                time_name = chosen.time[0].label if chosen.time else None
                described = time_name, list(chosen.inputs), dated, report, keys[number]
                found.append(Series(columns, *described, rows, chosen.readings))
        return found

    def follow(self, size: int | None, input_names: Sequence[str]) -> Feed | None:
        """As `read`, for a pipe that is still open.

        None if there is none, or it must end first: its times fall, or it is many series.
        """
        if not (pipe := self._text.pipe):
            return None
        report = Report()
        chosen = self._choose(size, input_names, report)
        sources = Sources(chosen.sources)
        steps = np.diff(next(self._convert(chosen, input_names, sources, Report())[0])[:, STAMP])
        many = len(sources.keys) > 1 or size not in (None, len(chosen.readings))
        if many or np.sum(steps < 0) > np.sum(steps > 0):
            self._text.finish()
            return None
        chunks, dated = self._convert(chosen, input_names, sources, report, pipe)
        self._text.following = True
        interval = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
        ordered = keep_in_order(_first_source(chunks, report), interval, dated, report)
        split = (_split(rows, len(chosen.readings)) for rows in ordered)
        return Feed(list(chosen.inputs), report, split)

    def numbers(self, column: Column) -> Spool:
        """One column of `own_rows`."""
        numerals, cells = self._numerals(column), self._scan(column)
        batches = iter(lambda: list(islice(cells, CHUNK)), [])
        return Spool((numerals.read(batch)[0] for batch in batches), 1, self._cleanup)

    def end_of(self, readings: Sequence[Column]) -> int:
        """The place of the last of these columns, or of a column of hemispheres right after it."""
        last = max(column.place for column in readings)
        has_sides = any(holds_sides(c, "longitude") for c in self.columns[last + 1 : last + 2])
        return last + (has_sides and last in self._rewrites)

    def own_rows(self, report: Report) -> Iterator[Row]:
        """The rows that `where` picks, as the file has them. `Chunk.places` count these."""
        rows = self.table.rows(report)
        if not self._where:
            return rows
        wanted = [(place, plain_name(value)) for place, value in self._where.items()]
        return (row for row in rows if all(plain_name(row[1][at]) == v for at, v in wanted))

    def _convert(
        self,
        chosen: Choice,
        input_names: Sequence[str],
        sources: Sources,
        report: Report,
        pipe: Pipe | None = None,
    ) -> tuple[Iterator[np.ndarray], bool]:
        """The rows as numbers, which are read when asked for; and whether their times are dates."""
        given, time = self._given, None
        if chosen.time:
            time = time_reader(chosen.time, given.time, self._scan, self._numerals, report)
        inputs = [chosen.inputs.get(name) for name in input_names if chosen.inputs]
        data = [(c, self._numerals(c)) if c else None for c in [*chosen.readings, *inputs]]
        screens = [Screen(given.missing, given.valid)] * len(chosen.readings)
        screens += [Screen(given.missing)] * len(inputs)
        rows = self._rows(report)
        chunks = convert(rows, chosen.time, time, data, screens, sources, report, pipe)
        return chunks, time is not None and time.dated

    def _choose(self, size: int | None, input_names: Sequence[str], report: Report) -> Choice:
        for remark in self._remarks:
            report.say(remark)
        return choose_columns(self.columns, self._given, size, input_names, report)

    def _rows(self, report: Report) -> Iterator[Row]:
        for count, (line, cells) in enumerate(self.own_rows(report), 1):
            self.row_count = count
            for place, rewrite in self._rewrites.items():
                cells[place] = rewrite(cells)
            yield line, cells

    def _scan(self, column: Column) -> Iterator[str]:
        return (cells[column.place] for _, cells in self._rows(Report()))

    def _numerals(self, column: Column) -> Numerals:
        fixed = "." if column.place in self._rewrites else self.table.decimal
        mark = fixed or self._given.decimal or find_mark(column.sample)
        doubts = [] if mark else [cell for cell in column.sample if is_unclear(cell)]
        if doubts:
            others = (cell for c in self.columns if c.kind == "number" for cell in c.sample)
            mark = find_mark(self._scan(column))
            if mark is None:
                mark = settle_mark(column.sample, doubts, find_mark(others), self.table.separator)
        return Numerals(column.sample, mark)

    def _watched(
        self,
        chunks: Iterator[np.ndarray],
        chosen: Choice,
        filled: dict[int, np.ndarray],
        progress: Callable[[float], None],
    ) -> Iterator[np.ndarray]:
        """Shows progress, and notes in `filled` which columns hold a number for each source."""
        for chunk in chunks:
            present = ~np.isnan(chunk[:, DATA : DATA + len(chosen.readings)])
            for source in np.unique(chunk[:, SOURCE]).astype(int).tolist():
                seen = present[chunk[:, SOURCE] == source].any(axis=0)
                filled[source] = seen | filled.get(source, False)
            progress(self._text.share_read)
            yield chunk


def _numbered(spool: Spool) -> Iterator[np.ndarray]:
    for start in range(0, len(spool), CHUNK):
        rows = spool.read(start, start + CHUNK)
        rows[:, STAMP] = rows[:, TIME] = start + np.arange(len(rows))
        yield rows


def _first_source(chunks: Iterator[np.ndarray], report: Report) -> Iterator[np.ndarray]:
    for rows in chunks:
        for line in rows[rows[:, SOURCE] > 0, LINE]:
            report.count("left out, of another sensor than the first; see --by and --where", line)
        yield rows[rows[:, SOURCE] == 0]
