"""Splits lines into cells, and mends or reports the rows that do not fit their table."""

import csv
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache

from streamsmc.formats.files.dates import is_clock, is_date
from streamsmc.formats.files.numerals import is_number, tidy
from streamsmc.formats.files.table import Report, Row
from streamsmc.formats.files.text import LONGEST_LINE

COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)|//|%|```")  # #DIV/0! is a spreadsheet's cell.


def split_rows(
    lines: Iterable[str], separator: str, above: int = 0, width: int = 0
) -> Iterator[Row]:
    """The rows. Given their `width`, it refuses a stray quote that would swallow some."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    elif width == 1:
        lines = (line if line.strip() else "\n" for line in lines)
    # No one line reaches this limit, so a cell that does has swallowed the lines after it.
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE + 1))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            spanned = reader.line_num - done - 1
            if spanned and width:
                inside = "".join(cells).split("\n")[1:]
                if any(r.count(separator) >= width - 1 and re.search(r"\d", r) for r in inside):
                    raise csv.Error
            yield above + done + 1, cells
            done += spanned + 1
    except csv.Error:
        raise ValueError(f"line {above + done + 1} opens a quote and does not close it") from None


def mend(cells: list[str], width: int, separator: str, line: int, report: Report) -> bool:
    """Bring an odd row to the table's width. False if it is no row of the table."""
    if not any(map(tidy, cells)):
        if width == 1 and not cells:
            report.count('left out, blank (write "" or nan for a missing value)', line)
        return width == len(cells) == 1
    if COMMENT.match(cells[0]) and not (len(cells) == width and any(map(is_datum, cells))):
        report.count("left out, a comment", line)
    elif any(map(tidy, cells[width:])):
        report.leave_out(f"more than {width} cells", line)
    elif len(cells) < width and (separator == " " or not any(map(is_datum, cells))):
        report.leave_out(f"fewer than {width} cells", line)
    else:
        if len(cells) < width:
            report.count(f"fewer than {width} cells, so the last are taken as missing", line)
        cells[:] = (cells + [""] * width)[:width]
        return True
    return False


@lru_cache(maxsize=1 << 14)
def is_datum(cell: str) -> bool:
    return is_number(cell) or is_clock(cell) or is_date(cell)
