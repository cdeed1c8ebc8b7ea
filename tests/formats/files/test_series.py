"""A file gives the same readings however it was saved."""

import gzip
import json
from datetime import UTC, datetime, timedelta
from math import nan

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

DATES = [datetime(2026, 3, 11, 8, tzinfo=UTC) + timedelta(hours=13 * at) for at in range(6)]
TIMES = [date.timestamp() for date in DATES]
VALUES = [20.5, 21.25, -3.5, 1234.5, 19.0, 22.75]


def table(header="time,temp\n", row="{iso},{v}\n", footer=""):
    rows = (
        row.format(
            d=d, iso=f"{d:%F %T}", t=int(d.timestamp()), v=v, c=str(v).replace(".", ","), n=n
        )
        for n, (d, v) in enumerate(zip(DATES, VALUES, strict=True), 1)
    )
    return header + "".join(rows) + footer


CLEAN = table()
RECORDS = [{"time": t, "air": {"temp": v}} for t, v in zip(TIMES, VALUES, strict=True)]
FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": table("Zeit,Temp °C\n").encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "CR LF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "blank rows": table("\n\ntime,temp\n\n", "{iso},{v}\n \n,\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": table("time | temp\n", "{iso} | {v}\n"),
    "semicolons and decimal commas": table("time;temp\n", "{iso};{c}\n"),
    "tabs and decimal commas": table("", "{t}\t{c}\n"),
    "spaces and decimal commas": table("time temp\n", "{t} {c}\n"),
    "quoted decimal commas": table(row='"{iso}","{c}"\n'),
    "separator line": table("sep=;\ntime;temp\n", "{iso};{v}\n"),
    "aligned": table("  time        air temp\n", "  {t}  {v:8}\n"),
    "spaces within the time": table("time temp\n", "{iso} {v}\n"),
    "spaces and no header": table("", "{iso} {v}\n"),
    "header split otherwise": table("time temp\n", "{t}\t{v}\n"),
    "date and time apart": table("Date,Time,temp\n", "{d:%d.%m.%Y},{d:%H:%M},{v}\n"),
    "calendar columns": table("year,month,day,hour,temp\n", "{d:%Y,%m,%d,%H},{v}\n"),
    "compact date and hour": table("date,hour,temp\n", "{d:%Y%m%d,%H},{v}\n"),
    "title and footer": table("Cellar, north\n\ntime,temp\n", footer="(c) 2026, by us, here\n"),
    "export details": table("Site,Cellar\nInterval,10\nExported,2026-03-20\ntime,temp\n"),
    "units": table("time,temp\nUTC,°C\n"),
    "a logger's four header lines": table(
        "TOA5,x,1\nTIMESTAMP,RECORD,temp\nTS,RN,Deg C\n,,Avg\n", "{iso},{n},{v}\n"
    ),
    "two tabs": table("time\ttemp\n", "{t}\t\t{v}\n"),
    "groups": table("When,What\ntime,temp\n"),
    "total": table(footer="Total,1314.5\n"),
    "header repeated": table(row="{iso},{v}\ntime,temp\n"),
    "commented header": table("# made by numpy\n# time temp\n", "{t:.18e} {v:.18e}\n"),
    "no header": table(""),
    "no header, epochs": table("", "{t},{v}\n"),
    "row names left out": table('"time" "temp"\n', '"{n}" "{iso}" {v}\n'),
    "row names left out, epochs": table(row="{n},{t},{v}\n"),
    "dates as row names": table("temp\n"),
    "unnamed index": table(",time,temp\n", "{n},{iso},{v}\n"),
    "trailing separator": table(row="{iso},{v},\n"),
    "time last": table("temp,time\n", "{v},{t}\n"),
    "units in cells": table(row="{iso},{v} °C\n"),
    "thousands": table(row='{iso},"{v:,}"\n'),
    "text with a line break": table("time,temp,note\n", '{iso},{v},"a\nb"\n'),
    "newest first": "time,temp\n" + "".join(table("").splitlines(True)[::-1]),
    "JSON Lines": "// log\n" + "\n".join(map(json.dumps, RECORDS)),
    "JSON Lines of arrays": table("", "[{t}, {v}]\n"),
    "JSON array": json.dumps(RECORDS, indent=1),
    "JSON array, a record a line": "[" + ",\n".join(map(json.dumps, RECORDS)) + "]",
    "JSON columns": json.dumps({"time": TIMES, "temp": VALUES}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(read, form):
    found = read(FORMS[form])
    assert (found.times, found.values) == (TIMES, VALUES)


@pytest.mark.parametrize(
    "header", ["TIME, Air  Temp \n", "time,air_temp\n", "time,Air temp (°C)\n"]
)
def test_names_match_loosely(read, header):
    found = read(table(header), columns=["air temp"], time_columns=["Time"])
    assert (found.times, found.values) == (TIMES, VALUES)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Температура", "cp1251"), ("温度", "cp932"), ("温度", "gbk"), ("Teplota č", "cp1250")],
)
def test_a_name_tells_the_code_page(read, name, encoding):
    content = table(f"time,other,{name}\n", "{iso},1,{v}\n").encode(encoding)
    assert read(content, columns=[name]).values == VALUES


@pytest.mark.parametrize("header", ["", "temp\n", "A title\ntemp\n", "temp\n-\n"])
def test_one_column_keeps_its_missing_values(read, header):
    found = read(header + 'nan\n1.5\n""\n  \n#N/A\n2\n3\n4\n')
    assert_array_equal(found.values, [nan, 1.5, nan, nan, 2, 3, 4])
    assert found.times == list(range(7))


def test_one_column_with_decimal_commas(read):
    assert read(table("temp\n", "{c}\n")).values == VALUES
    cells = "20,5\n20,7\n20,1\n21,0\n"
    with pytest.raises(ValueError, match="--decimal comma"):
        read(cells)
    assert read(cells, decimal=",").values == [20.5, 20.7, 20.1, 21]


def test_empty_and_damaged_cells_are_missing_and_only_damage_is_reported(read):
    found = read("time,v\n1,about 3\n2,\n3,NA\n4,5\n5\n6,#DIV/0!\n7,8\n8,1_0\n9,2\n10,3\n")
    assert_array_equal(found.values, [nan, nan, nan, 5, nan, nan, 8, nan, 2, 3])
    assert "3 rows (lines 2, 7, 9): v is not a number" in found.notes


def test_every_row_left_out_is_reported(read):
    found = read("Title\ntime,v\n1,1\nsoon,2\n3,3,3\n# note\n5,5\n6,6\n7,7\nThe end\n")
    assert found.values == [1, 5, 6, 7]
    for line in (1, 4, 5, 6, 10):
        assert f"(line {line}): left out" in found.notes


def test_a_total_is_no_reading_even_without_times(read):
    found = read("site,v\na,1\nb,3\nc,2\nTotal,6\n")
    assert found.values == [1, 3, 2] and "(line 5): left out" in found.notes


def test_a_last_line_of_words_is_no_reading_even_without_times(read):
    assert_array_equal(read("v\n1\nERR\n3\n2\nEND\n").values, [1, nan, 3, 2])


def test_a_filler_is_never_one_series_and_can_be_declared_missing(read):
    text = "time,v\n1,5\n2,-9999\n"
    assert "--missing" in read(text).notes
    assert_array_equal(read(text, missing=[-9999]).values, [5, nan])


def test_a_mixture_of_sensors_is_pointed_out(read):
    text = "entity_id,state,time\n" + "".join(f"{'ab'[at % 2]},{at % 2},{at}\n" for at in range(9))
    with pytest.raises(ValueError, match="--where entity_id=a"):
        read(text)
    assert len(read(text, by=["none"]).values) == 9
    picked = read(text, where={"entity_id": "b"})
    assert (picked.values, picked.notes) == ([1] * 4, "")


def test_a_column_that_starts_empty_is_found(read):
    assert read("time,v\n" + "".join(f"{at},\n" for at in range(1200)) + "1200,7\n").values[-1] == 7


def test_a_unit_stays_with_its_name_in_a_table_split_by_spaces(read):
    assert read(table("time [s] temp (C)\n", "{t} {v}\n")).names == ["temp (C)"]


def test_a_damaged_first_row_is_no_header(read):
    found = read("temp\nabout 20.5\n21\n22\n20\n")
    assert found.names == ["temp"] and "(line 2): left out" in found.notes


def test_a_guess_among_columns_is_said(read):
    found = read("id,time,unit,hum,temp\n7,1,3,40.5,20\n8,2,3,41.5,21\n9,3,3,40.1,20\n")
    assert found.names == ["hum"] and "--column" in found.notes


def test_a_temperature_called_t_is_no_time(read):
    found = read("T,rh\n20.5,40\n20.1,41\n20.7,43\n20.2,40\n", columns=["rh"])
    assert found.times == [0, 1, 2, 3]


def test_vectors_inputs_and_conditions(read):
    text = "time,who,x,y,Acc\n1,a,1,2,5\n1,b,0,0,0\n2,A,3,,\n"
    found = read(text, 2, ["accuracy", "push"], columns=["y,x"], where={"who": "a"})
    assert_array_equal(found.values, [[2, 1], [nan, 3]])
    assert_array_equal(found.inputs, [[5, nan], [nan, nan]])


def test_a_key_that_first_occurs_late_is_found(read):
    lines = [{"time": at, "a": 1} for at in range(1200)] + [{"time": 1200, "b": 7}]
    assert read("\n".join(map(json.dumps, lines)), columns=["b"]).values[-1] == 7


GPX = """
<?xml version="1.0"?><g:gpx xmlns:g="x"><g:wpt lat="9" lon="9"/><g:trk><g:trkseg>
<g:trkpt lat="1.5" lon="2"><g:ele>7</g:ele><g:time>2026-03-11T08:00:00Z</g:time></g:trkpt>
</g:trkseg><g:trkseg>
<g:trkpt lat="1.6" lon="3"><g:ele>8</g:ele><g:time>2026-03-11T21:00:00Z</g:time></g:trkpt>
</g:trkseg></g:trk></g:gpx>
"""


def test_gpx(read):
    found = read(GPX)
    assert (found.is_track, found.times, found.values) == (True, TIMES[:2], [[1.5, 2], [1.6, 3]])
    assert "waypoint" in found.notes
    heights = read(GPX[:-20], columns=["ele"])
    assert (heights.is_track, heights.values) == (False, [7, 8]) and "cut short" in heights.notes


@pytest.mark.parametrize(
    ("content", "given", "message"),
    [
        ("", {}, "empty"),
        ("time,temp\n", {}, "no rows"),
        ('{"a": "\\x"}\n' * 2, {}, "no line is a JSON record"),
        (b"PK\x03\x04", {}, "workbook"),
        (b"\x1f\x8b\x08", {}, "gzip"),
        ("<gpx><p></gpx>", {}, "line 1 is not XML"),
        ("year,v\n1871,\n1872,\n", {}, "--column"),
        (table(row="{iso},{c}\n"), {}, "decimal comma"),
        (table("time,v,note\n", "{iso},{v},x\n").replace(",x", ',"x', 1), {}, "line 2 opens"),
        (table("id,v\n", "{n},{c}\n"), {}, "decimal comma"),
        (table(row="day {n} at noon,{v}\n"), {}, "--time-format"),
        (CLEAN, {"columns": ["tempp"]}, "did you mean 'temp'"),
        (CLEAN, {"columns": ["time"]}, "holds no numbers"),
        (CLEAN, {"columns": ["temp"], "size": 2}, "observes 2"),
        (CLEAN, {"inputs": {"x": "temp"}}, "takes none"),
        (CLEAN, {"where": {"temp": "0"}}, "no row matches"),
        (CLEAN, {"encoding": "klingon"}, "--encoding"),
        (CLEAN, {"pattern": "%d.%m"}, "most rows"),
        (table("time,v,v\n", "{t},{v},1\n"), {"columns": ["v"]}, "--column 2 or 3"),
    ],
)
def test_errors_name_the_cause(read, content, given, message):
    with pytest.raises(ValueError, match=message):
        read(content, **given)


@pytest.mark.parametrize(
    ("name", "count", "time", "value"),
    [
        ("cerknicko-jezero.gpx", 296, 1281018239, [45.772175035, 14.357659249]),
        ("comma2k19_qcom.csv", 30, 1533226490, [37.72110698, -122.47231172]),
        ("comma2k19_ublox.csv", 578, 1533226488.399, [37.721005, -122.472305]),
        ("gbp_usd_1997_1999.txt", 751, 852163200, 0.59296),
        ("nab_ambient_temperature.csv", 7267, 1372896000, 69.88083514),
        ("nab_speed_7578.csv", 1127, 1441712340, 73),
        ("nile.csv", 100, 1871, 1120),
        ("wsn_indoor_mote3.txt", 4690, 1, 46.82),
    ],
)
def test_real_files(read, data, name, count, time, value):
    found = read(data / "sensors" / name)
    assert (len(found.times), found.times[0], found.values[0]) == (count, time, value)


@settings(max_examples=60)
@given(
    st.lists(st.floats(-1e9, 1e9).map(lambda v: round(v, 2)), min_size=3, max_size=12),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", ","), (" ", "."), (" ", ",")]),
    st.sampled_from(["", "time{}value\n", "Export\nTime{}Value\n"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from([1, -1]),
)
def test_any_mixture_of_forms(read, values, marks, header, end, encoding, direction):
    separator, decimal = marks
    times = [1_772_600_000 + 7 * at for at in range(len(values))]
    rows = [
        f"{t}{separator}{str(v).replace('.', decimal)}\n"
        for t, v in zip(times, values, strict=True)
    ]
    text = header.format(separator) + "".join(rows[::direction])
    found = read(text.replace("\n", end).encode(encoding))
    assert (found.times, found.values) == (times, values)


PIECES = [
    *'0123,;\t \n\n\n".-:#[]{}<>',
    "time",
    "2026-03-04",
    "03/04/26",
    "1e999",
    "nan",
    "Mar",
    "é",
]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=40).map("".join) | st.binary(max_size=30))
def test_any_content_gives_ordered_readings_or_a_one_line_error(read, content):
    try:
        found = read(content)
    except ValueError as error:
        assert "\n" not in str(error)
    else:
        assert found.times == sorted(found.times) != []


@pytest.mark.parametrize(
    "label",
    [lambda at: ("idle", "heating")[at // 9 % 2], lambda at: ("ok", "low", "ok")[at * at % 3]],
    ids=["a state that sets the reading", "a status that comes and goes"],
)
def test_a_column_of_words_does_not_split_one_sensor(read, label):
    values = [100 * (at // 9 % 2) + at % 5 / 8 for at in range(60)]
    rows = "".join(f"{at},{label(at)},{value}\n" for at, value in enumerate(values))
    assert read("time,sensor_state,power\n" + rows).values == values


def test_a_rows_own_id_names_no_sensor(read):
    text = "id,date,value\n" + "".join(
        f"{at},2026-03-0{at // 4 + 1},{at % 3}\n" for at in range(20)
    )
    assert len(read(text).values) == 20
