"""Each distribution's compiled sampler, density and mode, against SciPy."""

import numpy as np
import pytest
from scipy import stats

import streamsmc as smc
from streamsmc.math import log
from streamsmc.modeling.compiled import CompiledModel

COUNT = 50_000
STEP = np.array([1.0, 1, 1, 0, 0, 0])


@smc.distribution
class Exponential:
    rate: float

    def draw(self, rng):
        return -log(rng.uniform()) / self.rate

    def log_density(self, value):
        return log(self.rate) - self.rate * value if value >= 0 else -np.inf


@smc.model
class Holder:
    law: object

    def initial(self):
        return self.law

    def transition(self, x, step):
        return self.law

    def observation(self, x, step):
        return self.law


def truncated(mean, std, lower, upper):
    reference = stats.truncnorm((lower - mean) / std, (upper - mean) / std, mean, std)
    return smc.TruncatedNormal(mean, std, lower, upper), reference


CASES = [
    (smc.Normal(2.0, 3.0), stats.norm(2, 3)),
    *[(smc.StudentT(df, 1.0, 2.0), stats.t(df, 1, 2)) for df in (0.7, 4.0, 5000.0)],
    (smc.StudentT(np.inf, 1.0, 2.0), stats.norm(1, 2)),
    truncated(1.0, 2.0, 0.0, 2.5),
    truncated(0.0, 1.0, 40.0, np.inf),
    truncated(0.0, 1.0, -9.0, -8.9),
    truncated(0.0, 1.0, -np.inf, 0.5),
    truncated(3.0, 1.0, -np.inf, np.inf),
    (smc.Laplace(-1.0, 0.5), stats.laplace(-1, 0.5)),
    (smc.Uniform(-1.0, 4.0), stats.uniform(-1, 5)),
    *[(smc.Gamma(shape, 2.0), stats.gamma(shape, scale=2)) for shape in (0.2, 1.0, 30.0)],
    (Exponential(2.0), stats.expon(scale=0.5)),
    (smc.Bernoulli(0.3), stats.bernoulli(0.3)),
    *[(smc.Poisson(rate), stats.poisson(rate)) for rate in (0.4, 9.9, 10.0, 3000.0)],
    *[(smc.Beta(a, b), stats.beta(a, b)) for a, b in [(2.0, 5.0), (0.6, 1.0)]],
    (smc.LogNormal(0.5, 0.8), stats.lognorm(0.8, scale=np.exp(0.5))),
    *[(smc.Binomial(n, p), stats.binom(n, p)) for n, p in [(7.0, 0.3), (763.0, 0.02), (50.0, 1.0)]],
    *[
        (smc.NegativeBinomial(m, k), stats.nbinom(k, k / (k + m)))
        for m, k in [(3.0, 0.5), (90.0, 8.0)]
    ],
    (smc.Categorical((1.0, 0.0, 3.0)), stats.rv_discrete(values=([0, 1, 2], [0.25, 0, 0.75]))),
]


def sample(law, size=1):
    compiled = CompiledModel(Holder(law))
    return compiled, compiled.draw("transition", STEP, np.zeros((size, COUNT)), 7)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("law", "reference"), CASES, ids=[str(law) for law, _ in CASES])
def test_draws_and_density(law, reference):
    compiled, draws = sample(law)
    points = reference.ppf(np.linspace(0.001, 0.999, 60))
    found = (draws <= points[:, None]).mean(axis=1)
    exact = reference.cdf(points)
    assert np.all(np.abs(found - exact) <= 5 * np.sqrt(exact * (1 - exact) / COUNT) + 1e-12)

    points = np.append(points, [-3.0, 0.0, 0.5, 1.0, 2.0, 50.0])
    exact = (reference.logpmf if hasattr(reference, "pmf") else reference.logpdf)(points)
    found = compiled.log_density("transition", STEP, points[None], points[None])
    np.testing.assert_allclose(found, exact, rtol=1e-9, atol=1e-9)
    assert compiled.log_density("transition", STEP, draws[:, :1], np.array([[np.nan]])) == 0
    if hasattr(law, "mode"):
        assert law.log_density(law.mode()) >= exact.max() - 1e-9


@pytest.mark.parametrize("std", [0.1, 1.9, 2.1, 30.0])
def test_a_wrapped_normal_is_the_sum_over_its_turns(std):
    compiled, draws = sample(smc.WrappedNormal(3.0, std))
    points, turns = np.linspace(-9, 9, 50)[None], 2 * np.pi * np.arange(-50, 51)[:, None]
    exact = np.logaddexp.reduce(stats.norm.logpdf(points + turns, 3, std))
    np.testing.assert_allclose(compiled.log_density("transition", STEP, points, points), exact)
    assert np.abs(draws).max() <= np.pi
    assert abs(np.exp(1j * draws).mean() - np.exp(3j - std**2 / 2)) < 5 / COUNT**0.5


@pytest.mark.parametrize("concentration", [1e-9, 0.9, 1.0, 19.9, 20.0, 1e6])
def test_von_mises(concentration):
    compiled, draws = sample(smc.VonMises(3.0, concentration))
    points, reference = np.linspace(-9, 9, 50)[None], stats.vonmises(concentration)
    found = compiled.log_density("transition", STEP, points, points)
    np.testing.assert_allclose(found, reference.logpdf(points[0] - 3), rtol=1e-10)
    assert np.abs(draws).max() <= np.pi
    assert stats.kstest(np.angle(np.exp(1j * (draws[0] - 3))), reference.cdf).pvalue > 1e-4


MEAN, COV = np.array([1.0, -2, 0]), np.array([[2, 0.9, -0.3], [0.9, 1, 0.2], [-0.3, 0.2, 3]])


def test_multivariate_normal_and_its_marginals():
    compiled, draws = sample(smc.MultivariateNormal(tuple(MEAN), tuple(map(tuple, COV))), 3)
    white = np.linalg.solve(np.linalg.cholesky(COV), draws - MEAN[:, None])
    np.testing.assert_allclose(white @ white.T / COUNT, np.eye(3), atol=5 * (2 / COUNT) ** 0.5)
    for seen in ([0, 1, 2], [0, 2], [1]):
        values = np.full((3, 50), np.nan)
        values[seen] = draws[seen, :50]
        exact = stats.multivariate_normal(MEAN[seen], COV[np.ix_(seen, seen)]).logpdf(
            values[seen].T
        )
        np.testing.assert_allclose(compiled.log_density("observation", STEP, values, values), exact)
    exact = stats.multivariate_normal(MEAN, COV).logpdf(draws.T)
    np.testing.assert_allclose(compiled.log_density("transition", STEP, draws, draws), exact)


def test_a_singular_covariance_draws_on_its_line():
    _, draws = sample(smc.MultivariateNormal((0.0, 1.0), ((1.0, 2.0), (2.0, 4.0))), 2)
    np.testing.assert_allclose(draws[1], 1 + 2 * draws[0], atol=1e-12)
    assert draws[0].std() == pytest.approx(1, abs=5 / (2 * COUNT) ** 0.5)
