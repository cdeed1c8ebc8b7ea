"""Workbooks: a sheet of xlsx, xlsb, xls or ods in, and xlsx out.

A sheet is laid out as freely as a CSV file, with titles, units and totals. So it is written out
as text, a line for each row, and read as any other table is.
"""

import csv
import io
import math
import re
import tempfile
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from datetime import date, datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import xlsxwriter
from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from streamsmc.formats.files.delimited import read_delimited
from streamsmc.formats.files.table import Frame, Report, Row, Table, plain_name
from streamsmc.formats.files.text import Text

LARGEST_UNPACKED = 1 << 30  # bytes; a sheet is held in memory
MOST_CELLS = 50_000_000  # in the rectangle around all that a sheet holds
_MOST_ROWS, _MOST_COLUMNS = 1 << 20, 1 << 14  # of the xlsx format
_ENOUGH_ROWS = 10  # with numbers, to tell data from a cover sheet
_EXTENT = re.compile(rb'<(?:\w+:)?dimension ref="\w+:([A-Z]+)(\d+)"')


def read_workbook(
    text: Text, sheet: str | None, wanted: Sequence[str], cleanup: ExitStack
) -> Table:
    """`sheet` is a name or a number from 1. By default it is the first that looks like the data."""
    copy = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    try:
        with text.binary() as source:
            _require_room(source)
            book = CalamineWorkbook.from_filelike(source)
            shown = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
            name = _named(book.sheet_names, sheet) if sheet else _likeliest(book, shown, wanted)
            lines = io.TextIOWrapper(copy, "utf-8", newline="")
            rows = ([_text(value) for value in row] for row in _rows(book, name))
            csv.writer(lines, delimiter="|", lineterminator="\n").writerows(rows)
            lines.detach()
    except (CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(f"this is no workbook that can be read: {error}") from None
    if not copy.tell():
        raise ValueError(f"the sheet {name!r} is empty")
    table = read_delimited(Text(copy, cleanup, "utf-8", ()), "|", wanted)

    def noted_rows(report: Report) -> Iterator[Row]:
        if len(shown) > 1 and not sheet:
            report.say(f"the sheet is {name!r}; --sheet picks from {', '.join(map(repr, shown))}")
        return table.rows(report)

    return Table(table.names, noted_rows)


def _require_room(source: IO[bytes]) -> None:
    if zipfile.is_zipfile(source):
        with zipfile.ZipFile(source) as archive:
            if sum(part.file_size for part in archive.infolist()) > LARGEST_UNPACKED:
                raise ValueError("this workbook unpacks to over 1 GB; save the sheet as CSV")
            for name in (n for n in archive.namelist() if n.startswith("xl/worksheets/")):
                with archive.open(name) as part:
                    extent = _EXTENT.search(part.read(4096))
                letters, rows = extent.groups() if extent else (b"", b"0")
                columns = sum((code - 64) * 26**at for at, code in enumerate(reversed(letters)))
                if columns * int(rows) > MOST_CELLS:
                    raise ValueError(
                        f"a sheet reaches to {(letters + rows).decode()}, which is over "
                        f"{MOST_CELLS:,} cells; delete stray cells, or save the sheet as CSV"
                    )
    source.seek(0)


def _named(names: list[str], sheet: str) -> str:
    by_number = [name for number, name in enumerate(names, 1) if str(number) == sheet]
    if found := [name for name in names if plain_name(name) == plain_name(sheet)] + by_number:
        return found[0]
    raise ValueError(f"--sheet {sheet!r} is not a sheet; choose from {', '.join(map(repr, names))}")


def _likeliest(book: CalamineWorkbook, names: list[str], wanted: Sequence[str]) -> str:
    def score(name: str) -> tuple[int, int]:
        head = [[_text(value) for value in row] for row in islice(_rows(book, name), 200)]
        cells = {plain_name(cell) for row in head for cell in row}
        filled = sum(any(re.match(r"-?\d", cell) for cell in row) for row in head)
        return len(cells.intersection(map(plain_name, wanted))), min(filled, _ENOUGH_ROWS)

    names = names or book.sheet_names
    return max(names, key=score) if len(names) > 1 else names[0]


def _rows(book: CalamineWorkbook, name: str) -> Iterator[list[Any]]:
    sheet = book.get_sheet_by_name(name)
    return sheet.iter_rows() if sheet.start else iter(())


def _text(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, timedelta):
        return repr(value.total_seconds())
    if isinstance(value, datetime | time):
        return value.isoformat().replace("T", " ")
    return " ".join(str(value).splitlines())


def write_workbook(frames: Iterable[Frame], path: Path) -> None:
    """Text is always stored as text, never as a formula or a link."""
    with (
        path.open("wb") as out,
        xlsxwriter.Workbook(out, {"constant_memory": True, "remove_timezone": True}) as book,
    ):
        sheet, bold, row = book.add_worksheet("Estimates"), book.add_format({"bold": True}), 0
        formats = {
            datetime: book.add_format({"num_format": "yyyy-mm-dd hh:mm:ss"}),
            time: book.add_format({"num_format": "hh:mm:ss"}),
            date: book.add_format({"num_format": "yyyy-mm-dd"}),
        }
        sheet.freeze_panes(1, 0)
        for frame in frames:
            columns = [v.tolist() if isinstance(v, np.ndarray) else v for v in frame.values()]
            require_sheet_room(row + len(columns[0]), len(columns))
            for place, name in enumerate(frame if row == 0 else ()):
                sheet.set_column(place, place, min(max(len(name) + 2, 19), 40))
                sheet.write_string(0, place, name, bold)
            for values in zip(*columns, strict=True):
                row += 1
                for place, value in enumerate(values):
                    if isinstance(value, date | time) and getattr(value, "year", 2000) > 1900:
                        sheet.write_datetime(row, place, value, formats[type(value)])
                    elif isinstance(value, str | date):
                        sheet.write_string(row, place, str(value))
                    elif isinstance(value, bool):
                        sheet.write_boolean(row, place, value)
                    elif value is not None and math.isfinite(value):
                        sheet.write_number(row, place, value)


def require_sheet_room(rows: int, columns: int = 1) -> None:
    if rows >= _MOST_ROWS or columns > _MOST_COLUMNS:
        raise ValueError(
            f"a sheet holds at most {_MOST_ROWS - 1:,} rows and {_MOST_COLUMNS:,} columns; "
            "write .csv or .parquet"
        )
