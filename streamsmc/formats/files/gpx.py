"""A GPX file as a table of its track points, or failing those its route points or waypoints."""

from collections.abc import Iterator
from itertools import islice
from xml.parsers import expat

from streamsmc.formats.files.table import Report, Row, Table
from streamsmc.formats.files.text import Text

_KINDS = {"trkpt": "a track point", "rtept": "a route point", "wpt": "a waypoint"}
_SAMPLE = 1000

_Point = tuple[str, int, dict[str, str]]


def read_gpx(text: Text) -> Table:
    """The columns are latitude, longitude and each element in a point, such as time and ele."""
    for chosen in _KINDS:
        points = (fields for kind, _, fields in _points(text, Report()) if kind == chosen)
        if names := list(dict.fromkeys(name for p in islice(points, _SAMPLE) for name in p)):
            break
    else:
        raise ValueError("this XML holds no GPX track, route or waypoint")

    def rows(report: Report) -> Iterator[Row]:
        for kind, line, fields in _points(text, report):
            if kind == chosen:
                yield line, [fields.get(name, "") for name in names]
            else:
                report.count(f"left out, {_KINDS[kind]} and not {_KINDS[chosen]}", line)

    return Table(names, rows)


def _points(text: Text, report: Report) -> Iterator[_Point]:
    parser = expat.ParserCreate("utf-8")
    closed: list[_Point] = []
    opened: list[_Point] = []
    content: list[str] = []
    blank_lines = 0  # XML forbids them above its declaration, but editors leave them.

    def start(tag: str, attributes: dict[str, str]) -> None:
        content.clear()
        if (kind := tag.rpartition(":")[2]) in _KINDS:
            place = {"latitude": attributes.get("lat", ""), "longitude": attributes.get("lon", "")}
            opened.append((kind, blank_lines + parser.CurrentLineNumber, place))

    def end(tag: str) -> None:
        name, value = tag.rpartition(":")[2], "".join(content).strip()
        content.clear()
        if name in _KINDS:
            closed.append(opened.pop())
        elif opened and value:
            opened[-1][2].setdefault(name, value)

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = content.append
    started = False
    for line in text.lines():
        if line.startswith("```") or not (started or line.strip()):
            blank_lines += 1
            continue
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
