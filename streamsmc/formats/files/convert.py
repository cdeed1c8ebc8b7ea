"""Turns a table's rows of text into rows of numbers, and reports the cells that are none."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice
from time import monotonic

import numpy as np

from streamsmc.core.screening import Screen
from streamsmc.formats.files.chronology import DATA
from streamsmc.formats.files.columns import Column
from streamsmc.formats.files.numerals import Numerals, is_missing, is_number
from streamsmc.formats.files.pipe import Pipe
from streamsmc.formats.files.sources import Sources
from streamsmc.formats.files.spool import CHUNK
from streamsmc.formats.files.table import Report, Row, plain_name
from streamsmc.formats.files.timecolumn import TimeReader

_SUMMARY = re.compile(r"(grand )?total|sum|summe|gesamt|mean|average|avg|min(imum)?|max(imum)?")
_COMMON_FILLERS = (-999, -999.9, -9999, -9999.9, -99999)
_LONG_WAIT = 0.001  # Seconds.


def convert(
    rows: Iterator[Row],
    parts: Sequence[Column],
    time: TimeReader | None,
    data: Sequence[tuple[Column, Numerals] | None],
    screens: Sequence[Screen],
    sources: Sources,
    report: Report,
    pipe: Pipe | None = None,
) -> Iterator[np.ndarray]:
    """Chunks as `chronology` takes them. An entry of `data` that is None is a column of NaN.

    If the rows come from a `pipe`, a chunk does not wait for more of them.
    """
    done = seen = 0
    while batch := list(_arrived(rows, pipe) if pipe else islice(rows, CHUNK)):
        lines, cells = zip(*batch, strict=True)
        if time is None:
            keep = ~_footers(cells, is_last=len(batch) < CHUNK and not pipe)
            stamps = done + np.cumsum(keep) - 1.0
            why = "a summary or a line of text"
        else:
            stamps = time.read([[row[part.place] for row in cells] for part in parts])
            keep = np.isfinite(stamps)
            why = f"{parts[0].label} is not a time"
        for row in np.flatnonzero(~keep).tolist():
            report.leave_out(why, lines[row])

        chunk = np.full((len(batch), DATA + len(data)), np.nan)
        places, seen = seen + np.arange(len(batch)), seen + len(batch)
        chunk[:, :DATA] = np.column_stack(
            [stamps, stamps, lines, places, sources.number(cells, keep)]
        )
        for at, source in enumerate(data, DATA):
            if source is None:
                continue
            column, numerals = source
            numbers, faults = numerals.read([row[column.place] for row in cells])
            for row in faults:
                if keep[row]:
                    report.count(f"{column.label} is not a number, so it is missing", lines[row])
            screens[at - DATA].blank(numbers)
            fillers = numbers[np.isin(numbers, _COMMON_FILLERS)]
            if len(fillers):
                report.say(f"{fillers[0]:g} is taken as a reading; if it is none, see --missing")
            chunk[:, at] = numbers
        done += int(keep.sum())
        yield chunk[keep]


def _arrived(rows: Iterator[Row], pipe: Pipe) -> Iterator[Row]:
    """The line that is ready may prove to be no row, so a long wait for one ends the chunk too."""
    before = None
    for row in rows:
        yield row
        if not pipe.has_line or (before and monotonic() - before > _LONG_WAIT):
            return
        before = monotonic()


def _footers(rows: Sequence[list[str]], is_last: bool) -> np.ndarray:
    """Where no time shows what is a row: totals, and words with no number at the very end."""
    found = np.array(
        [
            row[0][:1].isalpha() and bool(_SUMMARY.fullmatch(plain_name(row[0]).rstrip(":")))
            for row in rows
        ]
    )
    for at in reversed(range(len(rows) * is_last)):
        if not found[at] and (any(map(is_number, rows[at])) or is_missing(rows[at][0])):
            break
        found[at] = True
    return found
