"""The marginal and two-filter smoothers, and what all the smoothers over pairs share."""

from datetime import timedelta

import numpy as np
import pytest
from scipy.special import softmax

import streamsmc as smc
from streamsmc.engines.particle import two_filter
from streamsmc.models import Growth
from tests import oracles, toys
from tests.engines.particle.pairwise_models import LEVELS, REPEATS, Heavy, Regimes, Walk
from tests.streams import assert_same, run, simulated

SUMS = ["marginal", "two-filter"]
ALL = [*SUMS, "map", "map-reverse"]


def assert_moments(model, ys, times, mean, std, replicates=12, slack=0.02, **options):
    found = [smc.smooth(model, ys, times, seed=seed, **options) for seed in range(replicates)]
    oracles.assert_unbiased([f.mean for f in found], mean, 0.02 * std, ceiling=0.05)
    # About the exact mean, since a variance about a noisy one is biased.
    spreads = [f.std**2 + (f.mean - mean) ** 2 for f in found]
    oracles.assert_unbiased(spreads, std**2, slack * std**2, ceiling=0.06)
    # Unbiased estimates could still be useless.
    error = np.sqrt(np.mean([((f.mean - mean) / std) ** 2 for f in found]))
    assert error < 5 / np.sqrt(options["particles"])


@pytest.mark.parametrize("method", SUMS)
class TestAgainstExactAnswers:
    def test_kalman_with_time_varying_dynamics_and_gaps(self, method):
        ys = toys.swing_readings()
        mean, cov, _ = toys.Swing().exact(ys)
        std = oracles.marginal_stds(cov)
        assert_moments(toys.Swing(), ys, toys.TIMES, mean, std, method=method, particles=2000)

    def test_kalman_with_repeated_times(self, method):
        mean, cov, _ = Walk().exact(LEVELS, REPEATS)
        std = oracles.marginal_stds(cov)
        assert_moments(Walk(), LEVELS, REPEATS, mean, std, method=method, particles=3000)

    def test_hidden_markov_chain(self, method):
        mean, std = oracles.moments(toys.Weather().exact(toys.COUNTS)[1], np.arange(3)[:, None])
        assert_moments(
            toys.Weather(), toys.COUNTS, toys.TIMES, mean, std, method=method, particles=500
        )

    def test_grid_on_a_nonlinear_model(self, method):
        ys = smc.simulate(Growth(), 12, seed=3)[1]
        grid, _, smoothed, _ = oracles.growth_posterior(ys)
        mean, std = oracles.moments(smoothed, grid[:, None])
        # A mirror mode of probability 2e-5, seldom drawn, holds 6% of one step's variance.
        assert_moments(Growth(), ys, None, mean, std, slack=0.08, method=method, particles=4000)

    @pytest.mark.parametrize("times", [toys.TIMES, REPEATS], ids=["uneven", "repeated"])
    def test_grid_on_a_mixed_state_with_zero_weights(self, method, times):
        grid, smoothed = Regimes().exact(LEVELS, times)
        mean, std = oracles.moments(smoothed, grid)
        assert_moments(Regimes(), LEVELS, times, mean, std, method=method, particles=500)

    def test_a_fixed_lag_sees_just_that_far(self, method):
        lag, times = 2, toys.TIMES
        exact = [Walk().exact(LEVELS[: t + lag + 1], times[: t + lag + 1])[0][t] for t in range(10)]
        smoothers = [smc.Smoother(Walk(), lag=lag, method=method, seed=s) for s in range(12)]
        oracles.assert_unbiased(
            [run(s, LEVELS, times).mean for s in smoothers], exact, 0.01, ceiling=0.08
        )


@pytest.mark.parametrize(
    ("model", "summation"),
    [(Heavy(), "direct"), (Heavy(), "dual-tree"), (Heavy(0.3), "auto"), (Heavy(0.3, 4), "auto")],
)
def test_marginal_weights_are_those_of_the_formula(model, summation):
    options = {"method": "marginal", "particles": 200, "summation": summation, "tolerance": 1e-10}
    smoother = smc.Smoother(model, lag=10, seed=1, **options)
    smoother.extend(LEVELS, toys.TIMES)
    ring = smoother._window.engine.ring
    weights, means = ring.weights[9], [ring.states[9] @ ring.weights[9]]
    for t in range(9, 0, -1):
        parents, dt = ring.states[t - 1], toys.TIMES[t] - toys.TIMES[t - 1]
        terms = model.log_transition(parents[:, None], ring.states[t][..., None], t, dt)
        weights = weights @ softmax(terms + np.log(ring.weights[t - 1] + 1e-300), axis=1)
        means.insert(0, parents @ weights)
    np.testing.assert_allclose(smoother.flush().mean, means, atol=1e-8)


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("model", [Growth(), toys.Swing(), Heavy()], ids=lambda m: type(m).__name__)
def test_the_fast_ways_agree_with_the_direct_one(model, method):
    ys = smc.simulate(model, toys.TIMES, seed=2)[1][:7]
    ys[4] += 15  # only particles far in the tails explain it
    ways = ["auto", "dual-tree"] + ["fgt"] * (method in SUMS and not isinstance(model, Heavy))
    options = {"method": method, "particles": 700, "seed": 1, "tolerance": 1e-9}
    direct = smc.smooth(model, ys, toys.TIMES[:7], summation="direct", **options)
    for way in ways:
        found = smc.smooth(model, ys, toys.TIMES[:7], summation=way, **options)
        np.testing.assert_allclose(found.mean, direct.mean, atol=1e-6, err_msg=way)
        np.testing.assert_allclose(found.std, direct.std, atol=1e-6, err_msg=way)


