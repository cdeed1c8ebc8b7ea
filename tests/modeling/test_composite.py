"""Mixtures, censored readings and scans of detections."""

from itertools import permutations

import numpy as np
import pytest
from scipy import stats

import streamsmc as smc
from streamsmc.modeling.checks import check_law, is_degenerate
from streamsmc.modeling.compiled import CompiledModel
from tests.modeling.test_distributions import Holder
from tests.oracles import chain_posterior, moments

pytestmark = pytest.mark.slow


def compiled_density(law, values):
    values = np.array(values, float, ndmin=2)
    return CompiledModel(Holder(law)).log_density("observation", np.ones(4), values, values)


def test_a_mixture_draws_and_scores_in_proportion():
    law = smc.Mixture((3.0, 1.0, 1.0), (smc.Normal(0.0, 1.0), smc.Laplace(5.0, 2.0), 1.0))
    normal, laplace, points = stats.norm(0, 1), stats.laplace(5, 2), np.array([-40.0, 0.3, 6.0])
    exact = np.log([*0.6 * normal.pdf(points) + 0.2 * laplace.pdf(points), 0.2, 1.0])
    np.testing.assert_allclose(compiled_density(law, [*points, 1.0, np.nan]), exact)
    np.testing.assert_allclose([law.log_density(y) for y in (*points, 1.0)], exact[:-1])
    draws = CompiledModel(Holder(law)).draw("initial", np.ones(4), np.ones((1, 20_000)), 1)[0]
    assert np.mean(draws == 1) == pytest.approx(0.2, abs=0.015)
    rest = stats.kstest(draws[draws != 1], lambda y: 0.75 * normal.cdf(y) + 0.25 * laplace.cdf(y))
    assert rest.pvalue > 1e-3
    assert is_degenerate(law)


def test_a_point_mass_adds_to_a_count():
    law = smc.Mixture((0.3, 0.7), (0, smc.Poisson(2.0)))
    assert np.exp(law.log_density(0.0)) == pytest.approx(0.3 + 0.7 * np.exp(-2))
    assert not is_degenerate(law)


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (smc.Normal(1.0, 2.0), stats.norm(1, 2)),
        *[(smc.StudentT(df, 1.0, 2.0), stats.t(df, 1, 2)) for df in (0.5, 4.0, 3000.0)],
        (smc.StudentT(np.inf, 1.0, 2.0), stats.norm(1, 2)),
        (smc.Laplace(1.0, 2.0), stats.laplace(1, 2)),
        (smc.Exponential(2.0), stats.expon(scale=2)),
        (smc.LogNormal(0.5, 1.5), stats.lognorm(1.5, scale=np.exp(0.5))),
    ],
)
@np.errstate(divide="ignore")
def test_the_tails_that_censoring_needs(law, reference):
    for value in (-30.0, -0.5, 0.2, 1.0, 1.1, 6.0, 45.0):
        assert law.log_cdf(value) == pytest.approx(reference.logcdf(value), rel=1e-7)
        assert law.log_sf(value) == pytest.approx(reference.logsf(value), rel=1e-7)


def test_a_reading_at_a_limit_has_the_probability_beyond_it():
    law, reference = smc.Censored(smc.StudentT(4.0, 1.0, 2.0), 0.0, 3.0), stats.t(4, 1, 2)
    exact = [reference.logcdf(0), reference.logpdf(2), reference.logsf(3), reference.logsf(3), 0]
    np.testing.assert_allclose(compiled_density(law, [0, 2, 3, 3.5, np.nan]), exact)


@smc.model
class Scanned:
    def initial(self):
        return smc.Normal(0.0, 2.0)

    def transition(self, x, step):
        return smc.Normal(0.9 * x, 0.5)

    def observation(self, x, step):
        seen = 0.9 if x > 0 else 0.3
        return smc.Detections(smc.Normal(x, 0.3), seen, smc.Uniform(-10.0, 10.0), 6.0, most=24)


