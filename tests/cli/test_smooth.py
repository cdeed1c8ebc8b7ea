import io
import json
import tracemalloc
from datetime import timedelta

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.image import imread
from numpy.testing import assert_array_equal

import streamsmc as smc
from streamsmc.cli import _files, main
from streamsmc.cli._smoothing import WHOLE_ROWS
from streamsmc.models import Level

TIMES = 1_772_600_000 + np.cumsum(np.random.default_rng(1).integers(1, 9, 60))
YS = smc.simulate(Level(initial_std=1), TIMES, seed=1)[1].ravel()
TEXT = "time,y\n" + "".join(f"{t},{y}\n" for t, y in zip(TIMES, YS, strict=True))
LEVEL = ["--model", "level", "--seed", "1", "--particles", "64"]


@smc.model
class Pushed:
    state_names = ("x", "y")
    input_names = ("push",)

    def initial(self):
        return smc.Normal(0.0, 1.0), smc.Normal(0.0, 1.0)

    def transition(self, x, step):
        return smc.Normal(x[0] + step.inputs[0], 0.1), smc.Normal(x[1], 0.1)

    def observation(self, x, step):
        return smc.Normal(x[0], 1.0), smc.Normal(x[1], 1.0)


def run(*flags, text=TEXT, file="-"):
    return CliRunner().invoke(
        main, ["smooth", str(file), *map(str, flags)], text, catch_exceptions=False
    )


def columns(result):
    assert result.exit_code == 0, result.stderr
    return np.genfromtxt(io.StringIO(result.stdout), delimiter=",", names=True)


def test_the_default_is_the_whole_series():
    found = columns(run(*LEVEL, "--set", "noise=.5"))
    expected = smc.smooth(Level(noise=0.5), YS, TIMES, seed=1, particles=64)
    assert found.dtype.names == ("time", *expected.columns())
    assert_array_equal(found["time"], TIMES)
    for name, values in expected.columns().items():
        assert_array_equal(found[name], values)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--lag 0", {"lag": 0}),
        ("--lag 5 --block 7 --interval 0.5", {"lag": 5, "block": 7, "interval": 0.5}),
        ("--lag auto --max-lag 20", {"lag": "auto", "max_lag": 20}),
        ("--lag 30s --method genealogy", {"lag": timedelta(seconds=30), "method": "genealogy"}),
        (
            "--lag 3 --resampling residual --moves 1",
            {"lag": 3, "resampling": "residual", "moves": 1},
        ),
    ],
)
def test_options_reach_the_smoother(flags, options):
    smoother = smc.Smoother(Level(), seed=1, particles=64, **options)
    expected = smc.Estimates.concatenate([smoother.extend(YS, TIMES), smoother.flush()])
    assert_array_equal(columns(run(*LEVEL, *flags.split()))["level_upper"], expected.upper[:, 0])


def test_a_users_model_reads_a_vector_and_an_input():
    rows = np.column_stack([np.arange(9.0), np.arange(9) * 5, np.ones(9), np.full(9, 5)])
    text = "time,a,b,force\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)
    flags = ["--model", f"{__name__}:Pushed", "--seed", 1, "--column", "a", "--column", "b"]
    assert "--input push=" in run(*flags, text=text).stderr
    found = columns(run(*flags, "--input", "push=force", text=text))
    expected = smc.smooth(Pushed(), rows[:, 1:3], rows[:, 0], inputs=rows[:, 3:], seed=1)
    assert_array_equal(found["x"], expected.mean[:, 0])


def test_a_clock_step_changes_the_times_and_not_the_estimates():
    steady, stepped = np.arange(20) * 60, np.arange(20) * 60 - 600 * (np.arange(20) > 14)
    first, second = (
        columns(run(*LEVEL, text="time,y\n" + "".join(map("{},{}\n".format, times, YS))))
        for times in (steady, stepped)
    )
    assert_array_equal(second["time"], stepped)
    assert_array_equal(first["level"], second["level"])


@pytest.mark.parametrize("lag", [[], ["--lag", 60]])
def test_a_grid_and_a_screen_are_those_of_the_library(lag):
    flags = ["--every", "2s", "--valid", "-3:", "--missing", YS[3], "--method", "exact", *lag]
    found = columns(run("--model", "level", *flags))
    expected = smc.smooth(
        Level(), YS, TIMES, every=2, valid=(-3, None), missing=YS[3], method="exact"
    )
    assert (YS < -3).any() and len(found) > 100
    assert_array_equal(found["time"], expected.time)
    assert_array_equal(found["level_upper"], expected.upper[:, 0])


