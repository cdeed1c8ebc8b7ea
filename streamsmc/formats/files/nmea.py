"""A GPS receiver's NMEA 0183 log as a table, with one row for each fix."""

import re
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from itertools import islice
from typing import Any

import pynmea2

from streamsmc.formats.files.table import Report, Row, Table
from streamsmc.formats.files.text import Text

_ANY_SENTENCE = re.compile(r"[$!][A-Z]{2}[A-Z0-9]{2,4},[^*]*\*[0-9A-Fa-f]{2}|\$G[A-Z]{4},")
# Loggers put their own clock before or after a sentence, and some leave out the checksum.
_SENTENCE = re.compile(r"\$[A-OQ-Z][A-Z](?:GGA|RMC|GLL|GNS|ZDA),[^*$\s\"]*(?:\*\w?\w?)?")
_NUMBERS = {
    "altitude": "altitude",
    "spd_over_grnd": "speed_knots",
    "true_course": "course",
    "horizontal_dil": "hdop",
    "num_sats": "satellites",
}
_NAMES = ["time", "latitude", "longitude", *_NUMBERS.values()]
_SAMPLE = 1000
_HALF_DAY = timedelta(hours=12)


def is_nmea(lines: list[str]) -> bool:
    return 4 * sum(bool(_ANY_SENTENCE.search(line)) for line in lines) > len(lines)


def read_nmea(text: Text) -> Table:
    """Sentences of one moment are merged. Without a date in the log, times are times of day."""
    dated = (fix for _, fix in islice(_fixes(text, Report()), _SAMPLE) if "date" in fix)
    first = next((datetime.combine(fix["date"], fix["time"]) for fix in dated), None)
    if not any("latitude" in fix for _, fix in _fixes(text, Report())):
        raise ValueError("this NMEA log has no GGA, RMC, GLL or GNS sentence with a valid fix")

    def rows(report: Report) -> Iterator[Row]:
        latest = first
        for line, fix in _fixes(text, report):
            if latest:
                moment = datetime.combine(fix.get("date", latest), fix["time"])
                if "date" not in fix and abs(moment - latest) > _HALF_DAY:  # Across midnight.
                    moment += timedelta(days=1 if moment < latest else -1)
                latest = moment
            if "latitude" in fix:
                stamp = latest.isoformat() if latest else fix["time"].isoformat().split("+")[0]
                yield line, [stamp, *(str(fix.get(name, "")) for name in _NAMES[1:])]
            else:
                report.count("left out, the receiver has no fix", line)

    return Table(_NAMES, rows, decimal=".")


def _fixes(text: Text, report: Report) -> Iterator[tuple[int, dict[str, Any]]]:
    first_line, fix = 0, dict[str, Any]()
    for number, line in enumerate(text.lines(), 1):
        for sentence in _SENTENCE.findall(line):
            try:
                fields = _fields(pynmea2.parse(sentence))
            except (ValueError, TypeError):
                report.count("left out, a damaged sentence or a wrong checksum", number)
                continue
            if fields and fields["time"] != fix.get("time"):
                if fix:
                    yield first_line, fix
                first_line, fix = number, {}
            fix = fields | fix
    if fix:
        yield first_line, fix


def _fields(sentence: Any) -> dict[str, Any]:
    """Empty while the receiver does not know the time."""
    if not isinstance(sentence.timestamp, time):
        return {}
    fields: dict[str, Any] = {"time": sentence.timestamp}
    kind = sentence.sentence_type
    is_void = (
        getattr(sentence, "status", "A") == "V"
        or getattr(sentence, "gps_qual", 1) == 0
        or set(getattr(sentence, "mode_indicator", "") or "") == {"N"}
    )
    if is_void:  # Its date may be the receiver's default, too.
        return fields
    if isinstance(day := getattr(sentence, "datestamp", None), date):
        fields["date"] = day
    if kind != "ZDA" and sentence.lat and sentence.lon:
        if sentence.lat_dir not in ("N", "S") or sentence.lon_dir not in ("E", "W"):
            raise ValueError("no hemisphere")
        fields |= {"latitude": sentence.latitude, "longitude": sentence.longitude}
        for attribute, name in _NUMBERS.items():
            if (value := getattr(sentence, attribute, None)) not in (None, ""):
                fields[name] = float(value)
    return fields
