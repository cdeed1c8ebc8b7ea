import numpy as np
import pytest
from scipy import optimize, stats

import streamsmc as smc
from streamsmc.math import sqrt
from tests.engines.marginalized.switching import Switching, enumerate_posterior
from tests.oracles import assert_unbiased, gaussian_posterior, marginal_stds
from tests.streams import run

TIMES = np.cumsum([0, 1.0, 0.2, 2.0, 0.4, 0.0, 1.5, 0.7])
YS = np.array(
    [
        *[(2.0, -1.0), (0.9, 0.5), (np.nan, 2.5), (3.1, -3.0)],
        *[(np.nan, np.nan), (2.2, 0.7), (4.5, -0.4), (2.9, -2.0)],
    ]
)
METHODS = ["genealogy", "backward", "backward-exact"]


@smc.conditionally_linear
class Hum:
    """A sampled state that happens to be Gaussian, so that the whole posterior is."""

    def initial(self):
        return smc.Normal(0.0, 1.0)

    def transition(self, u, step):
        return smc.Normal((0.8 if step.index % 2 else -0.5) * u, sqrt(0.2 + step.dt))

    def linear_initial(self, u, step):
        return smc.Normal(0.0, 3.0)

    def linear_transition(self, u, x, step):
        return smc.Normal(x + step.dt * u, 0.5)

    def observation(self, u, x, step):
        return smc.Normal(x - u, 1.0)


def replicate(model, ys, count=20, **options):
    options = {"lag": len(ys), "particles": 400} | options
    smoothers = [smc.Smoother(model, seed=seed, **options) for seed in range(count)]
    found = [run(smoother, ys, TIMES[: len(ys)]) for smoother in smoothers]
    return found, np.array([smoother.log_likelihood for smoother in smoothers])


def exact(count=None, model=None):
    """Means and stds as [step, (rough, a, b)], the covariance of all of x, and the likelihood."""
    ys, times = YS[:count], TIMES[:count]
    regimes, chances, means, covs, total = enumerate_posterior(model or Switching(), ys, times)
    mean, rough = chances @ means, chances @ regimes
    cov = np.tensordot(chances, covs, 1) + (chances * (means - mean).T) @ (means - mean)
    stds = np.column_stack([np.sqrt(rough * (1 - rough)), np.sqrt(cov.diagonal()).reshape(-1, 2)])
    return np.column_stack([rough, mean.reshape(-1, 2)]), stds, cov, total


@pytest.mark.parametrize("model", [Switching(), Hum()], ids=str)
def test_check_estimator(model):
    smc.check_estimator(model, paths=3)


@pytest.mark.parametrize("method", METHODS)
def test_smoothing_matches_enumeration(method):
    found, _ = replicate(Switching(), YS, 40, method=method, particles=100)  # Not every sequence.
    mean, std, *_ = exact()
    assert found[0].names == ("calm", "rough", "a", "b")
    assert_unbiased([e.mean[:, 1:] for e in found], mean, 0.003, ceiling=0.02)
    assert_unbiased([e.std[:, 1:] ** 2 for e in found], std**2, 0.003, ceiling=0.02)


def test_the_filter_is_exact_while_every_sequence_fits():
    smoother = smc.Smoother(Switching(), lag=0, particles=2 ** len(YS), seed=0)
    found = smoother.extend(YS, TIMES)
    for count in (1, 3, 5, len(YS)):
        mean, std, _, total = exact(count)
        np.testing.assert_allclose(found.mean[count - 1, 1:], mean[-1], atol=1e-7)
        np.testing.assert_allclose(found.std[count - 1, 1:], std[-1], atol=1e-7)
    assert smoother.log_likelihood == pytest.approx(total, abs=1e-7)


def test_thinning_leaves_the_likelihood_unbiased():
    _, totals = replicate(Switching(), YS, count=150, particles=6, lag=0)
    assert_unbiased(np.exp(totals - exact()[3]), 1.0, ceiling=0.015)


