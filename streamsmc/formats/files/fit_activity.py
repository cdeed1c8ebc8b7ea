"""A FIT file, as sports watches and bike computers write it, as a table of its records."""

from collections.abc import Iterator
from datetime import datetime
from itertools import islice

import fitdecode

from streamsmc.formats.files.table import Report, Row, Table
from streamsmc.formats.files.text import Text

_NAMES = {"timestamp": "time", "position_lat": "latitude", "position_long": "longitude"}
_DEGREES_IN_SEMICIRCLE = 180 / 2**31
_SAMPLE = 3600  # A receiver may take a while to find its first position.


def read_fit(text: Text) -> Table:
    """Rows are numbered by record, from 1. Units are FIT's own, but positions are in degrees."""
    records = islice(_records(text, Report()), _SAMPLE)
    names = list(dict.fromkeys(name for record in records for name in record))
    if not names:
        raise ValueError("this FIT file has no records; it may be a workout plan, or damaged")

    def rows(report: Report) -> Iterator[Row]:
        for number, record in enumerate(_records(text, report), 1):
            yield number, [record.get(name, "") for name in names]

    return Table(names, rows, decimal=".")


def _records(text: Text, report: Report) -> Iterator[dict[str, str]]:
    try:
        with fitdecode.FitReader(
            text.binary(),
            check_crc=fitdecode.CrcCheck.RAISE,
            error_handling=fitdecode.ErrorHandling.IGNORE,
        ) as frames:
            for frame in frames:
                if isinstance(frame, fitdecode.FitDataMessage) and frame.name == "record":
                    yield _cells(frame)
    except fitdecode.FitCRCError:
        report.say("the file's checksum is wrong, so some of its records may be")
    except Exception:  # A damaged file can fail anywhere in the decoder.
        report.say("the file is cut short or damaged; the records before that are used")


def _cells(record: fitdecode.FitDataMessage) -> dict[str, str]:
    cells = {}
    for field in record.fields:
        name, value = _NAMES.get(field.name, field.name).removeprefix("enhanced_"), field.value
        if isinstance(value, datetime):
            cells[name] = value.isoformat()
        elif isinstance(value, int | float) and not name.startswith("unknown"):
            is_angle = field.units == "semicircles"
            cells[name] = str(value * _DEGREES_IN_SEMICIRCLE if is_angle else value)
    return cells
