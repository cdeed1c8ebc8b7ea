from itertools import product

import numpy as np
import pytest
from scipy.special import logsumexp

import streamsmc as smc
from tests import oracles, toys
from tests.engines.particle.pairwise_models import LEVELS, REPEATS, Heavy, Regimes, Walk
from tests.streams import assert_same, run, simulated

BOTH = ["map", "map-reverse"]


def clouds(model, method, count, **options):
    """A smoother that holds the first `count` steps, and its ring."""
    smoother = smc.Smoother(model, lag=count, method=method, **options)
    smoother.extend(LEVELS[:count], toys.TIMES[:count])
    return smoother, smoother._window.engine.ring


def every_path(model, ring, first, count):
    """Each path [step, component, path] through the clouds, and its score bar the first prior."""
    choices = np.array(list(product(range(ring.weights.shape[1]), repeat=count - first))).T
    paths = np.array([ring.states[t][:, row] for t, row in enumerate(choices, first)])
    scores = sum(model.log_observation(x, LEVELS[t]) for t, x in enumerate(paths, first))
    for t in range(first + 1, count):
        dt = toys.TIMES[t] - toys.TIMES[t - 1]
        scores += model.log_transition(paths[t - first - 1], paths[t - first], t, dt)
    return paths, scores


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize(
    ("model", "summation"), [(Heavy(), "direct"), (Heavy(), "dual-tree"), (Heavy(0.5), "auto")]
)
def test_the_path_is_the_best_of_all(method, model, summation):
    for seed in range(3):
        smoother, ring = clouds(model, method, 5, particles=6, seed=seed, summation=summation)
        paths, scores = every_path(model, ring, 0, 5)
        best = paths[..., np.argmax(scores + model.log_initial(paths[0]))]
        np.testing.assert_array_equal(smoother.flush().mean, best)


def test_forward_scores_outlast_the_ring():
    options = {"particles": 50, "seed": 3, "method": "map"}
    ys = np.tile(LEVELS, 3)
    streamed = run(smc.Smoother(Walk(), lag=2, **options), ys, np.arange(30.0))
    for t in range(3, 28, 4):
        assert streamed.mean[t] == smc.smooth(Walk(), ys[: t + 3], **options).mean[t]


def test_the_reverse_form_sums_out_the_states_before_its_window():
    model = Heavy()
    for seed in range(5):
        options = {"particles": 8, "seed": seed}
        _, ring = clouds(model, "map-reverse", 6, **options)
        paths, scores = every_path(model, ring, 3, 6)
        dt = toys.TIMES[3] - toys.TIMES[2]
        terms = model.log_transition(ring.states[2][:, None], paths[0][..., None], 3, dt)
        scores += logsumexp(terms, axis=1, b=ring.weights[2])
        smoother = smc.Smoother(model, lag=2, method="map-reverse", **options)
        found = smoother.extend(LEVELS[:6], toys.TIMES[:6])
        np.testing.assert_array_equal(found.mean[3], paths[0, :, scores.argmax()])


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize("times", [toys.TIMES, REPEATS], ids=["uneven", "repeated"])
def test_a_gaussian_mode_is_the_kalman_mean(method, times):
    mean, cov, _ = Walk().exact(LEVELS, times)
    found = smc.smooth(Walk(), LEVELS, times, method=method, particles=20_000, seed=1)
    np.testing.assert_allclose(found.mean, mean, atol=0.01)
    np.testing.assert_allclose(found.std, oracles.marginal_stds(cov), rtol=0.1)
    assert (found.lower < found.mean).all() and (found.mean < found.upper).all()

    smoother = smc.Smoother(Walk(), lag=1, method=method, particles=5000, seed=1)
    exact = [Walk().exact(LEVELS[: t + 2], times[: t + 2])[0][t] for t in range(10)]
    np.testing.assert_allclose(run(smoother, LEVELS, times).mean, exact, atol=0.06)


def test_a_chain_gives_its_viterbi_path():
    initial, moves, likelihoods = toys.Weather().terms(toys.COUNTS)
    paths = np.array(list(product(range(3), repeat=10))).T
    odds = initial[paths[0]] * np.prod([likelihoods[t][paths[t]] for t in range(10)], axis=0)
    odds *= np.prod([moves[t][paths[t], paths[t + 1]] for t in range(9)], axis=0)
    found = smc.smooth(toys.Weather(), toys.COUNTS, toys.TIMES, method="map-reverse", seed=1)
    np.testing.assert_array_equal(found.mean[:, 0], paths[:, odds.argmax()])


@pytest.mark.parametrize("times", [toys.TIMES, REPEATS], ids=["uneven", "repeated"])
def test_both_forms_agree_on_a_mixed_state(times):
    found = [smc.smooth(Regimes(), LEVELS, times, method=m, particles=300, seed=1) for m in BOTH]
    assert_same(*found)
    assert set(found[0].mean[:, 0]) == {0, 1}


@pytest.mark.parametrize("method", BOTH)
def test_filtered_estimates_are_the_same_either_way(method):
    smoother = smc.Smoother(Walk(), lag=3, method=method, particles=100, seed=1)
    assert_same(smoother.advance(LEVELS)[0][-1], smoother.filtered)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (toys.Swing(), {"method": "map", "summation": "dual-tree"}),
        (Regimes(), {"method": "map-reverse"}),
    ],
    ids=str,
)
def test_check_estimator(model, options):
    smc.check_estimator(model, *simulated(model, 12), **options)
