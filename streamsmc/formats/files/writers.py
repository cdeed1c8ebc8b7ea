"""Frames of output as CSV, JSON Lines or GPX."""

import csv
import re
from collections.abc import Iterable, Iterator
from datetime import UTC, date, datetime
from itertools import groupby
from typing import IO, Any
from xml.sax.saxutils import escape

import numpy as np
import orjson

from streamsmc.formats.files.numerals import is_missing
from streamsmc.formats.files.table import Frame

_SIGNED_NUMBER = re.compile(r" *[+-]?[\d.,' ]+([eE][+-]?\d+)? ?[^\W\d]{0,3}[°%]?[CF]?")


def write_csv(frames: Iterable[Frame], out: IO[str], separator: str = ",", mark: str = ".") -> None:
    """A number that is not finite is left empty, and a flag is 1 or 0."""
    for count, frame in enumerate(frames):
        if count == 0:
            csv.writer(out, delimiter=separator, lineterminator="\n").writerow(map(as_text, frame))
        runs = _printed(frame, separator, mark)
        out.write("\n".join([*map(separator.join, zip(*runs, strict=True)), ""]))


def _printed(frame: Frame, separator: str, mark: str) -> Iterator[list[str]]:
    """The rows' text, for one or more columns at a time."""
    for kind, columns in groupby(frame.values(), lambda column: getattr(column, "dtype", object)):
        if kind is object:
            yield from ([_cell(value, separator) for value in column] for column in columns)
            continue
        # orjson prints the shortest exact digits, many times faster than repr.
        table = np.column_stack(list(columns))
        table = np.ascontiguousarray(table, np.uint8 if kind == np.bool_ else float)
        printed = orjson.dumps(table, option=orjson.OPT_SERIALIZE_NUMPY)[2:-2].decode()
        printed = printed.replace("null", "").replace("],[", "\n").replace(",", separator)
        yield printed.replace(".", mark).split("\n") if len(table) else []


def _cell(value: Any, separator: str) -> str:
    if not isinstance(value, str):
        return (
            value.isoformat() if isinstance(value, date) else "" if value is None else f"{value:d}"
        )
    if (text := as_text(value)) != value and (_SIGNED_NUMBER.fullmatch(value) or is_missing(value)):
        text = value
    needs_quotes = separator in text or '"' in text or "\n" in text or "\r" in text
    return '"' + text.replace('"', '""') + '"' if needs_quotes else text


def as_text(cell: str) -> str:
    """Text that a spreadsheet will not run as a formula.

    >>> as_text("=1+1")
    "'=1+1"
    """
    return (
        f"'{cell}"
        if cell.lstrip().startswith(("=", "+", "-", "@")) or cell[:1] in ("\t", "\r")
        else cell
    )


def write_jsonl(frames: Iterable[Frame], out: IO[str]) -> None:
    """An object a line, with the keys that `write_csv` has for columns."""
    for frame in frames:
        columns = [v.tolist() if isinstance(v, np.ndarray) else v for v in frame.values()]
        for row in zip(*columns, strict=True):
            record = dict(zip(frame, row, strict=True))
            out.write(orjson.dumps(record).decode() + "\n")


def write_gpx(frames: Iterable[Frame], out: IO[str]) -> None:
    """A track for each `name`, with each row's `latitude`, `longitude`, `ele` and dated `time`."""
    out.write('<?xml version="1.0" encoding="UTF-8"?>\n')
    out.write('<gpx version="1.1" creator="streamsmc" xmlns="http://www.topografix.com/GPX/1/1">\n')
    keys = ("name", "latitude", "longitude", "ele", "time")
    rows = (row for frame in frames for row in zip(*(frame[key] for key in keys), strict=True))
    for name, points in groupby(rows, lambda row: row[0]):
        title = escape("".join(filter(str.isprintable, name)))
        out.write(f"<trk>{f'<name>{title}</name>' if name else ''}<trkseg>\n")
        for _, latitude, longitude, height, moment in points:
            if np.isfinite(latitude + longitude):
                inside = f"<ele>{height:.2f}</ele>" if np.isfinite(height) else ""
                if isinstance(moment, datetime):
                    stamp = moment.astimezone(UTC).isoformat().replace("+00:00", "Z")
                    inside += f"<time>{stamp}</time>"
                out.write(f'<trkpt lat="{latitude:.8f}" lon="{longitude:.8f}">{inside}</trkpt>\n')
        out.write("</trkseg></trk>\n")
    out.write("</gpx>\n")
