"""Many series in one file, the user's own table, and each format of output."""

import io
import json
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal

import streamsmc as smc
from streamsmc.cli import _smoothing, main
from tests.formats.files import exports

RNG = np.random.default_rng(3)
WIDE = pd.DataFrame({"when": pd.date_range("2026-03-04", periods=50, freq="5min")})
WIDE["hall"], WIDE["note"] = RNG.normal(20, 0.1, 50).round(2), "=1+1"
WIDE["loft"] = RNG.normal(-5, 0.1, 50).round(2)
WIDE.loc[20, "hall"] = 85.0
LONG = WIDE.melt("when", ["hall", "loft"], "entity_id", "state")
ALONE = {
    name: smc.smooth(smc.models.Sensor(), WIDE[name], WIDE["when"], seed=1)
    for name in ("hall", "loft")
}


@pytest.fixture
def smooth(tmp_path):
    def run(content, *flags):
        source = tmp_path / "source"
        content = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
        source.write_bytes(content.encode() if isinstance(content, str) else content)
        arguments = ["smooth", str(source), "--seed", "1", *map(str, flags)]
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.stderr
        return result

    return run


def table(result, **options):
    return pd.read_csv(io.StringIO(result.stdout), **options)


@pytest.mark.parametrize("flags", ["--column all", "--column hall --column loft"])
def test_each_column_is_smoothed_as_it_would_be_alone(smooth, monkeypatch, tmp_path, flags):
    monkeypatch.setattr(_smoothing, "_ROWS_AT_ONCE", 16)
    found = table(smooth(WIDE, "--marks", *flags.split(), "--plot", tmp_path / "both.png"))
    for name, expected in ALONE.items():
        assert_array_equal(found[f"{name}_level"], expected.mean[:, 0])
    assert np.flatnonzero(found["hall_erased"]).tolist() == [20] and not found["loft_erased"].any()
    pixels = imread(tmp_path / "both.png")
    for half in np.array_split(pixels[..., 2] - pixels[..., 0] > 0.5, 2):
        assert half.sum() > 800  # Each has its blue line.


