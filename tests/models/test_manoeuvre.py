import numpy as np
import pytest
from scipy.interpolate import make_smoothing_spline

import streamsmc as smc
from streamsmc.models import Manoeuvre


def test_finds_the_acceleration_and_beats_the_best_constant_velocity_smoother():
    times = np.arange(150.0)
    thrust = np.repeat([[0, 0], [0.3, -0.2], [0, 0], [-0.2, 0.4], [0.1, 0]], 30, axis=0)
    velocity = np.cumsum(thrust, axis=0) + np.array([5, 0])
    track = np.cumsum(velocity - thrust / 2, axis=0) + 1e4
    ys = track + np.random.default_rng(0).normal(size=track.shape)

    smoother = smc.Smoother(Manoeuvre(spacing=30, acceleration=0.2), lag=15, block=5, seed=1)
    found = smc.Estimates.concatenate([smoother.extend(ys), smoother.flush()])
    # A cubic smoothing spline is the Kalman smoother of that model.
    splines = [
        [make_smoothing_spline(times, y, lam=lam)(times) for y in ys.T] for lam in (3, 10, 30)
    ]
    rival = min(np.mean((np.transpose(spline) - track) ** 2) for spline in splines)
    assert np.mean((found.mean[:, [0, 3]] - track) ** 2) < rival
    assert np.mean((found.mean[:, [2, 5]] - thrust) ** 2) < 0.15 * np.mean(thrust**2)


@pytest.mark.parametrize(("interval", "count"), [(1.0, 40), (10.0, 10)])
@pytest.mark.slow
def test_the_band_covers_what_it_says(interval, count):
    """The standard error is 0.01. Sampling the knots covers about half of the first ten states."""
    times, held, errors = interval * np.arange(count), [], []
    for seed in range(100):
        states, ys = smc.simulate(Manoeuvre(), times, seed=seed)
        found = smc.smooth(Manoeuvre(), ys, times, particles=100, seed=seed)
        held.append(((found.lower <= states) & (states <= found.upper))[:, :6].mean())
        errors.append(((found.mean - states) / found.std)[:, [1, 4]])
    assert 0.86 < np.mean(held) < 0.94
    assert 0.8 < np.std(errors) < 1.25


def test_a_knot_is_found_where_the_acceleration_changes():
    times = np.arange(60.0)
    ys = np.c_[0.2 * (times - 30.5).clip(0) ** 2, times]
    found = smc.smooth(Manoeuvre(noise=0.3), ys, particles=100, seed=1)
    assert found.names[-2:] == ("knot", "age")
    assert smc.find_knots(found, probability=0.8).time == pytest.approx([30.5], abs=1)
    assert found.mean[45, -1] == pytest.approx(14.5, abs=2)
