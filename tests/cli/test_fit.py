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
