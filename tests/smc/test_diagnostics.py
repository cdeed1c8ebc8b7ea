import numpy as np
import pytest
from scipy import stats

import streamsmc as smc
from streamsmc.models import Curve, Level
from tests.engines.marginalized.switching import Switching
from tests.oracles import assert_unbiased
from tests.streams import run
from tests.toys import COUNTS, TIMES, Swing, Weather, swing_readings

LEVEL = Level(drift=0.5, initial_std=2)


def follow(model, ys, lag=5, **options):
    smoother = smc.Smoother(model, lag=lag, **{"method": "backward", "seed": 1} | options)
    return run(smoother, ys, np.arange(len(ys)))


@pytest.mark.parametrize("method", ["backward", "genealogy", "marginal"])
def test_covariances_match_kalman(method):
    ys, options = swing_readings(), {"method": method, "diagnostics": True}
    cov = Swing().exact(ys)[1]
    runs = [smc.smooth(Swing(), ys, TIMES, seed=seed, **options).cov for seed in range(30)]
    assert_unbiased(runs, [cov[t, :, t] for t in range(len(ys))], slack=0.02, ceiling=0.08)


def test_residuals_are_kalmans_standardised_innovations():
    ys = smc.simulate(LEVEL, 60, seed=1)[1]
    ys[20] = np.nan
    exact, ahead = smc.Smoother(LEVEL, lag=0, method="exact"), []
    for y in ys[:, 0]:
        state = exact.predict()
        ahead.append((y - state.mean[0, 0]) / np.hypot(state.std[0, 0], LEVEL.noise))
        exact.push(y)
    found = follow(LEVEL, ys, particles=20_000, diagnostics=True)
    np.testing.assert_allclose(found.residual[:, 0], ahead, atol=0.08)


@pytest.mark.parametrize(
    ("model", "method"),
    [(Switching(), "backward"), (smc.Multirate(LEVEL, 3), "backward"), (Weather(), "exact")],
    ids=["switching", "multirate", "finite"],
)
def test_every_kind_of_model_has_standard_residuals_and_its_particles(model, method):
    ys = smc.simulate(model, 400, seed=1)[1]
    found = follow(model, ys, method=method, particles=500, diagnostics=True, keep_particles=True)
    assert np.abs(found.residual.mean(axis=0)).max() < 5 / 400**0.5
    np.testing.assert_allclose(found.residual.std(axis=0), 1, atol=0.2)
    np.testing.assert_allclose(found.cov.diagonal(axis1=1, axis2=2), found.std**2, atol=1e-3)
    last = found.apply(lambda *state: state[-1])
    assert (
        np.sqrt(np.mean((last.mean[:, 0] - found.mean[:, -1]) ** 2)) < 0.1 * found.std[:, -1].mean()
    )


@pytest.mark.parametrize("lag", [0, 10])
@pytest.mark.parametrize("particles", [200, 3000])
@pytest.mark.parametrize("drift", [0.05, 1.0])
def test_the_monte_carlo_error_is_the_size_of_the_distance_from_kalman(lag, particles, drift):
    model = Level(drift=drift, initial_std=1)
    ys = smc.simulate(model, 400, seed=1)[1]
    found = follow(model, ys, lag, particles=particles, filter="bootstrap", diagnostics=True)
    errors = found.mean - follow(model, ys, lag, method="exact").mean
    assert 0.5 < np.sqrt(np.mean(errors**2) / np.mean(found.monte_carlo_error**2)) < 2


def test_a_function_of_the_state_has_its_exact_mean_and_band():
    ys = smc.simulate(LEVEL, 8, seed=1)[1] / 4
    exact = smc.smooth(LEVEL, ys, method="exact")
    law = stats.lognorm(exact.std, scale=np.exp(exact.mean))
    options = {"method": "backward", "particles": 4000, "keep_particles": True}
    runs = [smc.smooth(LEVEL, ys, seed=seed, **options).apply(np.exp, 0.8) for seed in range(20)]
    found = [[r.mean, r.lower, r.upper] for r in runs]
    assert_unbiased(found, [law.mean(), law.ppf(0.1), law.ppf(0.9)], slack=0.003)


def test_a_finite_model_gives_each_state_with_its_probability():
    found = smc.smooth(Weather(), COUNTS, TIMES, method="exact", keep_particles=True)
    chances = found.apply(lambda regime: {str(k): regime == k for k in range(3)})
    np.testing.assert_allclose(chances.mean, Weather().exact(COUNTS)[1], atol=1e-9)


def test_diagnostics_change_no_estimate_and_may_be_turned_on_at_a_restore():
    ys = smc.simulate(LEVEL, 40, seed=1)[1]
    plain = smc.Smoother(LEVEL, lag=3, block=2, method="backward", seed=1)
    plain.extend(ys[:20])
    looking = smc.Smoother(LEVEL, lag=3, block=2, method="backward", diagnostics=True)
    looking.restore(plain.snapshot())
    found = looking.extend(ys[20:])
    np.testing.assert_array_equal(found.mean, plain.extend(ys[20:]).mean)
    np.testing.assert_array_equal(np.isnan(found.residual[:, 0]), found.index < 20)
    plain.restore(looking.snapshot())
    assert plain.count == 40


def test_what_an_engine_cannot_give_is_refused_or_unknown():
    with pytest.raises(ValueError, match="keep_particles is True, but Curve has none"):
        smc.Smoother(Curve(), lag=3, keep_particles=True)
    with pytest.raises(ValueError, match="ask for keep_particles=True"):
        smc.smooth(LEVEL, [1.0], method="backward").apply(np.exp)
    found = smc.smooth(Curve(), [1.0, 2.0, 3.0], diagnostics=True, seed=1)
    assert np.isnan(found.monte_carlo_error).all()
    np.testing.assert_allclose(found.cov[:, 0, 0], found.std[:, 0] ** 2)


def test_smooth_gives_the_log_likelihood_and_the_collapses():
    ys = np.array([0.3, 1e200, -0.4])
    found = smc.smooth(LEVEL, ys, method="backward", seed=1)
    rest = smc.smooth(LEVEL, [0.3, None, -0.4], method="exact").log_likelihood
    assert (found.collapses, found[1:].collapses) == (1, 1)
    assert found.log_likelihood == pytest.approx(rest - 700, abs=0.15)
