"""CSV, TSV and whitespace tables."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise

from streamsmc.formats.files.cells import COMMENT, mend, split_rows
from streamsmc.formats.files.dates import is_clock, is_date
from streamsmc.formats.files.layout import (
    find_body,
    find_header,
    find_separator,
    first_row,
    is_table,
    may_be_fractions,
    name_short_header,
)
from streamsmc.formats.files.numerals import AmbiguityError
from streamsmc.formats.files.table import Report, Row, Table
from streamsmc.formats.files.text import Text

_HEAD_LINES = 400


def read_delimited(
    text: Text, separator: str | None, wanted: Sequence[str], decimal: str | None = None
) -> Table:
    """`wanted` names, if any, tell the header from other lines of text above the data."""
    head = _head(text)
    if hint := re.fullmatch(r'"?sep=(.)"?\n', head[0]):
        separator, head[0] = separator or hint[1], "\n"
    chosen = separator or find_separator(head)
    body = find_body(head, chosen)
    if not body:
        raise ValueError("there are no rows of numbers")
    first = body[0][0]
    sample = [cells for _, cells in body]
    width = len(sample[0])
    header_line, names = find_header(head[: first - 1], chosen, sample, wanted)

    if not separator and chosen == "," and len(names) < 2 and may_be_fractions(sample):
        if not names and decimal != ",":
            raise AmbiguityError(
                f"{','.join(sample[0])!r} may be one number or two; give --separator ',' for two, "
                "or --decimal comma for one"
            )
        return read_delimited(text, ";", wanted)
    joined = None  # The place of a date whose time of day a space has split from it.
    if names and len(names) < width:
        if chosen == " ":
            pairs = enumerate(pairwise(sample[0]))
            joined = next((at for at, (a, b) in pairs if is_date(a) and is_clock(b)), None)
        if joined is None:
            names = name_short_header(names, sample, header_line)
    names = names or [""] * width
    start = first_row(head[: first - 1], chosen, header_line, width)
    if not (wanted or separator or is_table(head, chosen, body, start, names)):
        raise ValueError(
            "this is not a table: few of its lines are rows of numbers. If it is one, give "
            "--separator or --column"
        )

    def rows(report: Report) -> Iterator[Row]:
        lines = text.lines()
        for number, line in enumerate(islice(lines, start - 1), 1):
            if number != header_line and line.strip(chosen + ' \n"'):
                report.count("left out, above the data", number)
        size = len(names)
        for number, cells in split_rows(lines, chosen, start - 1, size):
            if joined is not None:
                cells[joined : joined + 2] = [" ".join(cells[joined : joined + 2])]
            plain = len(cells) == size and cells[0] and cells[0][0] not in "#/%`\t\0\x1a"
            if plain or mend(cells, size, chosen, number, report):
                yield number, cells

    return Table(names, rows, chosen)


def _head(text: Text) -> list[str]:
    """The first lines, and more of them if a long preamble fills those."""
    head, with_digits = [], 0
    for line in islice(text.lines(), 100 * _HEAD_LINES):
        head.append(line)
        with_digits += bool(re.search(r"\d", line)) and not COMMENT.match(line)
        if with_digits == _HEAD_LINES:
            break
    return head