def test_a_grid_keeps_to_the_files_clock_when_that_steps():
    times = np.arange(20) * 60 - 630 * (np.arange(20) > 14)
    text = "time,y\n" + "".join(map("{},{}\n".format, times, YS))
    found = columns(run(*LEVEL, "--every", "2m", text=text))
    assert found["time"].tolist() == [*range(0, 841, 120), 360, 480]


def test_json_lines_dates_and_a_plot(tmp_path):
    out, plot = tmp_path / "out.jsonl", tmp_path / "plot.png"
    assert run(*LEVEL, "-o", out, "--dates", "--interval", "none", "--plot", plot).stdout == ""
    rows = [json.loads(line) for line in out.read_text().splitlines()]
    assert (len(rows), list(rows[0])) == (60, ["time", "level", "level_std"])
    assert rows[0]["time"].startswith("2026-03-04T04:53:")
    pixels = imread(plot)
    assert np.sum(pixels[..., 2] - pixels[..., 0] > 0.5) > 1000  # The estimate is a blue line.


def test_a_bar_shows_only_on_a_terminal(monkeypatch):
    monkeypatch.setattr(_files, "_QUIET_SECONDS", 0)
    monkeypatch.setenv("TERM", "xterm")
    for terminal in "01":
        monkeypatch.setenv("TTY_COMPATIBLE", terminal)
        result = run(*LEVEL)
        assert ("Smoothing" in result.stderr, len(columns(result))) == (terminal == "1", 60)


def test_memory_does_not_grow_with_the_file(tmp_path):
    def peak(count):
        path = tmp_path / "long.csv"
        path.write_text("time,y\n" + "".join(f"{count - at},{at % 7}\n" for at in range(count)))
        tracemalloc.start()
        result = run(*LEVEL, "-o", tmp_path / "out.csv", file=path)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert (tmp_path / "out.csv").read_text().count("\n") == count + 1, result.stderr
        return size

    run(*LEVEL)
    assert peak(7 * WHOLE_ROWS) < peak(3 * WHOLE_ROWS) + 200_000


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--lag -3", "--lag is -3"),
        ("--lag soon", "a duration such as 10m"),
        ("--block 4", "--block needs a --lag"),
        ("--method bakward", "--method"),
        ("--learn quickly", "--learn"),
        ("--model levle", "'level'"),
        ("--set nois=1", "'noise'"),
        ("--set noise", "NAME=VALUE"),
        ("--set noise=loud", "noise"),
        ("--column z", "choose from time, y"),
        ("--timezone Mars --time-unit spreadsheet", "not a time zone"),
        ("--every soon", "a duration above 0"),
        ("--every 1m --keep", "cannot go with --every"),
        ("--valid 9:1", "the lower first"),
        ("--valid 1e5:", "none within --valid"),
        ("--sheet 2", "is for a workbook"),
        ("--format gpx", "GPX is for a track"),
        ("--format xlsx", "give -o"),
        ("-o out.ods", "write .xlsx"),
        ("--plot out.doc", "use .png"),
        ("-o no/such/folder.csv", "No such file"),
    ],
)
def test_a_mistake_gets_a_short_message(flags, message):
    result = run(*LEVEL, *flags.split())
    assert result.exit_code != 0 and result.stdout == ""
    assert message in result.stderr and result.stderr.count("\n") <= 2


@pytest.mark.parametrize(
    ("name", "count", "component", "first", "within"),
    [
        ("cerknicko-jezero.gpx", 296, "latitude", 45.77218, 2e-4),
        ("comma2k19_qcom.csv", 30, "longitude", -122.47231, 2e-4),
        ("comma2k19_ublox.csv", 578, "latitude", 37.72101, 2e-4),
        ("gbp_usd_1997_1999.txt", 751, "level", 0.593, 0.005),
        ("nab_ambient_temperature.csv", 7267, "level", 70, 2),
        ("nab_speed_7578.csv", 1127, "level", 68, 6),
        ("nile.csv", 100, "level", 1110, 100),
        ("wsn_indoor_mote3.txt", 4690, "level", 46.8, 0.2),
    ],
)
def test_real_files_need_no_flags(data, name, count, component, first, within):
    found = columns(run("--seed", 1, file=data / "sensors" / name))
    assert len(found) == count and np.isfinite(found.tolist()).all()
    assert found[component][0] == pytest.approx(first, abs=within)


def test_the_input_is_never_overwritten(tmp_path):
    path = tmp_path / "readings.csv"
    path.write_text(TEXT)
    assert "overwrite" in run("-o", path, file=path).stderr
    assert path.read_text() == TEXT


def test_a_mistyped_command_gets_a_suggestion():
    assert "did you mean 'smooth'" in CliRunner().invoke(main, ["smoth"]).stderr
