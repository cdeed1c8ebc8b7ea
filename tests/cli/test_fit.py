import tomllib

import numpy as np
import pytest
from click.testing import CliRunner

import streamsmc as smc
from streamsmc.cli import main

YS = smc.simulate(smc.models.HiddenMarkov((0, 5)), 200, seed=1)[1].ravel()
TEXT = "y\n" + "".join(f"{y}\n" for y in YS)


def run(*flags, file="-"):
    return CliRunner().invoke(
        main, ["fit", str(file), *map(str, flags)], TEXT, catch_exceptions=False
    )


@pytest.mark.parametrize("method", ["em", "gradient"])
def test_the_nile(data, method):
    done = run("--model", "level", "--method", method, file=data / "sensors" / "nile.csv")
    level = smc.models.load("level", tomllib.loads(done.stdout))
    assert (level.drift**2, level.noise**2) == pytest.approx((1469, 15099), rel=0.01)


def test_tables_load_back_and_the_trace_is_written(tmp_path):
    done = run("--model", "hmm", "--trace", tmp_path / "trace.csv", "--progress")
    model = smc.models.load("hmm", tomllib.loads(done.stdout))
    assert model == smc.fit(smc.models.HiddenMarkov(), YS).model
    trace = np.genfromtxt(tmp_path / "trace.csv", delimiter=",", names=True)
    assert trace["transition_matrix_0_1"][-1] == model.transition_matrix[0][1]
    assert "iteration 1" in done.stderr


def test_several_series_and_standard_errors(tmp_path):
    rows = [f"{t},{'ab'[k]},{y}\n" for t in range(100) for k, y in enumerate(YS[t::100])]
    (file := tmp_path / "two.csv").write_text("time,room,y\n" + "".join(rows))
    assert "give --by room if they share" in run(file=file).stderr
    done, found = run("--by", "room", file=file), smc.fit(smc.models.Level(), np.split(YS, 2))
    assert tomllib.loads(done.stdout)["noise"] == found.model.noise
    assert f"# standard error of drift: {found.standard_errors['drift']:.3g}\n" in done.stdout


def test_fixed_and_bounded():
    done = run("--set", "noise=0.7", "--fixed", "noise", "--bounds", "drift=:0.2")
    found = tomllib.loads(done.stdout)
    assert found["noise"] == 0.7 and 0.19 < found["drift"] <= 0.2


@pytest.mark.parametrize(
    ("flags", "text"),
    [
        ("--bounds noise=1", "LOW:HIGH"),
        ("--fixed nois", "Level has drift, noise"),
        ("--model sensor", "tune themselves"),
    ],
)
def test_mistakes(flags, text):
    done = run(*flags.split())
    assert done.exit_code and text in done.stderr and not done.stdout