def test_tracking_in_clutter_agrees_with_a_grid():
    """The scans are sorted, as a radar's are. An empty one says something, and None nothing."""
    _, table = smc.simulate(Scanned(), 60, seed=1)
    assert table[:, 0].mean() == pytest.approx(6.6, abs=1.2)
    scans = [np.sort(row[1 : 1 + int(row[0])]) for row in table]
    scans[10], scans[20] = None, []
    grid = np.linspace(-10, 10, 1000)
    width, seen = grid[1] - grid[0], np.where(grid > 0, 0.9, 0.3)

    def likelihood(scan):
        true = stats.norm.pdf(np.array(scan)[:, None], grid, 0.3).sum(axis=0)
        return stats.poisson.pmf(len(scan), 6) / 20 ** len(scan) * (1 - seen + seen * true / 0.3)

    fits = [np.ones(len(grid)) if scan is None else likelihood(scan) for scan in scans]
    move = width * stats.norm.pdf(grid, 0.9 * grid[:, None], 0.5)
    _, smoothed, evidence = chain_posterior(width * stats.norm.pdf(grid, 0, 2), [move] * 59, fits)
    mean, std = moments(smoothed, grid)
    found = smc.smooth(Scanned(), scans, particles=10_000, seed=1)
    assert found.reliable.all()
    assert np.abs((found.mean[:, 0] - mean) / std).max() < 0.2
    assert found.log_likelihood == pytest.approx(evidence, abs=0.4)


def test_scans_may_be_pushed_padded_or_as_simulated():
    _, table = smc.simulate(Scanned(), 5, seed=1)
    smoother = smc.Smoother(Scanned(), lag=0, seed=1)
    pushed = [smoother.push(row[1 : 1 + int(row[0])].tolist()).mean[0] for row in table]
    for scans in (table, table[:, 1:], table[:, 1:, None]):
        np.testing.assert_allclose(
            smc.Smoother(Scanned(), lag=0, seed=1).extend(scans).mean, pushed
        )
    for scan, message in [([0.0] * 30, "has 30 detections"), ([(1, 2)], "a list of numbers")]:
        with pytest.raises(ValueError, match=message):
            smoother.push(scan)
    with pytest.raises(ValueError, match="cannot go with Detections"):
        smc.smooth(Scanned(), table, missing=0)
    with pytest.raises(smc.ModelError, match="no Gaussian describes"):
        smc.smooth(Scanned(), table, method="gaussian")


def test_a_scan_in_two_dimensions_sums_over_which_detection_is_true():
    target, box = (smc.Normal(1.0, 1.0), smc.Normal(2.0, 1.0)), (smc.Uniform(0.0, 5.0),) * 2
    law, points = smc.Detections(target, 0.8, box, 1.5, most=3), [(1.5, 2.0), (4.0, 1.0)]
    true = stats.multivariate_normal([1, 2]).pdf(points).mean() / 25
    exact = 0.2 * stats.poisson.pmf(2, 1.5) / 25**2 + 0.8 * stats.poisson.pmf(1, 1.5) * true
    for order in permutations(points):
        assert law.log_density(np.array([2, *np.ravel(order), np.nan, np.nan])) == pytest.approx(
            np.log(exact)
        )


UNIT = smc.Normal(0.0, 1.0)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (smc.Mixture((0.5, 0.5), (UNIT,)), "a weight for each"),
        (smc.Mixture((1.5, -0.5), (UNIT, UNIT)), "0 or more"),
        (smc.Mixture((0.5, 0.5), (UNIT, (UNIT, UNIT))), "as many components"),
        (smc.Mixture((0.5, 0.5), (UNIT, smc.Normal(0.0, -1.0))), "std is -1.0"),
        (smc.Censored(smc.Poisson(1.0), 0.0), "log_cdf and log_sf, which a Poisson lacks"),
        (smc.Censored(UNIT, 1.0, 0.0), "below its lower end"),
        (smc.Detections((UNIT, UNIT), 0.9, UNIT, 1.0), "as many components"),
        (smc.Detections(UNIT, 0.9, UNIT, 40.0), "most is 32"),
    ],
)
def test_mistakes(law, message):
    with pytest.raises(smc.ModelError, match=message):
        check_law(law)