@pytest.mark.parametrize(
    "export",
    [
        LONG,
        LONG.sort_values("when", ascending=False),
        LONG.sort_values("when").rename(columns={"entity_id": "where"}),
        LONG.assign(when=LONG["when"] + pd.to_timedelta(LONG.index // 50, "s"))
        .sort_values("when")
        .rename(columns={"entity_id": "where"}),
        pd.concat([LONG.assign(entity_id="door", state="open")] * 11 + [LONG]),
    ],
    ids=[
        "one after another",
        "newest first",
        "told by its times",
        "by its values",
        "after 1,100 rows of words",
    ],
)
def test_each_sensor_of_a_long_export_is_smoothed_by_itself(smooth, export):
    found = table(smooth(export))
    assert list(found)[:2] == ["time", "level"] and len(found) == 100
    for name, expected in ALONE.items():
        assert_array_equal(found[found.iloc[:, -1] == name]["level"], expected.mean[:, 0])


def test_many_sensors_share_a_grid_and_few_files(smooth):
    many = pd.DataFrame({"t": np.repeat([9, 5, 0], 1100), "node": [*range(1100)] * 3})
    flags = ["--by", "node", "--every", 4, "--model", "level", "--method", "exact"]
    found = table(smooth(many.assign(value=many["node"] + 0.5), "--time-column", "t", *flags))
    assert found["time"].tolist() == [0, 4, 8] * 1100
    assert_allclose(found["level"], found["node"] + 0.5, atol=1e-6)


def test_the_users_own_table_keeps_its_rows_order_and_dialect(smooth):
    export = LONG.sample(frac=1, random_state=1).assign(note="=1+1; or so", code="007")
    export.loc[len(export)] = [None, "hall", -1.5, "no time", ""]
    text = export.to_csv(sep=";", decimal=",", index=False, date_format="%d.%m.%Y %H:%M")
    result = smooth(text, "--keep", "--column", "state")
    found, own = (
        table(result, sep=";", dtype=str),
        pd.read_csv(io.StringIO(text), sep=";", dtype=str),
    )
    assert list(found)[2:5] == ["state", "state_smoothed", "state_std"]
    assert found[list(own)].replace("'=1+1; or so", "=1+1; or so").equals(own)
    assert found["note"][0][0] == "'"
    smoothed = table(result, sep=";", decimal=",")["state_smoothed"].to_numpy()
    expected = np.concatenate([ALONE["hall"].mean[:, 0], ALONE["loft"].mean[:, 0], [np.nan]])
    assert_array_equal(smoothed, expected[export.index])


def test_a_workbook_becomes_a_workbook(smooth, tmp_path):
    WIDE.drop(columns="note").assign(note="+1 day").to_excel(source := io.BytesIO(), index=False)
    smooth(source.getvalue(), "--column", "all", "--keep", "-o", tmp_path / "out.xlsx")
    found = pd.read_excel(tmp_path / "out.xlsx")
    assert found["when"].tolist() == WIDE["when"].tolist() and set(found["note"]) == {"+1 day"}
    assert_array_equal(found["hall"], WIDE["hall"])
    assert_allclose(found["loft_smoothed"], ALONE["loft"].mean[:, 0], rtol=1e-14)
    assert found["hall_erased"].tolist() == [row == 20 for row in range(50)]

    smooth(WIDE, "--keep", "-o", tmp_path / "out.xlsx")
    cells = next(openpyxl.load_workbook(tmp_path / "out.xlsx").active.iter_rows(min_row=2))
    assert [cell.data_type for cell in cells if cell.value == "=1+1"] == ["s"]
    smooth(WIDE, "--timezone", "Asia/Tokyo", "-o", tmp_path / "out.xlsx")
    assert pd.read_excel(tmp_path / "out.xlsx")["time"][0] == datetime(2026, 3, 4)


def test_parquet_and_json_lines_keep_types(smooth, tmp_path):
    source = WIDE.assign(count=np.arange(50), late=[None] * 49 + ["x"])
    smooth(source.to_parquet(), "--column", "hall", "--keep", "-o", tmp_path / "out.parquet")
    found = pd.read_parquet(tmp_path / "out.parquet")
    pd.testing.assert_frame_equal(found[list(source)], source)
    assert_array_equal(found["hall_smoothed"], ALONE["hall"].mean[:, 0])
    smooth(LONG, "--marks", "-o", tmp_path / "out.parquet")
    found = pd.read_parquet(tmp_path / "out.parquet")
    assert (
        found["time"][0] == pd.Timestamp("2026-03-04", tz="UTC") and found["erased"].dtype == bool
    )
    first = json.loads(smooth(WIDE, "--keep", "--format", "jsonl").stdout.splitlines()[0])
    assert (first["when"], first["hall"]) == ("2026-03-04T00:00:00", WIDE["hall"][0])


def test_a_log_becomes_gpx_that_reads_back(smooth):
    gpx = smooth(exports.nmea(), "--format", "gpx").stdout
    found = table(smooth(gpx, "--keep"))
    assert [datetime.fromisoformat(time) for time in found["time"]] == exports.MOMENTS
    assert_allclose(found[["latitude", "longitude"]], exports.RIDE, rtol=0, atol=2e-5)
    assert set(found["ele"]) == {512.5} and found["speed_smoothed"].between(2.5, 4.5).all()


def test_an_accuracy_warning_is_one_plain_line(smooth):
    flags = [
        "--model",
        "level",
        "--set",
        "drift=1e-4",
        "--set",
        "noise=1e-3",
        "--filter",
        "bootstrap",
        "--marks",
    ]
    result = smooth(WIDE, "--column", "hall", *flags, "--method", "backward", "--particles", 20)
    (line,) = [line for line in result.stderr.splitlines() if "Warning" in line]
    assert line.startswith("Warning: Level's estimate") and ".py" not in result.stderr
    assert not table(result)["reliable"].all()


def test_a_data_frame_gets_the_same_columns(smooth):
    found = smc.smooth_table(WIDE, seed=1)
    expected = table(smooth(WIDE, "--column", "all", "--keep"))
    assert list(found) == list(expected) and found[list(WIDE)].equals(WIDE)
    assert_array_equal(found["loft_upper"], expected["loft_upper"])


def test_a_long_data_frame_in_any_order_and_on_a_grid():
    shuffled = LONG.sample(frac=1, random_state=2)
    found = smc.smooth_table(shuffled, "state", by="entity_id", seed=1)
    assert found.index.equals(shuffled.index)
    assert_array_equal(found.sort_index()["state_smoothed"][50:], ALONE["loft"].mean[:, 0])
    zoned = shuffled.set_index("when").tz_localize("UTC").tz_convert("Asia/Tokyo")
    grid = smc.smooth_table(zoned, by="entity_id", every="1h", seed=1)
    loft = grid[grid["entity_id"] == "loft"]
    assert loft["when"].dt.hour.tolist() == [9, 10, 11, 12, 13]
    assert_array_equal(loft["state_smoothed"], ALONE["loft"].mean[::12, 0])
    with pytest.warns(UserWarning, match="give by"):
        smc.smooth_table(LONG, model=smc.models.Level(noise=20), method="exact")
    with pytest.raises(ValueError, match="'stat'"):
        smc.smooth_table(LONG, "stat")
