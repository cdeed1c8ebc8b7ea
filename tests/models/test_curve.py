import numpy as np
import pytest

import streamsmc as smc
from streamsmc.models import Curve

STEPS = np.arange(400)
TRUTH = 1000 + np.interp(STEPS, [80, 140], [0, 15]) - 8 * (STEPS >= 220) + 300 * (STEPS >= 330)
YS = TRUTH + np.random.default_rng(0).normal(size=len(STEPS))


def test_finds_bends_and_jumps_of_any_size():
    found = smc.smooth(Curve(), YS, seed=1)
    assert np.sqrt(np.mean((found.mean[:, 0] - TRUTH) ** 2)) < 0.3
    assert np.mean((found.lower[:, 0] <= TRUTH) & (found.upper[:, 0] >= TRUTH)) > 0.8
    assert np.median(found.upper[:, 0] - found.lower[:, 0]) < 1  # A reading's own band is 3.3.
    knots = smc.find_knots(found, within=15)
    assert (np.abs(knots.time - [80, 140, 219.5, 329.5]) < [6, 6, 0.5, 0.5]).all()
    assert knots.std[:2].min() > 2 * knots.std[2:].max()  # a bend is harder to place than a jump


def test_works_online_in_any_units_and_after_missing_first_readings():
    ys, times = np.append([np.nan] * 3, YS[3:300]) / 50, 1.8e9 + 60.0 * STEPS[:300]
    smoother = smc.Smoother(Curve(noise=0.02), lag=20, block=5, seed=1)
    level = 50 * smoother.extend(ys, times).mean[3:, 0]
    assert np.sqrt(np.mean((level - TRUTH[3:280]) ** 2)) < 0.35


def test_dates_the_change_in_the_flow_of_the_nile(data):
    years, flow = np.loadtxt(data / "sensors" / "nile.csv", delimiter=",", skiprows=1).T[-2:]
    found = smc.smooth(Curve(noise=125, rise=0), flow, years, seed=1)
    assert smc.find_knots(found).time == pytest.approx([1898.5], abs=1.5)
    assert np.abs(found.mean[:, 1]).max() < 1e-3


def test_the_default_spacing_follows_the_pace_of_the_readings():
    times = 3600.0 * STEPS[:40]
    found, given = (smc.smooth(Curve(spacing=s), YS[:40], times, seed=1) for s in (0, 360_000))
    np.testing.assert_array_equal(found.mean, given.mean)
