"""A linear Gaussian multirate model, against the joint Gaussian of all its states."""

import dataclasses

import numpy as np
import pytest
from scipy import optimize

import streamsmc as smc
from tests.engines.coupled.toys import Chase
from tests.oracles import assert_unbiased

YS = np.array([0.4, 1.9, 1.2, -0.6, 0.1, np.nan, -2.2, -1.0, -2.5, 0.3, -0.8, 1.6, 2.4, 0.9])
INTERPOLATIONS = pytest.mark.parametrize("interpolation", ["hold", "linear", "spline"])


@INTERPOLATIONS
@pytest.mark.parametrize(("method", "particles"), [("backward", 3000), ("backward-exact", 250)])
def test_it_smooths_as_linear_algebra_does(interpolation, method, particles):
    model = Chase(interpolation)
    mean, covariance, fit = model.exact(YS)
    runs = [smc.smooth(model, YS, method=method, particles=particles, seed=s) for s in range(16)]
    limits = {"slack": 10 / particles, "ceiling": 2 / np.sqrt(particles)}
    assert_unbiased([run.mean for run in runs], mean, **limits)
    assert_unbiased([run.std.ravel() for run in runs], np.sqrt(covariance.diagonal()), **limits)
    assert_unbiased([np.exp(run.log_likelihood - fit) for run in runs], 1.0, ceiling=0.15)


def test_the_backward_sweep_keeps_the_distant_past_diverse():
    ys, diversity = smc.simulate(Chase(), 300, seed=1)[1], {}
    for method in ("backward", "genealogy"):
        smoother = smc.Smoother(Chase(), lag=300, method=method, particles=500, seed=1)
        smoother.extend(ys)
        diversity[method] = smoother.path_diversity
    assert diversity["backward"] > 50 and diversity["genealogy"] < 10


@INTERPOLATIONS
def test_paths_join_across_blocks(interpolation):
    model, ys = Chase(interpolation), np.append(YS[:9], [np.nan] * 9)
    mean, covariance, _ = model.exact(ys)
    runs, changes = [], np.diff(np.eye(18)[::2], axis=0)
    for seed in range(12):
        smoother = smc.Smoother(model, lag=9, block=3, particles=1000, paths=100, seed=seed)
        paths = smoother.extend(ys).paths.swapaxes(1, 2).reshape(18, -1) - mean[:9].reshape(-1, 1)
        runs.append((paths.mean(axis=1), paths @ paths.T / 100, np.mean((changes @ paths) ** 2, 1)))
    means, products, steps = zip(*runs, strict=True)
    assert_unbiased(means, 0.0, ceiling=0.07)
    assert_unbiased(products, covariance[:18, :18], slack=0.02, ceiling=0.08)
    assert_unbiased(steps, (changes @ covariance[:18, :18] @ changes.T).diagonal(), 1e-9, 0.04)


def test_simulation_has_the_prior_covariance():
    runs = [np.hstack(smc.simulate(Chase(), 6, seed=seed)) for seed in range(500)]
    u, x, y = np.moveaxis(runs, 2, 0)
    prior = Chase().exact(np.append([np.nan] * 199, 0.0))[1][:12, :12]
    np.testing.assert_allclose(np.cov(np.dstack([u, x]).reshape(500, -1).T), prior, atol=0.7)
    assert (y - x + 0.3 * u).std() == pytest.approx(0.9, abs=0.05)


def test_it_is_fitted():
    ys = smc.simulate(Chase(jitter=1.5), 60, seed=1)[1][:, 0]
    found = smc.fit(Chase(jitter=30), ys, particles=300, seed=1).model
    best = optimize.minimize_scalar(lambda s: -Chase(jitter=s).exact(ys)[2], bounds=(0.5, 3))
    assert -best.fun - found.exact(ys)[2] < 0.25


def test_check_estimator():
    smc.check_estimator(Chase("spline"), paths=2)


def test_with_no_noise_in_the_fast_state_it_follows_the_genealogy():
    assert smc.Smoother(Chase(jitter=0), lag=5).method == "genealogy"
    with pytest.raises(smc.ModelError, match=r"fast_transition .* no noise"):
        smc.Smoother(Chase(jitter=0), lag=5, method="backward")


@pytest.mark.parametrize("wrong", [{"every": 0}, {"interpolation": "cubic"}])
def test_bad_parameters_are_named(wrong):
    with pytest.raises(ValueError, match=f"^{next(iter(wrong))} is "):
        smc.Smoother(dataclasses.replace(Chase(), **wrong), lag=1)


def test_a_simulator_is_refused():
    methods = {"fast_transition": lambda self, u, x, step, rng: x + rng.normal()}
    with pytest.raises(smc.ModelError, match="takes rng; in a multirate model"):
        smc.Smoother(smc.multirate_model(type("Simulated", (Chase,), methods))(), lag=1)


def test_few_values_of_the_slow_state_raise_the_alarm():
    ys = smc.simulate(model := Chase("spline", every=40), 200, seed=1)[1]
    with pytest.warns(smc.AccuracyWarning, match="too few particles"):
        assert smc.smooth(model, ys, particles=300, seed=1).reliable.mean() < 0.2
    assert smc.smooth(Chase(), ys[:40] * 0, seed=1).reliable.all()
