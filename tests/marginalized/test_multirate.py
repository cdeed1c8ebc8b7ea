from typing import ClassVar

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import BSpline

import streamsmc as smc
from streamsmc.marginalized.multirate import interpolate, knot_weights
from streamsmc.models import Level
from tests.contract import EstimatorChecks

LEVEL = Level(drift=0.5, noise=1.0, initial_std=2.0)


@pytest.mark.parametrize(("interpolation", "degree"), [("hold", 0), ("linear", 1), ("spline", 3)])
def test_interpolation_is_the_b_spline_of_its_degree(interpolation, degree):
    knots = np.random.default_rng(0).normal(size=9)
    curve = BSpline(np.arange(10 + degree) - degree, knots, degree)
    found = interpolate(knots, knot_weights(5, interpolation), 3, 27)
    np.testing.assert_allclose(found, curve((np.arange(3, 27) + 0.5) / 5))


@pytest.mark.parametrize("interpolation", ["hold", "linear", "spline"])
def test_a_gaussian_walk_is_smoothed_as_by_linear_algebra(interpolation):
    model, order = smc.Multirate(LEVEL, 4, interpolation), np.arange(10)
    ys = smc.simulate(model, 22, seed=1)[1][:, 0]
    ys[[0, 9]] = np.nan
    basis, seen = interpolate(np.eye(10), knot_weights(4, interpolation), 0, 22), np.isfinite(ys)
    prior = basis @ (2.0**2 + 0.5**2 * 4 * np.minimum.outer(order, order)) @ basis.T
    total = prior[seen][:, seen] + np.eye(seen.sum())
    gain = prior[:, seen] @ np.linalg.inv(total)
    mean, covariance = gain @ ys[seen], prior - gain @ prior[seen]

    smoother = smc.Smoother(model, lag=22, particles=40_000, paths=4000, seed=1)
    smoother.extend(ys)
    found, std, error = smoother.flush(), np.sqrt(np.diag(covariance)), 4000**-0.5
    assert np.abs((found.mean[:, 0] - mean) / std).max() < 5 * error
    np.testing.assert_allclose(found.std[:, 0], std, rtol=5 * error)
    assert np.abs((np.cov(found.paths[..., 0]) - covariance) / np.outer(std, std)).max() < 8 * error
    exact = stats.multivariate_normal(cov=total).logpdf(ys[seen])
    assert smoother.log_likelihood == pytest.approx(exact, abs=0.1)


@pytest.mark.parametrize("wrong", [{"every": 0}, {"every": 2.5}, {"interpolation": "cubic"}])
def test_bad_arguments_are_named(wrong):
    with pytest.raises(ValueError, match=f"^{next(iter(wrong))} is "):
        smc.Multirate(LEVEL, **{"every": 2} | wrong)


class TestMultirate(EstimatorChecks):
    model = smc.Multirate(LEVEL, 4, "spline")
    options: ClassVar = {"paths": 2}
