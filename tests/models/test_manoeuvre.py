import numpy as np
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


def test_the_bands_hold_most_of_a_simulated_truth():
    """Moves in one component at a time reach about 0.55 over a whole series."""
    held = []
    for seed in range(3):
        states, ys = smc.simulate(Manoeuvre(), 60, seed=seed)
        found = smc.smooth(Manoeuvre(), ys, seed=seed)
        held.append(((found.lower <= states) & (states <= found.upper))[:, :6])
    assert np.mean(held) > 0.75
