import csv
import io
import json
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from streamsmc import Estimates
from streamsmc.formats.files.frames import Part, estimate_frame
from streamsmc.formats.files.writers import write_csv, write_jsonl


def written(write, name="x", zone=None):
    mean, paths = np.array([[0.1 + 0.2], [np.nan]]), np.arange(4.0).reshape(2, 2, 1)
    found = Estimates((name,), np.arange(2), np.array([0.0, 1.5]), mean, mean * 0 + 1, paths=paths)
    out = io.StringIO()
    parts = (Part(part, part.index) for part in (found[0], found[:0], found[1]))
    write((estimate_frame([part], [""], zone, marks=True) for part in parts), out)
    return out.getvalue().splitlines()


def test_csv_keeps_every_digit_and_has_one_header():
    assert written(write_csv) == [
        "time,x,x_std,x_path1,x_path2,erased,reliable",
        "0.0,0.30000000000000004,1.0,0.0,1.0,0,1",
        "1.5,,,2.0,3.0,0,1",
    ]


def test_json_lines_with_dates():
    last = json.loads(written(write_jsonl, zone=ZoneInfo("Asia/Tokyo"))[1])
    time = "1970-01-01T09:00:01.500000+09:00"
    flags = {"erased": False, "reliable": True}
    assert last == {"time": time, "x": None, "x_std": None, "x_path1": 2, "x_path2": 3} | flags


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@a", "\ta", ' =A("x,y")'])
def test_a_name_stays_text_in_a_spreadsheet(name):
    assert next(csv.reader(written(write_csv, name)))[1] == f"'{name}"
