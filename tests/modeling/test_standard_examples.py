"""What the examples of the field's standard models achieve."""

import runpy
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.slow


def run(name):
    """The example's variables, its band's coverage, and its errors."""
    names = runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))
    found, states = names["found"], names["states"]
    assert found.reliable.mean() > 0.9
    return names, np.mean((found.lower < states) & (states < found.upper)), found.mean - states


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def ensemble_smoother(readings, lag=10, members=1000):
    """Evensen and van Leeuwen's (2000), with perturbed readings, for the example's Lorenz-96."""

    def rate(x):
        return (np.roll(x, -1, 0) - np.roll(x, 2, 0)) * np.roll(x, 1, 0) - x + 8

    rng, means = np.random.default_rng(0), np.empty((len(readings), 40))
    window = rng.normal(2, 2, (1, 40, members))
    for t, y in enumerate(readings):
        if t:
            x, slopes = window[-1], [rate(window[-1])]
            for reach in (0.025, 0.025, 0.05):
                slopes.append(rate(x + reach * slopes[-1]))
            moved = x + 0.05 * np.average(slopes, 0, (1, 2, 2, 1))
            window = np.concatenate([window[-lag:], [rng.normal(moved, 0.1)]])
        seen = window[-1, ::2]
        spread, misses = seen - seen.mean(1, keepdims=True), rng.normal(y[:, None] - seen, 1)
        pulls = np.linalg.solve(np.cov(seen) + np.eye(20), misses) / (members - 1)
        window = window + window @ spread.T @ pulls
        means[t + 1 - len(window) : t + 1] = window.mean(2)
    return means


def test_lorenz96_is_calibrated_and_no_worse_than_an_ensemble_smoother():
    names, coverage, errors = run("lorenz96")
    assert names["smoother"].method == "gaussian"
    assert 0.85 < coverage < 0.95
    assert rms(errors) <= rms(ensemble_smoother(names["readings"]) - names["states"]) < 0.5


def test_the_terrain_gives_the_position():
    _, coverage, errors = run("terrain")
    assert 0.8 < coverage < 0.98
    assert rms(errors) < 0.6


def test_the_target_is_followed_through_clutter():
    _, coverage, errors = run("clutter")
    assert 0.8 < coverage < 0.98
    assert rms(errors[:, :2]) < 1.7  # a true detection errs by 2
