import numpy as np
import pytest
from scipy import signal, stats

import streamsmc as smc
from streamsmc.learning import mixing
from streamsmc.models import Level, Sensor

MODEL = Level(drift=0.5, noise=1.0, initial_std=3)
PRIOR = {"drift": smc.Gamma(2.0, 0.5), "noise": smc.Uniform(0.2, 3.0)}
YS = np.array([0.3, 1.9, 0.2, np.nan, 2.8, 1.1, 3.6, 2.2, 4.9, 3.1, 2.7, 5.2])


def quadrature():
    """Each parameter's posterior mean and mean square, on a grid."""
    drifts, noises = np.meshgrid(np.linspace(0.01, 5, 250), np.linspace(0.207, 2.993, 200))
    seen = np.flatnonzero(np.isfinite(YS))
    covs = 9 + np.multiply.outer(drifts**2, np.minimum.outer(seen, seen))
    covs += np.multiply.outer(noises**2, np.eye(len(seen)))
    fits = np.linalg.solve(covs, YS[seen]) @ YS[seen] + np.linalg.slogdet(covs)[1]
    weights = np.exp(-fits / 2) * stats.gamma.pdf(drifts, 2, scale=0.5)
    grids = {"drift": drifts, "noise": noises}
    return {(k, p): np.average(v**p, weights=weights) for k, v in grids.items() for p in (1, 2)}


@pytest.mark.parametrize("particles", [None, 100])
def test_it_agrees_with_quadrature(particles):
    found = smc.posterior(MODEL, YS, prior=PRIOR, particles=particles, draws=2000, seed=1)
    for (name, power), exact in quadrature().items():
        draws = found.draws[name] ** power
        error = draws.std() / np.sqrt(mixing.effective_size(draws))
        assert abs(draws.mean() - exact) < 5 * error < 0.25 * exact
    assert found.draws["drift"].shape == (4, 2000)
    assert max(found.r_hat.values()) < 1.05
    assert np.all((found.acceptance > 0.1) & (found.acceptance < 0.6))


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (smc.Beta(2.0, 5.0), stats.beta(2, 5)),
        (smc.LogNormal(3.0, 0.5), stats.lognorm(0.5, scale=np.exp(3))),
        (smc.Normal(0.0, 2.0), stats.halfnorm(scale=2)),  # the model refuses the other half
    ],
    ids=["beta", "log-normal", "normal"],
)
def test_with_no_readings_it_gives_the_prior(law, reference):
    found = smc.posterior(MODEL, [None, None], prior={"drift": law}, chains=2, draws=2000, seed=1)
    error = reference.std() / np.sqrt(found.effective_size["drift"])
    assert abs(found.draws["drift"].mean() - reference.mean()) < 5 * error < 0.25 * reference.mean()


def test_a_seed_fixes_the_draws_and_chains_that_have_not_mixed_are_reported():
    options = {"prior": PRIOR, "particles": 20, "draws": 10, "warmup": 0, "seed": 3}
    with pytest.warns(smc.AccuracyWarning, match="chains disagree"):
        first, second = (smc.posterior(MODEL, YS, **options).draws["noise"] for _ in range(2))
    np.testing.assert_array_equal(first, second)


def test_the_effective_size_and_r_hat_of_an_autoregression():
    chains = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(4, 20_000)))
    assert mixing.effective_size(chains) == pytest.approx(chains.size * 0.2 / 1.8, rel=0.1)
    assert mixing.r_hat(chains) < 1.01 < 1.1 < mixing.r_hat(chains + np.arange(4)[:, None])


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"prior": {}}, "it must map names to distributions"),
        ({"prior": {"drfit": smc.Gamma(1.0)}}, "prior names 'drfit', but Level has drift"),
        ({"prior": {"df": smc.Gamma(1.0)}}, "df, which is inf"),
        ({"prior": {"drift": 1.0}}, "it must be a distribution"),
        ({"prior": {"drift": smc.Poisson(1.0)}}, "of one real number"),
        ({"prior": {"drift": smc.Uniform(2.0, 1.0)}}, "the prior of drift: Uniform's upper"),
        ({"prior": PRIOR, "chains": 0}, "chains is 0"),
    ],
)
def test_bad_arguments_are_named(options, problem):
    with pytest.raises(ValueError, match=problem):
        smc.posterior(MODEL, YS, **options)


def test_a_model_with_an_engine_of_its_own_is_refused():
    with pytest.raises(smc.ModelError, match="posterior is for an @smc"):
        smc.posterior(Sensor(), YS, prior=PRIOR)
