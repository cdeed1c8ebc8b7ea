import gzip
import io
import sys
import tracemalloc
import zipfile
from datetime import date, datetime, time

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from streamsmc.formats.files import records
from streamsmc.formats.files.text import LONGEST_LINE
from tests.formats.files import exports
from tests.formats.files.exports import FIXES, RIDE, TIMES, packed, sentence
from tests.formats.recipes import DOCS

FRAME = pd.DataFrame({"when": pd.date_range("2026-03-04", periods=30, freq="6h")})
FRAME["level"] = np.arange(30) * 1.125
SECONDS = [moment.timestamp() for moment in FRAME["when"]]


def sexagesimal(angle):
    minutes, seconds = divmod(abs(angle) * 3600, 60)
    return int(minutes // 60), int(minutes % 60), f"{seconds:.4f}"


def logger(header, row):
    return header + "\n" + "".join(row(*fix) + "\n" for fix in FIXES)


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


TRACKS = {
    "nmea": exports.nmea(),
    "nmea by GLL and ZDA": exports.nmea(["GLL", "ZDA"]),
    "nmea behind a logger's clock": exports.nmea(prefix="NMEA,1772668780123,"),
    "nmea with one date": exports.nmea(["RMC"]).split("\n")[0] + "\n" + exports.nmea(["GGA"]),
    "tcx": exports.tcx(),
    "tcx on one long line": exports.tcx().replace("\n", " " * 30_000),
    "fit": exports.fit(),
    "fit in gzip": gzip.compress(exports.fit()),
    "fit in zip": zipped(ride=exports.fit()),
    "letters in cells": logger(
        "INDEX,DATE,TIME,LATITUDE N/S,LONGITUDE E/W",
        lambda t, a, b: f"1,{t:%y%m%d,%H%M%S},{-a:.7f}S,{-b:011.7f}W",
    ),
    "letters in columns": logger(
        "date;time;lat;N/S;lon;E/W",
        lambda t, a, b: f"{t:%Y/%m/%d;%T};{-a:.7f};S;{-b:.7f};W".replace(".", ","),
    ),
    "letters first, no header": logger("", lambda t, a, b: f"{t:%FT%T},S{-a:.7f},W{-b:.7f}"),
    "letters in the header": logger(
        "time,Latitude (°S),Longitude (°W)", lambda t, a, b: f"{t:%FT%T},{-a:.7f},{-b:.7f}"
    ),
    "ddmm, and zeros dropped": logger(
        "date,utc,lat,lat_dir,lon,lon_dir",
        lambda t, a, b: (
            f"{int(f'{t:%d%m%y}')},{int(f'{t:%H%M%S}')},{packed(a, 2)},S,{packed(b, 3)},W"
        ),
    ),
    "degrees, minutes and seconds": logger(
        "time\tlatitude\tlongitude",
        lambda t, a, b: "{:%FT%T}\t{}°{}'{}\"S\t{}° {}' {}\" W".format(
            t, *sexagesimal(a), *sexagesimal(b)
        ),
    ),
    "through a spreadsheet": logger(
        "DATE,TIME,LAT,NS,LON,EW",
        lambda t, a, b: f"{t:%y%m%d}.0,{t:%H%M%S},{-a:.8E},S,{-b:.8E},W",
    )
    + "10412160,6000000,,,,\n",
    "scaled": logger(
        "date,time,latitudeE7,longitudeE7",
        lambda t, a, b: f"{t:%Y%m%d,%H%M%S},{a * 1e7:.0f},{b * 1e7:.0f}",
    ),
}


@pytest.mark.parametrize("name", TRACKS)
def test_every_kind_of_gps_log_gives_the_same_ride(read, name):
    found = read(TRACKS[name])
    assert found.is_track and found.times == TIMES
    assert_allclose(found.values, RIDE, rtol=0, atol=3e-7)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(-89, 89), st.floats(-179, 179), st.integers(0, 86_399), st.integers(1, 600))
