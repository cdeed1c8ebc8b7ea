"""The alarms rise where an estimate is wrong, and stay down where it is right."""

import warnings

import numpy as np
import pytest

import streamsmc as smc
from streamsmc.core.reliability import FEW_PARTICLES, LOST_TRACK, MISFIT
from streamsmc.models import Curve, Growth, Level, Volatility
from tests.engines.marginalized.switching import Switching
from tests.streams import run
from tests.toys import Weather, constant_velocity

pytestmark = pytest.mark.filterwarnings("ignore::streamsmc.AccuracyWarning")


def follow(model, ys, lag=10, **options):
    options = {"method": "backward", "seed": 1} | options
    return run(smc.Smoother(model, lag=lag, **options), ys, np.arange(len(ys)))


@pytest.mark.parametrize("lag", [0, 10, 200])
@pytest.mark.parametrize("seed", range(3))
def test_a_track_that_particles_cannot_follow_is_flagged(lag, seed):
    model = constant_velocity(drift=0.001, spread=1.0)
    _, ys = smc.simulate(model, 200, seed=seed)
    found, exact = follow(model, ys, lag, seed=seed), follow(model, ys, lag, method="exact")
    wrong = (np.abs(found.mean - exact.mean) > 2 * exact.std).any(axis=1)
    assert wrong.mean() > 0.5
    assert found.reliable[wrong].mean() < 0.25
    assert (found.alarms & FEW_PARTICLES).any()


@pytest.mark.parametrize("lag", [0, 10, 500])
@pytest.mark.parametrize("model", [Growth(), Volatility(), Level(drift=0.3, df=3)], ids=str)
def test_a_model_that_particles_suit_is_not(model, lag):
    for seed in range(5):
        assert follow(model, smc.simulate(model, 500, seed=seed)[1], lag, seed=seed).reliable.all()


def test_the_genealogy_is_flagged_where_it_has_merged():
    _, ys = smc.simulate(Growth(), 300, seed=1)
    reliable = smc.smooth(Growth(), ys, method="genealogy", particles=300, seed=1).reliable
    assert not reliable[:50].any()
    assert reliable[-3:].all()


@pytest.mark.parametrize(
    ("model", "method", "scale"),
    [
        (Level(drift=0.2, initial_std=1), "backward", 4),
        (smc.Multirate(Level(drift=0.1, initial_std=1), 4), "backward", 4),
        (Switching(), "backward", 5),
        (Weather(), "exact", 6),
        (Curve(), "backward", 6),
    ],
    ids=["plain", "multirate", "switching", "finite", "variable-rate"],
)
def test_readings_are_flagged_only_while_they_do_not_fit(model, method, scale):
    _, ys = smc.simulate(model, 400, seed=2)
    ys[150:250] += np.rint(np.random.default_rng(0).exponential(2 * scale, ys[150:250].shape)) * (
        np.resize([1] if method == "exact" else [1, -1], (100, 1))
    )
    found = follow(model, ys, method=method)
    assert found.reliable[:130].all()
    assert (found.alarms[190:250] & (MISFIT | LOST_TRACK) > 0).mean() > 0.8
    assert found.reliable[340:].all()


def test_one_wild_reading_is_flagged_if_the_estimate_follows_it():
    ys = np.where(np.arange(60) == 40, 25.0, 0.0)
    assert not follow(Level(drift=0.5), ys, lag=0).reliable[40]
    assert follow(Level(drift=0.5, df=3), ys, lag=0).reliable.all()


def test_a_smoother_warns_once_from_its_callers_line_and_names_the_cause():
    smoother = smc.Smoother(Level(drift=0.01, noise=0.1), lag=0, method="backward", seed=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        reliable = [smoother.push(y).reliable[0] for y in [0.0] * 5 + [60.0] * 20]
    assert reliable[4:6] == [True, False]
    (warning,) = caught
    assert (warning.category, warning.filename) == (smc.AccuracyWarning, __file__)
    assert "Level's estimate 5 is not reliable. Cause: lost track" in str(warning.message)
