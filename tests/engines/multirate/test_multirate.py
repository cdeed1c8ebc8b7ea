import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import BSpline

import streamsmc as smc
from streamsmc.engines.multirate.grid import control_weights, interpolate
from streamsmc.models import Level

LEVEL = Level(drift=0.5, noise=1.0, initial_std=2.0)


@pytest.mark.parametrize(("interpolation", "degree"), [("hold", 0), ("linear", 1), ("spline", 3)])
def test_interpolation_is_the_b_spline_of_its_degree(interpolation, degree):
    controls = np.random.default_rng(0).normal(size=9)
    curve = BSpline(np.arange(10 + degree) - degree, controls, degree)
    found = interpolate(controls, control_weights(5, interpolation), 3, 27)
    np.testing.assert_allclose(found, curve((np.arange(3, 27) + 0.5) / 5))


def exactly(interpolation, ys):
    """The posterior's mean and covariance under LEVEL on a grid of 4, and the log-likelihood."""
    order, seen = np.arange(10), np.isfinite(ys)
    basis = interpolate(np.eye(10), control_weights(4, interpolation), 0, len(ys))
    prior = basis @ (2.0**2 + 0.5**2 * 4 * np.minimum.outer(order, order)) @ basis.T
    total = prior[seen][:, seen] + np.eye(seen.sum())
    gain = prior[:, seen] @ np.linalg.inv(total)
    fit = stats.multivariate_normal(cov=total).logpdf(ys[seen])
    return gain @ ys[seen], prior - gain @ prior[seen], fit


@pytest.mark.parametrize(
    ("interpolation", "missing"), [("hold", [9]), ("linear", [0, 9]), ("spline", [9])]
)
def test_a_gaussian_walk_is_smoothed_as_by_linear_algebra(interpolation, missing):
    model = smc.Multirate(LEVEL, 4, interpolation)
    ys = smc.simulate(model, 22, seed=1)[1][:, 0]
    ys[missing] = np.nan
    mean, covariance, fit = exactly(interpolation, ys)
    smoother = smc.Smoother(model, lag=22, particles=40_000, paths=4000, seed=1)
    smoother.extend(ys)
    found, std, error = smoother.flush(), np.sqrt(np.diag(covariance)), 4000**-0.5
    assert np.abs((found.mean[:, 0] - mean) / std).max() < 5 * error
    np.testing.assert_allclose(found.std[:, 0], std, rtol=5 * error)
    assert np.abs((np.cov(found.paths[..., 0]) - covariance) / np.outer(std, std)).max() < 8 * error
    assert smoother.log_likelihood == pytest.approx(fit, abs=0.1)


@pytest.mark.parametrize("interpolation", ["hold", "linear", "spline"])
def test_paths_join_across_blocks(interpolation):
    model = smc.Multirate(LEVEL, 4, interpolation)
    ys = np.append(smc.simulate(model, 14, seed=1)[1], [np.nan] * 14)
    smoother = smc.Smoother(model, lag=14, block=3, particles=1000, paths=500, seed=1)
    paths = smoother.extend(ys).paths[..., 0]
    covariance = exactly(interpolation, ys)[1][: len(paths), : len(paths)]
    std = np.sqrt(np.diag(covariance))
    assert np.abs((np.cov(paths) - covariance) / np.outer(std, std)).max() < 5 * (2 / 250) ** 0.5
    steps = np.diag(np.diff(np.diff(covariance, axis=0), axis=1))
    np.testing.assert_allclose(np.diff(paths, axis=0).var(axis=1), steps, rtol=0.45, atol=1e-9)


@pytest.mark.parametrize("interpolation", ["hold", "spline"])
def test_a_wide_prior_a_wild_reading_and_a_jump_are_followed(interpolation):
    truth = np.repeat([500.0, -3000.0], 40)
    ys = truth + np.random.default_rng(0).normal(size=80)
    ys[17] = 1e5
    model = smc.Multirate(Level(drift=0.05), 4, interpolation)
    smoother = smc.Smoother(model, lag=8, block=3, paths=2, seed=1)
    found = smc.Estimates.concatenate([smoother.extend(ys), smoother.flush()])
    assert smoother.collapses == 4
    assert np.abs(found.mean[:, 0] - truth).max() < 1.5
    assert np.abs(found.paths[..., 0].T - truth).max() < 3


def test_only_a_plain_model_goes_on_a_grid():
    with pytest.raises(smc.ModelError, match="Curve has an engine of its own"):
        smc.Multirate(smc.models.Curve(), 4)


@pytest.mark.parametrize("wrong", [{"every": 0}, {"every": 2.5}, {"interpolation": "cubic"}])
def test_bad_arguments_are_named(wrong):
    with pytest.raises(ValueError, match=f"^{next(iter(wrong))} is "):
        smc.Multirate(LEVEL, **{"every": 2} | wrong)


def test_check_estimator():
    smc.check_estimator(smc.Multirate(LEVEL, 4, "spline"), paths=2)