def test_any_place_and_pace_in_a_compact_log(read, latitude, longitude, start, pace):
    moments = pd.Timestamp("2025-11-30") + pd.to_timedelta(start + pace * np.arange(20), "s")
    place = f"{abs(latitude):.6f}{'NS'[latitude < 0]},{abs(longitude):.6f}{'EW'[longitude < 0]}"
    text = "DATE,TIME,LAT,LON\n" + "".join(f"{t:%y%m%d,%H%M%S},{place}\n" for t in moments)
    found = read(text, order="ymd")
    assert found.times == [moment.timestamp() for moment in moments]
    assert_allclose(found.values, [[latitude, longitude]] * 20, rtol=0, atol=1e-6)


@pytest.mark.parametrize("marks", [",.", ".,", " ,", "'.", "\N{NO-BREAK SPACE},"])
@pytest.mark.parametrize(("day", "decimals"), [("%y%m%d", 0), ("%Y%m%d", 2)])
@pytest.mark.parametrize("start", ["09:59:50", "23:59:50"])
def test_a_compact_log_that_went_through_a_spreadsheet(read, marks, day, decimals, start):
    moments = pd.date_range(f"2025-11-30 {start}", periods=20, freq="s")
    rows = (f"{int(f'{t:{day}}'):,};{int(f'{t:%H%M%S}'):,.{decimals}f};21.5\n" for t in moments)
    text = "date;time;level\n" + "".join(rows).translate(str.maketrans(",.", marks))
    assert read(text, order="ymd").times == [moment.timestamp() for moment in moments]


@pytest.mark.parametrize("mark", ".,")
def test_seconds_with_three_decimals_are_no_clock(read, mark):
    times = 170 + np.arange(40) / 20
    found = read("time;level\n" + "".join(f"{t:.3f};21.5\n" for t in times).replace(".", mark))
    assert_allclose(found.times, times)


@pytest.mark.parametrize("times", [range(120_000, 120_200), range(0, 5000, 100), range(1871, 1960)])
def test_a_count_of_seconds_is_no_clock_and_watts_are_not_west(read, times):
    found = read("time,power\n" + "".join(f"{time},100.125W\n" for time in times))
    assert found.times == list(times) and set(found.values) == {100.125}


def test_bad_sentences_and_void_fixes_are_left_out(read):
    lines = exports.nmea(["RMC"]).splitlines(keepends=True)
    lines[3] = lines[3].replace("3329", "1229")
    lines[5] = sentence(lines[5][1:-5].replace(",A,", ",V,"))
    found = read("".join(["29.99,S*1F\n", *lines, lines[0][:25]]))
    assert found.times == [time for at, time in enumerate(TIMES) if at not in (3, 5)]
    assert "wrong checksum" in found.notes and "no fix" in found.notes
    assert np.diff(read(exports.nmea(["GGA"])).times).tolist() == [1] * 39


