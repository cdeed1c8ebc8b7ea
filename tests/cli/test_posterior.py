import numpy as np
import pytest
from click.testing import CliRunner

import streamsmc as smc
from streamsmc.cli import main

YS = smc.simulate(smc.models.Level(drift=0.5), 30, seed=1)[1].ravel()


def run(*flags):
    text = "y\n" + "".join(f"{y}\n" for y in YS)
    return CliRunner().invoke(
        main, ["posterior", "-", *map(str, flags)], text, catch_exceptions=False
    )


def test_it_prints_a_summary_and_writes_the_draws_of_the_library(tmp_path):
    options = {"chains": 2, "draws": 150, "warmup": 100, "seed": 1}
    flags = [f"--{name}={value}" for name, value in options.items()]
    flags += ["--prior", "noise=gamma(2, .5)", "--set", "drift=0.5", "--progress"]
    done = run(*flags, "-o", tmp_path / "draws.csv")
    found = smc.posterior(smc.models.Level(0.5), YS, prior={"noise": smc.Gamma(2, 0.5)}, **options)
    written = np.genfromtxt(tmp_path / "draws.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(written["noise"].reshape(2, -1), found.draws["noise"])
    assert (written["chain"][-1], written["draw"][-1]) == (1, 149)
    row = dict(zip(*map(str.split, done.stdout.splitlines()), strict=True))
    assert float(row["mean"]) == pytest.approx(found.draws["noise"].mean(), abs=1e-3)
    assert float(row["r_hat"]) == pytest.approx(found.r_hat["noise"], abs=1e-3)
    assert "100%" in done.stderr


@pytest.mark.parametrize(
    ("flags", "text"),
    [
        ("", "Missing option '--prior'"),
        ("--prior noise", "NAME=LAW"),
        ("--prior noise=Cauchy(0,1)", "choose from Uniform"),
        ("--prior noise=Normal(0)", "must be Normal(mean, std)"),
        ("--prior noise=Normal(0,x)", "must be Normal(mean, std)"),
        ("--prior noise=Uniform(0,inf)", "the prior of noise"),
        ("--prior noise=Normal(1,0)", "the prior of noise"),
        ("--prior nois=Uniform(0,1)", "Level has drift, noise"),
        ("--prior noise=Uniform(0,1) -o absent/draws.csv", "a folder that exists"),
    ],
)
def test_mistakes(flags, text):
    done = run(*flags.split())
    assert done.exit_code and text in done.stderr and not done.stdout
