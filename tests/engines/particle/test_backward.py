import weakref
from datetime import timedelta

import numpy as np
import pytest

import streamsmc as smc
from streamsmc.models import Growth, Level, Linear
from tests.oracles import assert_unbiased, growth_posterior, marginal_stds, moments
from tests.streams import run
from tests.toys import COUNTS, TIMES, Swing, Weather, swing_readings

METHODS = ["genealogy", "backward", "backward-exact", "backward-rejection"]


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (Growth(), {"lag": 0, "block": 1}),
        (Growth(), {"method": "genealogy", "resampling": "residual"}),
        (Swing(), {"method": "backward", "paths": 3}),
        (Growth(), {"method": "backward-exact", "filter": "auxiliary", "moves": 1}),
        (Level(df=4), {"method": "backward-rejection", "block": 1}),
        (Level(drift=0.3), {"method": "backward", "lag": "auto", "max_lag": 30}),
        (Level(), {"method": "backward", "lag": timedelta(seconds=4), "max_lag": 5}),
        (Growth(), {"method": "backward", "diagnostics": True, "keep_particles": True}),
    ],
    ids=str,
)
def test_check_estimator(model, options):
    smc.check_estimator(model, **options)


def replicate(model, ys, times, count=40, **options):
    return [run(smc.Smoother(model, seed=seed, **options), ys, times) for seed in range(count)]


@pytest.mark.parametrize("method", METHODS)
def test_blocks_match_the_exact_answer_for_what_each_has_seen(method):
    ys = swing_readings()
    exact = [Swing().exact(ys[: t // 3 * 3 + 4]) for t in range(len(ys))]
    means = [means[t] for t, (means, _, _) in enumerate(exact)]
    stds = [marginal_stds(cov)[t] for t, (_, cov, _) in enumerate(exact)]
    runs = replicate(Swing(), ys, TIMES, lag=1, block=3, method=method, particles=2000)
    assert_unbiased([[r.mean, r.std] for r in runs], [means, stds], slack=0.005, ceiling=0.04)
    assert_unbiased(
        [r.upper for r in runs], means + 1.644854 * np.array(stds), slack=0.015, ceiling=0.08
    )


@pytest.mark.parametrize("method", METHODS)
def test_growth_matches_a_grid(method):
    _, ys = smc.simulate(Growth(), 12, seed=2)
    grid, _, exact, _ = growth_posterior(ys)
    runs = replicate(Growth(), ys, np.arange(12), lag=12, method=method, particles=2000)
    mean, std = moments(exact, grid)
    assert_unbiased([r.mean[:, 0] for r in runs], mean, slack=0.01, ceiling=0.12)
    assert_unbiased([r.std[:, 0] ** 2 for r in runs], std**2, slack=0.02 * std**2, ceiling=0.3)


@pytest.mark.parametrize("method", METHODS)
def test_discrete_states_match_forward_backward(method):
    exact = moments(Weather().exact(COUNTS)[1], np.arange(3))
    runs = replicate(Weather(), COUNTS, TIMES, lag=10, method=method, particles=1000)
    assert_unbiased([[r.mean[:, 0], r.std[:, 0]] for r in runs], exact, slack=0.003, ceiling=0.02)


@pytest.mark.parametrize("block", [1, 3, 10])
@pytest.mark.parametrize("method", ["backward", "backward-exact"])
def test_paths_have_the_right_lag_one_covariance_even_across_blocks(method, block):
    ys = swing_readings()
    means, cov, _ = Swing().exact(ys)
    options = {"lag": 5, "block": block, "method": method, "paths": 200, "particles": 500}
    centred = [r.paths - means[:, None] for r in replicate(Swing(), ys, TIMES, 80, **options)]
    found = [np.einsum("tni,tnj->tij", x[:-1], x[1:]) / 200 for x in centred]
    assert_unbiased(found, [cov[t, :, t + 1] for t in range(9)], slack=0.01, ceiling=0.06)


def test_paths_of_a_slow_level_do_not_jump_between_blocks():
    model = Level(drift=0.05, initial_std=1)
    _, ys = smc.simulate(model, 60, seed=1)
    paths = (
        smc.Smoother(model, lag=20, method="backward", paths=30, seed=1).extend(ys).paths[..., 0]
    )
    assert np.diff(paths, axis=0).std() == pytest.approx(0.05, rel=0.15)
    exact = smc.Smoother(model, lag=20, method="exact").extend(ys).std
    assert paths.std(axis=1).mean() == pytest.approx(exact.mean(), rel=0.25)


def test_a_noiseless_component_works_by_genealogy():
    model = Linear([[0.5, 0.3], [1, 0]], np.diag([1.0, 0]), [1, 0])
    _, ys = smc.simulate(model, 12, seed=1)
    exact = smc.smooth(model, ys, method="exact")
    runs = [smc.smooth(model, ys, method="genealogy", seed=seed).mean for seed in range(30)]
    assert_unbiased(runs, exact.mean, slack=0.005, ceiling=0.04)
    paths = smc.Smoother(model, lag=2, method="genealogy", paths=9, seed=1).extend(ys).paths
    assert np.median(np.abs(paths[1:, :, 1] - paths[:-1, :, 0])) < 0.05


@pytest.mark.parametrize("method", METHODS)
def test_repeated_times(method):
    times, ys = np.array([0, 1, 1, 1, 2.0]), np.array([0.0, 1, 2, 0, 3])
    exact = smc.smooth(Level(), ys, times, method="exact")
    runs = replicate(Level(), ys, times, lag=5, method=method)
    assert_unbiased(
        [[r.mean, r.std] for r in runs], [exact.mean, exact.std], slack=0.005, ceiling=0.015
    )


def test_backward_simulation_stays_diverse_where_the_genealogy_collapses():
    _, ys = smc.simulate(Growth(), 300, seed=1)

    def distinct(method):
        found = smc.smooth(Growth(), ys, method=method, particles=200, paths=100, seed=1)
        return np.mean([len(np.unique(states)) for states in found.paths[:20]])

    assert distinct("genealogy") <= 2
    assert min(map(distinct, METHODS[1:])) > 10


@pytest.mark.parametrize("method", ["backward", "marginal", "two-filter", "map"])
def test_a_dropped_smoother_frees_its_ring_at_once(method):
    smoother = smc.Smoother(Growth(), lag=2, particles=20, method=method)
    ring = weakref.ref(smoother._window.engine.ring.states)
    del smoother
    assert ring() is None


def test_a_narrow_transition_keeps_most_of_its_spread():
    noise = 0.1 * np.kron([[1 / 3, 0.5], [0.5, 1]], np.eye(2))
    model = Linear(np.eye(4) + np.eye(4, k=2), noise, np.eye(2, 4))
    _, ys = smc.simulate(model, 200, seed=1)
    found, exact = (smc.smooth(model, ys, method=m, seed=1) for m in ("backward", "exact"))
    assert 0.8 < found.std.mean() / exact.std.mean() < 1.05