@pytest.mark.parametrize("block", [1, 3])
def test_fixed_lag_estimates_have_seen_just_their_readings(block):
    found, _ = replicate(Switching(), YS, lag=2, block=block)
    for t in (0, 1, 3, 4):
        seen = (t // block + 1) * block + 2
        assert_unbiased([e.mean[t, 1:] for e in found], exact(seen)[0][t], 0.003, ceiling=0.015)


def test_the_band_is_that_of_the_mixture():
    model, ys = Switching(stay=((0.5, 0.5), (0.2, 0.8))), np.array([(1.0, 6.0), (np.nan, np.nan)])
    _, chances, means, covs, _ = enumerate_posterior(model, ys, TIMES[:2])
    found = smc.smooth(model, ys, TIMES[:2], seed=0, particles=4)

    def beyond(value, share):
        return chances @ stats.norm.cdf(value, means[:, 3], np.sqrt(covs[:, 3, 3])) - share

    band = [optimize.brentq(beyond, -20, 20, share) for share in (0.05, 0.95)]
    assert [found.lower[1, 3], found.upper[1, 3]] == pytest.approx(band, abs=0.01)
    assert abs(found.mean[1, 3] + 1.645 * found.std[1, 3] - band[1]) > 0.1


@pytest.mark.parametrize("block", [2, len(YS)])
def test_paths_have_the_joint_law_across_blocks(block):
    """The lag covers every reading that has news, so each block has the whole posterior."""
    ys = np.vstack([YS, np.full((8, 2), np.nan)])
    times = np.append(TIMES, TIMES[-1] + np.arange(1, 9))
    options = {"lag": 8, "block": block, "particles": 200, "paths": 300}
    found = [run(smc.Smoother(Switching(), seed=s, **options), ys, times) for s in range(10)]
    mean, _, cov, _ = exact()
    assert_unbiased([e.paths[:8, :, 1:].mean(axis=1) for e in found], mean, 0.01, ceiling=0.04)
    flat = [e.paths[:8, :, 2:].transpose(0, 2, 1).reshape(16, -1) for e in found]
    assert_unbiased([np.cov(x).diagonal(2) for x in flat], cov.diagonal(2), 0.01, ceiling=0.02)
    a, b = found[0].paths[:, :, 2], found[0].paths[:, :, 3]
    np.testing.assert_allclose(a[1:], a[:-1] + np.diff(times)[:, None] * b[:-1], atol=1e-6)


def test_prediction_matches_enumeration():
    smoother = smc.Smoother(Switching(), lag=2, particles=64, seed=0)
    smoother.extend(YS[:4], TIMES[:4])
    ahead, (mean, std, *_) = smoother.predict(dt=0.4), exact(5)
    np.testing.assert_allclose(ahead.mean[0, 1:], mean[-1], atol=1e-7)
    np.testing.assert_allclose(ahead.std[0, 1:], std[-1], atol=1e-7)


def test_a_large_offset_costs_no_accuracy():
    near = smc.smooth(Switching(), YS, TIMES, seed=0)
    far = smc.smooth(Switching(offset=1e10), YS + np.array([1e10, 0]), TIMES, seed=0)
    np.testing.assert_allclose(far.mean - (0, 0, 1e10, 0), near.mean, atol=0.01)


@pytest.mark.parametrize(
    "options",
    [*({"method": method} for method in METHODS), {"resampling": "residual", "resample_below": 1}],
)
def test_a_sampled_state_matches_the_joint_gaussian(options):
    dynamics = []
    for t, dt in enumerate(np.diff(TIMES), 1):
        turn, push = 0.8 if t % 2 else -0.5, np.array([1, dt])
        noise = (0.2 + dt) * np.outer(push, push) + np.diag([0, 0.25])
        dynamics.append(([[turn, 0], [turn * dt, 1]], [0, 0], noise))
    sensors = [([[-1, 1]], [0], [[1]])] * len(YS)
    mean, cov, total = gaussian_posterior([0, 0], np.diag([1, 9]), dynamics, sensors, YS[:, :1])
    found, totals = replicate(Hum(), YS[:, :1], **options)
    assert_unbiased([e.mean for e in found], mean, 0.01, ceiling=0.08)
    assert_unbiased([e.std for e in found], marginal_stds(cov), 0.02, ceiling=0.04)
    assert_unbiased(totals, total, 0.01, ceiling=0.04)


def test_the_backward_pass_beats_the_genealogy_on_a_long_series():
    _, ys = smc.simulate(Hum(), 400, seed=0)
    best = smc.smooth(Hum(), ys[:80], particles=5000, seed=99)[:50]

    def error(method):
        runs = [smc.smooth(Hum(), ys, method=method, particles=50, seed=s) for s in range(8)]
        return np.mean([np.abs(found.mean[:50] - best.mean) / best.std for found in runs])

    assert error("backward") < min(0.5 * error("genealogy"), 2 / 50**0.5)


def test_simulation_follows_the_model():
    states, ys = smc.simulate(Switching(), 20_000, seed=0)
    rough, a, b = states[:, 1:].T
    assert rough.mean() == pytest.approx(0.2 / 0.55, abs=0.025)
    np.testing.assert_allclose(np.diff(a), b[:-1], atol=1e-6)
    kicks = (b[1:] + 0.7 * b[:-1])[rough[1:] == 1]
    assert (kicks.mean(), kicks.std()) == pytest.approx((1, 1.3), abs=0.07)
    residuals = (ys - np.column_stack([a, b - 1]))[rough == 0]
    np.testing.assert_allclose(np.cov(residuals.T), [[1, 0.4], [0.4, 0.8]], atol=0.06)


@pytest.mark.parametrize("wild", [1e5, 1e300])
def test_an_impossible_reading_is_counted_and_passed_over(wild):
    ys, smoother = np.array([0.1, 0.3, wild, -0.2, 0.1]), smc.Smoother(Hum(), lag=4, seed=0)
    assert np.abs(run(smoother, ys, np.arange(5)).mean).max() < 1
    assert smoother.collapses == 1


def test_it_starts_again_when_it_stays_lost():
    smoother = smc.Smoother(Hum(), lag=3, seed=0)
    found = run(smoother, np.append(np.zeros(20), np.full(30, 100.0)), np.arange(50))
    assert smoother.collapses == 3
    assert np.abs(found.mean[:20, 1]).max() < 1
    assert found.mean[-1, 1] == pytest.approx(100, abs=2)


@pytest.mark.parametrize(
    "option",
    [
        {"method": "map"},
        {"method": "exact"},
        {"filter": "guided"},
        {"moves": 1},
        {"resample_below": 1},
    ],
)
def test_options_that_it_cannot_honour_are_refused(option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))} is "):
        smc.Smoother(Switching(), lag=2, **option)