@pytest.mark.parametrize("content", [exports.fit(), exports.tcx()], ids=["fit", "tcx"])
def test_an_activity_has_other_columns_and_may_be_cut_short(read, content):
    found = read(content[: len(content) // 2], columns=["heart_rate"])
    assert 15 < len(found.values) < 21 and set(found.values) == {120} and "cut short" in found.notes


@pytest.mark.parametrize("kind", ["xlsx", "ods", "parquet"])
def test_what_pandas_writes(read, tmp_path, kind):
    path = tmp_path / f"table.{kind}"
    FRAME.to_parquet(path) if kind == "parquet" else FRAME.to_excel(path)
    found = read(path)
    assert (found.names, found.times, found.values) == (["level"], SECONDS, [*FRAME["level"]])


def test_parquet_with_an_index_in_a_zone_a_struct_and_a_null(read, tmp_path):
    air = [{"t": None if at == 1 else np.float32(at + 0.1)} for at in range(30)]
    index = pd.DatetimeIndex(FRAME["when"].to_numpy(), tz="UTC").tz_convert("Asia/Kolkata")
    pd.DataFrame({"air": air, "tags": [["a"]] * 30}, index).to_parquet(tmp_path / "t")
    found = read(tmp_path / "t")
    assert (found.names, found.times) == (["air.t"], SECONDS)
    assert_allclose(found.values[:3], [0.1, np.nan, 2.1], rtol=1e-12)


def test_the_error_names_the_extra(read, monkeypatch):
    content = FRAME.to_parquet()
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ValueError, match=r"streamsmc\[parquet\]"):
        read(content)


def test_a_sheet_is_read_as_people_lay_it_out(read):
    rows = [[None, date(2026, 3, 4), time(at), 1.125 + at] for at in range(12)]
    rows[4][3] = "#DIV/0!"
    head = [["Cellar, March"], [], [None, "Date", "Time", "Level\n(cm)"]]
    content = workbook(
        About=[["Version", 2]],
        Log=[*head, *rows, [None, "Total", None, 80]],
        Spare=[["time", "other"], [datetime(2026, 3, 4), 7]],
    )
    found = read(content)
    assert found.times == [SECONDS[0] + 3600 * at for at in range(12)]
    assert_allclose(found.values, np.where(np.arange(12) == 4, np.nan, 1.125 + np.arange(12)))
    assert "the sheet is 'Log'" in found.notes and "(line 16): left out" in found.notes
    for choice in ({"sheet": "spare"}, {"sheet": "3"}, {"columns": ["other"]}):
        assert read(content, **choice).values == [7]
    with pytest.raises(ValueError, match="choose from 'About', 'Log', 'Spare'"):
        read(content, sheet="Lgo")


def test_a_sheet_with_a_far_stray_cell_is_refused(read):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(buffer := io.BytesIO())
    with pytest.raises(ValueError, match="XFD1000000"):
        read(buffer.getvalue())


LOG = "".join(f"2026-03-04 10:00:{at:02} INFO job {at} {'ran ' * (at % 4)}\n" for at in range(40))
NO_TABLES = [
    ((DOCS.parent / "services/sensors.toml").read_bytes(), "not a table"),
    ((DOCS.parent / "streamsmc/math/compiling.py").read_bytes(), "not a table|no rows"),
    (
        "We met at 5 and left at 7\nThey had 3 dogs and 2 cats\nIt took all of 4 more days\n",
        "not a",
    ),
    (LOG, "not a table|there are 0"),
    ('{\n"port": 1883,\n"retries": 3\n}', "not a table"),
    ('{"type": "LineString", "coordinates": [[8, 47], [9, 48]]}', "GeoJSON"),
    ("<!DOCTYPE html><html><td>1</td></html>", "web page"),
    ("%PDF-1.4\n1 0 obj\n2 0 obj\n", "document"),
    (zipped(a="1", b="2"), "holds 2 files"),
    (zipped(**{"[Content_Types].xml": "", "word/document.xml": ""}), "document"),
    (workbook(Notes=[["nothing"], ["but words"]]), "no rows of numbers"),
    (workbook(Empty=[]), "is empty"),
    (workbook(Cut=[[1]])[:900], "cannot be opened"),
    (b"\xd0\xcf\x11\xe0" + bytes(600), "no workbook"),
    (FRAME.to_parquet()[:-40], "Parquet file cannot be read"),
    (exports.nmea(["GSV", "ZDA"]), "valid fix"),
    (exports.fit()[:20], "no records"),
    (logger("time,lat,lon", lambda t, a, b: f"{t:%T},{a * 1e6:.0f},{b * 1e6:.0f}"), "not degrees"),
]


@pytest.mark.parametrize(("content", "message"), NO_TABLES, ids=range(len(NO_TABLES)))
def test_what_is_no_table_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("", "line 1 is longer than 1,048,576 characters"),
        ("t,y\n" + "1,2\n" * 2000, "line 2002 is longer"),
        ('{"y": 1}\n{"y": 2}\n{"y": ', "line 3 is longer"),
        ('[{"y": ', "one JSON document may have at most"),
        ('<gpx><trkpt lat="', "an element of over"),
    ],
    ids=["table", "late", "json lines", "json", "xml"],
)
def test_a_huge_line_is_refused_for_its_length_in_little_memory(
    read, tmp_path, monkeypatch, start, message
):
    monkeypatch.setattr(records, "LARGEST_DOCUMENT", 1 << 24)
    (tmp_path / "huge").write_text(start + "7" * 30 * LONGEST_LINE)
    tracemalloc.start()
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "huge")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (80 if "gpx" in start else 10) * LONGEST_LINE


def test_a_long_cell_within_the_limit_is_no_open_quote(read):
    assert read(f"time,y,note\n0,1,\n1,2,{'x' * 200_000}\n2,3,\n").values == [1, 2, 3]
