"""JSON Lines, or a JSON array of records, as a table. Nested keys are joined by dots."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from pydantic_core import from_json

from streamsmc.formats.files.columns import TIME_WORDS
from streamsmc.formats.files.table import Report, Row, Table, plain_name, words_in
from streamsmc.formats.files.text import Text

REMARKS = ("#", "//", "```")

LARGEST_DOCUMENT = 1 << 28  # bytes; it is held in memory, at about ten times that

_SAMPLE = 1000
_GEOJSON = ("FeatureCollection", "Feature", "LineString", "MultiLineString", "Polygon")


def read_records(text: Text, wanted: Sequence[str]) -> Table:
    """The columns are the keys of the first records, and of later ones until all `wanted` occur."""
    whole = _whole_document(text, wanted)

    def records(report: Report) -> Iterator[tuple[int, dict[str, str]]]:
        if whole is not None:
            yield from ((place, _flatten(item)) for place, item in enumerate(whole, 1))
            return
        for number, line in enumerate(text.lines(), 1):
            if line := line.strip(" \t\n\0\x1e,\N{BYTE ORDER MARK}"):
                try:
                    yield number, _flatten(from_json(line))
                except ValueError:
                    report.leave_out("not JSON", number)

    names: dict[str, None] = {}
    unseen = set(map(plain_name, wanted))
    for count, (_, record) in enumerate(records(Report())):
        unseen -= {plain_name(name) for name in record if name not in names}
        names.update(dict.fromkeys(record))
        if (count >= _SAMPLE and not unseen) or len(names) > 10 * _SAMPLE:
            break

    if not names:
        raise ValueError("no line is a JSON record; if the text is in a code page, give --encoding")

    def rows(report: Report) -> Iterator[Row]:
        for number, record in records(report):
            yield number, [record.get(name, "") for name in names]

    return Table(["" if name.isdecimal() else name for name in names], rows)


def _whole_document(text: Text, wanted: Sequence[str]) -> list[Any] | None:
    """The records of a file that is one JSON value. None for JSON Lines, which is streamed."""
    lines = (line for line in text.lines(True) if line.strip() and not line.startswith(REMARKS))
    head = [next(lines, "") for _ in range(2)]
    if (
        head[0].endswith("\n")
        and head[1]
        and all(re.match(r'\{\s*"|\[\s*[-\d"]', line) for line in head[:2])
    ):
        return None
    text.finish()
    if text.size > LARGEST_DOCUMENT:
        raise ValueError(
            f"one JSON document may have at most {LARGEST_DOCUMENT >> 20} MB; "
            "write it as JSON Lines, a record on each line"
        )
    try:
        document = from_json(re.sub(r"(?m)^(#|//|```).*", "", "".join(text.lines(True))))
    except ValueError as error:
        hint = "" if head[0].isascii() else "; if the text is in a code page, give --encoding"
        raise ValueError(f"this is neither JSON nor JSON Lines: {error}{hint}") from None
    if isinstance(document, list):
        return document
    if document.get("type") in _GEOJSON and not wanted:
        raise ValueError("this is GeoJSON, not a table; export the track as GPX")
    arrays = {name: value for name, value in document.items() if isinstance(value, list)}
    if len(arrays) == 1:
        return next(iter(arrays.values()))
    if len(set(map(len, arrays.values()))) == 1:
        return [dict(zip(arrays, row, strict=True)) for row in zip(*arrays.values(), strict=True)]
    if not wanted and not any(TIME_WORDS.intersection(words_in(name)) for name in document):
        raise ValueError("this JSON is not a table: it holds no array of records")
    return [document]


def _flatten(node: Any, path: str = "") -> dict[str, str]:
    if not isinstance(node, dict | list):
        return {path or "value": "" if node is None else str(node)}
    flat = {}
    for key, child in node.items() if isinstance(node, dict) else enumerate(node):
        flat.update(_flatten(child, f"{path}.{key}" if path else str(key)))
    return flat