@pytest.mark.parametrize(
    ("model", "method", "summation", "reason"),
    [
        (Regimes(), "marginal", "dual-tree", "gives Bernoulli"),
        (Heavy(0.3), "map", "dual-tree", "depends on the state"),
        (Heavy(), "two-filter", "fgt", "is not Gaussian"),
        (smc.models.Linear(np.eye(4)), "marginal", "fgt", "at most 3 dimensions"),
        (Growth(), "map", "fgt", "needs maxima"),
        (Growth(), "map-reverse", "fgt", "needs maxima"),
        (Growth(), "backward", "fgt", "samples instead"),
    ],
)
def test_a_way_that_does_not_apply_is_refused_at_once(model, method, summation, reason):
    with pytest.raises(ValueError, match=f"^summation is '{summation}'.*{reason}"):
        smc.Smoother(model, lag=3, method=method, summation=summation)


def test_a_way_that_stops_applying_is_refused_then():
    with pytest.raises(ValueError, match="depends on the state at step 30"):
        smc.smooth(Heavy(0.3, 30), np.zeros(31), method="marginal", summation="dual-tree")


@pytest.mark.parametrize("method", ALL)
def test_a_restart_cuts_the_series_in_two(method):
    ys = np.array([1.0, 2.1, 2.9, -7.0, -7.0, -7.0, -6.1, -5.0, -3.9])
    model, times = Walk(noise=0.1), np.array([0, 1, 2, 2.001, 2.002, 2.003, 3, 4, 5])
    smoother = smc.Smoother(model, lag=9, method=method, particles=4000, seed=1)
    found = run(smoother, ys, times)
    assert smoother.collapses == 3
    before = model.exact(np.append(ys[:3], [np.nan] * 2), times[:5])[0]
    np.testing.assert_allclose(found.mean[:5], before, atol=0.05)
    np.testing.assert_allclose(found.mean[5:, 0], ys[5:], atol=0.07)


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize(
    "options",
    [
        {"lag": 0},
        {"lag": 0, "block": 4, "paths": 2},
        {"lag": "auto", "max_lag": 6, "interval": None},
        {"lag": timedelta(seconds=2), "max_lag": 3, "moves": 1},
        {"lag": 3, "particles": 1},
        {"lag": 3, "particles": 2, "filter": "auxiliary"},
    ],
    ids=str,
)
def test_other_options(method, options):
    for model in (Walk(), Regimes()):
        smoother = smc.Smoother(model, **{"method": method, "seed": 1, "particles": 60} | options)
        found = run(smoother, LEVELS, REPEATS)
        assert len(found) == 10 and np.isfinite(found.mean).all() and np.isfinite(found.std).all()


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("count", [0, 1])
def test_the_shortest_series(method, count):
    assert len(smc.smooth(Walk(), LEVELS[:count], method=method, particles=9)) == count


@smc.model
class Guided(Walk):
    """`centre` and `shift` make a guide poor, which must cost precision only."""

    centre: float = 3.0
    shift: float = 0.0

    def artificial_prior(self, step):
        return smc.Normal(self.centre, 4.0 + step.index % 2)

    def backward_proposal(self, x, y, step):
        return smc.Normal((x - step.dt + y) / 2 + self.shift, 1.3)


class TestTwoFilter:
    @pytest.fixture
    def moves(self, monkeypatch):
        """Whether each step of the backward filter made particles of its own."""
        made, move = [], two_filter.TwoFilter._move

        def spy(*args):
            made.append(move(*args))
            return made[-1]

        monkeypatch.setattr(two_filter.TwoFilter, "_move", spy)
        return made

    @pytest.mark.parametrize("model", [Growth(), toys.Swing(), toys.Weather(), Regimes(), Heavy()])
    def test_the_fitted_guide_keeps_the_backward_filter_alive(self, model, moves):
        ys = smc.simulate(model, toys.TIMES, seed=5)[1]
        smc.smooth(model, ys, toys.TIMES, method="two-filter", seed=1)
        assert len(moves) == 8 and all(moves)
        assert np.median([1 / np.sum(cloud.chances**2) for cloud in moves]) > 150

    def test_a_model_may_supply_its_own_guide(self, moves):
        mean, cov, _ = Walk().exact(LEVELS, toys.TIMES)
        std, options = oracles.marginal_stds(cov), {"method": "two-filter", "particles": 3000}
        assert_moments(Guided(), LEVELS, toys.TIMES, mean, std, **options)
        assert moves and all(moves)
        models = Guided(), Guided(centre=1.0), Guided(shift=0.3)
        means = [smc.smooth(m, LEVELS, toys.TIMES, seed=1, **options).mean[5, 0] for m in models]
        assert len(set(means)) == 3

    def test_a_useless_guide_gives_way_to_the_forward_cloud(self):
        ys, options = np.nan_to_num(LEVELS), {"seed": 1, "particles": 300}
        found = smc.smooth(Guided(shift=500), ys, method="two-filter", **options)
        assert_same(found, smc.smooth(Guided(), ys, method="marginal", **options))


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (toys.Swing(), {"method": "marginal", "summation": "fgt"}),
        (Regimes(), {"method": "two-filter"}),
    ],
    ids=str,
)
def test_check_estimator(model, options):
    smc.check_estimator(model, *simulated(model, 12), **options)
