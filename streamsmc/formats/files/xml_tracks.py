"""A GPX or TCX file as a table of its points."""

import re
from collections.abc import Iterator
from itertools import islice
from xml.parsers import expat

from streamsmc.formats.files.table import Report, Row, Table
from streamsmc.formats.files.text import LONGEST_LINE, Text

# The first kind that the file has is used.
_KINDS = {
    "trkpt": "a track point",
    "Trackpoint": "a track point",
    "rtept": "a route point",
    "wpt": "a waypoint",
}
_TCX_NAMES = {
    "Time": "time",
    "LatitudeDegrees": "latitude",
    "LongitudeDegrees": "longitude",
    "AltitudeMeters": "altitude",
    "DistanceMeters": "distance",
    "Value": "heart_rate",  # within HeartRateBpm
    "Cadence": "cadence",
    "RunCadence": "cadence",
    "Speed": "speed",
    "Watts": "power",
}
_SAMPLE = 10_000  # A receiver may take a while to find its first position.

_Point = tuple[str, int, dict[str, str]]


def read_xml_track(text: Text) -> Table:
    """The columns are latitude, longitude and each element in a point, such as time and ele."""
    if re.search(rb"(?i)<(!doctype +)?html", text.head[:1024]):
        raise ValueError("this is a web page, not a table; download the data that it links to")
    for chosen in _KINDS:
        points = (fields for kind, _, fields in _points(text, Report()) if kind == chosen)
        if names := list(dict.fromkeys(name for p in islice(points, _SAMPLE) for name in p)):
            break
    else:
        raise ValueError("this XML holds no GPX track, route or waypoint, and no TCX track")

    def rows(report: Report) -> Iterator[Row]:
        for kind, line, fields in _points(text, report):
            if kind == chosen:
                yield line, [fields.get(name, "") for name in names]
            else:
                report.count(f"left out, {_KINDS[kind]} and not {_KINDS[chosen]}", line)

    return Table(names, rows)


def _points(text: Text, report: Report) -> Iterator[_Point]:
    parser = expat.ParserCreate("utf-8")
    parser.buffer_text = True
    closed: list[_Point] = []
    opened: list[_Point] = []
    content: list[str] = []
    blank_lines = 0  # XML forbids them above its declaration, but editors leave them.

    def start(tag: str, attributes: dict[str, str]) -> None:
        content.clear()
        if (kind := tag.rpartition(":")[2]) in _KINDS:
            place = {"latitude": attributes.get("lat", ""), "longitude": attributes.get("lon", "")}
            line = blank_lines + parser.CurrentLineNumber
            opened.append((kind, line, {} if kind == "Trackpoint" else place))

    def end(tag: str) -> None:
        name, value = tag.rpartition(":")[2], "".join(content).strip()
        content.clear()
        if name in _KINDS:
            closed.append(opened.pop())
        elif opened and value:
            kind, _, fields = opened[-1]
            fields.setdefault(_TCX_NAMES.get(name, name) if kind == "Trackpoint" else name, value)

    def gather(characters: str) -> None:
        if opened and len(content) < 100:
            content.append(characters)

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = gather
    started, unparsed = False, 0
    for line in text.lines(in_pieces=True):
        if line.startswith("```") or not (started or line.strip()):
            blank_lines += 1
            continue
        unparsed = 0 if ">" in line else unparsed + len(line)
        if unparsed > 16 * LONGEST_LINE:
            where = f"line {blank_lines + parser.CurrentLineNumber}"
            raise ValueError(f"{where} has an element of over {16 * LONGEST_LINE:,} characters")
        try:
            parser.Parse(line if started else line.lstrip())
        except expat.ExpatError as error:
            where = f"line {blank_lines + error.lineno}"
            raise ValueError(f"{where} is not XML: {expat.ErrorString(error.code)}") from None
        started = True
        yield from closed
        closed.clear()
    try:
        parser.Parse("", True)
    except expat.ExpatError:
        report.say("the file is cut short; the points before the cut are used")
    yield from closed
