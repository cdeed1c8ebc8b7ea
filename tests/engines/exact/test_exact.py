from itertools import product

import numpy as np
import pytest
from scipy import stats

import streamsmc as smc
from streamsmc.models import Growth, Level, Linear
from tests.oracles import assert_unbiased, gaussian_posterior, marginal_stds, moments
from tests.streams import run
from tests.toys import COUNTS, TIMES, Swing, Weather, swing_readings


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (Swing(), {"method": "exact", "paths": 2}),
        (Weather(), {"method": "exact", "paths": 2}),
        (Weather(), {"method": "map"}),
    ],
    ids=str,
)
def test_check_estimator(model, options):
    smc.check_estimator(model, **options)


@pytest.mark.parametrize("lag", [0, 2, 20])
def test_kalman_with_varying_matrices_and_partly_missing_readings(lag):
    ys, smoother = swing_readings(), smc.Smoother(Swing(), lag=lag, method="exact")
    found = run(smoother, ys, TIMES)
    for t in range(len(ys)):
        means, cov, log_likelihood = Swing().exact(ys[: t + lag + 1])
        std = marginal_stds(cov)[t]
        np.testing.assert_allclose([found.mean[t], found.std[t]], [means[t], std], atol=1e-10)
        np.testing.assert_allclose(found.upper[t], stats.norm.ppf(0.95, means[t], std), atol=1e-10)
    assert smoother.log_likelihood == pytest.approx(log_likelihood)


def test_kalman_with_a_singular_transition():
    matrix, noise = [[0.5, 0.3], [1, 0]], np.diag([1.0, 0])
    ys = np.random.default_rng(0).normal(size=8)
    found = smc.smooth(Linear(matrix, noise, [1, 0], 0.5), ys, method="exact", paths=3, seed=1)
    dynamics, sensors = [(matrix, [0, 0], noise)] * 7, [([[1, 0]], [0], [[0.5]])] * 8
    means, cov, _ = gaussian_posterior([0, 0], np.eye(2), dynamics, sensors, ys)
    np.testing.assert_allclose([found.mean, found.std], [means, marginal_stds(cov)], atol=1e-10)
    np.testing.assert_allclose(found.paths[1:, :, 1], found.paths[:-1, :, 0], atol=1e-6)


def test_kalman_keeps_its_digits_under_a_wide_prior():
    found = smc.smooth(Level(drift=1e-9, noise=1e-3), [5.001, 5.003], method="exact")
    np.testing.assert_allclose(found.mean, 5.002, rtol=1e-10)
    np.testing.assert_allclose(found.std, 1e-3 / 2**0.5, rtol=1e-6)


def test_kalman_paths_join_across_blocks():
    ys = swing_readings()
    smoother = smc.Smoother(Swing(), lag=6, block=2, method="exact", paths=20_000, seed=1)
    paths = run(smoother, ys, TIMES).paths
    means, cov, _ = Swing().exact(ys)
    for t in range(len(ys) - 1):
        products = (paths[t] - means[t])[:, :, None] * (paths[t + 1] - means[t + 1])[:, None]
        assert_unbiased(products, cov[t, :, t + 1], slack=0.002, ceiling=0.02)


def test_kalman_predicts_as_if_readings_were_missing():
    ys, smoother = swing_readings(), smc.Smoother(Swing(), lag=1, method="exact")
    smoother.extend(ys, TIMES)
    ahead = smoother.predict(3, dt=0.5)
    times = np.append(TIMES, TIMES[-1] + np.array([0.5, 1, 1.5]))
    means, cov, _ = Swing().exact(np.vstack([ys, np.full((3, 2), np.nan)]), times)
    np.testing.assert_allclose([ahead.mean, ahead.std], [means[-3:], marginal_stds(cov)[-3:]])
    np.testing.assert_allclose(ahead.time, times[-3:])


@pytest.mark.parametrize("model", [Growth(), Level(df=4)])
def test_exact_refuses_other_models(model):
    with pytest.raises(smc.ModelError, match=r"observation .* not linear and Gaussian"):
        smc.smooth(model, [1.0, 2.0], method="exact")


def enumerate_weather(count):
    initial, moves, likelihoods = Weather().terms(COUNTS[:count])
    paths = np.array(list(product(range(3), repeat=count)))
    chances = initial[paths[:, 0]] * likelihoods[0][paths[:, 0]]
    for t in range(1, count):
        chances *= moves[t - 1][paths[:, t - 1], paths[:, t]] * likelihoods[t][paths[:, t]]
    return paths, chances


def test_forward_backward_matches_enumeration():
    paths, chances = enumerate_weather(10)
    smoother = smc.Smoother(Weather(), lag=10, method="exact", paths=20_000, seed=1)
    found = run(smoother, COUNTS, TIMES)
    expected = moments(chances / chances.sum(), paths)
    np.testing.assert_allclose([found.mean[:, 0], found.std[:, 0]], expected)
    assert smoother.log_likelihood == pytest.approx(np.log(chances.sum()))
    stays = np.average(np.diff(paths) == 0, axis=0, weights=chances)
    assert_unbiased(np.diff(found.paths[:, :, 0].T) == 0, stays, ceiling=0.008)


@pytest.mark.parametrize("lag", [0, 2, 10])
def test_viterbi_matches_enumeration(lag):
    found = run(smc.Smoother(Weather(), lag=lag, method="map"), COUNTS, TIMES)
    for t in range(10):
        paths, chances = enumerate_weather(min(t + lag + 1, 10))
        assert found.mean[t, 0] == paths[chances.argmax(), t]


def test_an_impossible_reading_is_counted_and_skipped():
    spoilt, missing = (smc.Smoother(Weather(), lag=3, method="exact") for _ in range(2))
    found = run(spoilt, np.nan_to_num(COUNTS, nan=-1), TIMES)
    np.testing.assert_allclose(found.mean, run(missing, COUNTS, TIMES).mean)
    assert spoilt.collapses == 1
