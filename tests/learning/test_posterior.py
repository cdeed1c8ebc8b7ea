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
    found = smc.posterior(MODEL, YS, prior=PRIOR, particles=particles, draws=1000, seed=1)
    for (name, power), exact in quadrature().items():
        draws = found.draws[name] ** power
        error = draws.std() / np.sqrt(mixing.effective_size(draws))
        assert abs(draws.mean() - exact) < 5 * error < 0.25 * exact
    assert found.draws["drift"].shape == (4, 1000)
    assert max(found.r_hat.values()) < 1.05
    assert np.all((found.acceptance > 0.1) & (found.acceptance < 0.8))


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
    found = smc.posterior(MODEL, [None, None], prior={"drift": law}, chains=2, draws=1000, seed=1)
    error = reference.std() / np.sqrt(found.effective_size["drift"])
    assert abs(found.draws["drift"].mean() - reference.mean()) < 5 * error < 0.25 * reference.mean()


def test_a_seed_fixes_the_draws_and_chains_that_have_not_mixed_are_reported():
    options = {"prior": PRIOR, "particles": 20, "draws": 10, "warmup": 0, "seed": 3}
    with pytest.warns(smc.AccuracyWarning, match="chains disagree"):
        first, second = (smc.posterior(MODEL, YS, **options).draws["noise"] for _ in range(2))
    np.testing.assert_array_equal(first, second)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_reads_the_draws_and_agrees_on_their_mixing():
    import arviz

    found = smc.posterior(MODEL, YS, prior=PRIOR, chains=3, draws=200, warmup=200, seed=1)
    table = arviz.summary(found.draws, round_to="none")
    for name, draws in found.draws.items():
        assert table["mean"][name] == pytest.approx(draws.mean())
        assert table["r_hat"][name] == pytest.approx(found.r_hat[name], abs=1e-3)
        assert table["ess_bulk"][name] == pytest.approx(found.effective_size[name], rel=0.1)


def test_scales_that_are_far_apart_and_far_from_the_prior_and_several_series():
    """With no noise in the state, the mean and the noise have a normal and inverse gamma law."""
    ys = np.random.default_rng(0).normal(5000, 0.01, (2, 20))
    prior = {"initial_mean": smc.Uniform(-1e5, 1e5), "noise": smc.Uniform(0.0, 100.0)}
    model = Level(drift=1e-9, initial_std=1e-9)
    found = smc.posterior(model, list(ys), prior=prior, chains=2, draws=500, warmup=700, seed=1)
    variance = ys.var() * ys.size / (ys.size - 4)
    means, variances = found.draws["initial_mean"], found.draws["noise"] ** 2
    assert min(found.effective_size.values()) > 150
    assert abs(means.mean() - ys.mean()) < 5 * np.sqrt(variance / ys.size / 150)
    assert (means.var() * ys.size, variances.mean()) == pytest.approx((variance,) * 2, rel=0.25)


def test_readings_that_no_particle_explains_are_reported():
    options = {"particles": 20, "chains": 1, "draws": 5, "warmup": 0, "seed": 1}
    with pytest.warns(smc.AccuracyWarning) as caught:
        smc.posterior(MODEL, [*YS, 1e9], prior={"noise": smc.Uniform(0.5, 2.0)}, **options)
    assert "no particle explained 1 of the readings" in str(caught[-1].message)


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
