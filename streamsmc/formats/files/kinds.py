"""Tells a file's kind by its content, and has the right reader make a table of it."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from itertools import islice

from streamsmc.formats.files.delimited import read_delimited
from streamsmc.formats.files.nmea import is_nmea, read_nmea
from streamsmc.formats.files.parquet import read_parquet
from streamsmc.formats.files.records import REMARKS, read_records
from streamsmc.formats.files.table import Table
from streamsmc.formats.files.text import WORKBOOK_MARKS, Text
from streamsmc.formats.files.xml_tracks import read_xml_track


def find_table(
    text: Text,
    wanted: Sequence[str],
    cleanup: ExitStack,
    sheet: str | None,
    separator: str | None,
    decimal: str | None,
) -> Table:
    """`wanted` are the names of columns that the user expects."""
    head = text.head
    if head.startswith(WORKBOOK_MARKS):
        from streamsmc.formats.files.workbooks import read_workbook  # Slow to import.

        text.finish()
        return read_workbook(text, sheet, wanted, cleanup)
    if sheet:
        raise ValueError("--sheet is for a workbook, and this is none")
    if head.startswith(b"PAR1") and not head[4:5].isalnum() and b"\0" in head:
        text.finish()
        return read_parquet(text)
    if head[8:12] == b".FIT" and head[0] in (12, 14):
        from streamsmc.formats.files.fit_activity import read_fit  # Slow to import.

        text.finish()
        return read_fit(text)

    content = (line.strip()[:4096] for line in islice(text.lines(in_pieces=True), 100_000))
    lines = list(islice((line for line in content if line and not line.startswith(REMARKS)), 20))
    if not lines:
        raise ValueError("the file is empty")
    if re.match(r"<[?!\w]", lines[0]) and not re.match(r"<\w+>[,;\t]", lines[0]):
        return read_xml_track(text)
    if re.match(r'\{\s*("|$)|\[\s*([{\["]|$|[-\d.]+\s*,)', lines[0]):
        return read_records(text, wanted)
    if is_nmea(lines):
        return read_nmea(text)
    return read_delimited(text, separator, wanted, decimal)
