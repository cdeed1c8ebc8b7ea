"""Models in plain Python, against exact answers and against the same models compiled."""

import numpy as np
import pytest
from scipy import special, stats

import streamsmc as smc
from tests.engines.vectorized.toys import Walk
from tests.learning.cases import LocalLevel, maximum
from tests.oracles import (
    assert_unbiased,
    chain_posterior,
    gaussian_posterior,
    marginal_stds,
    moments,
)


@smc.vectorized_model
class Skewed:
    def initial(self):
        return stats.norm(0.5, 1.0)

    def transition(self, x, step):
        return stats.logistic(special.erf(x) + np.cos(step.index), 0.5 * np.sqrt(step.dt))

    def observation(self, x, step):
        return stats.skewnorm(3, x, 1.5), stats.poisson(np.exp(x / 2))


@smc.vectorized_model
class Simulated(Skewed):
    def transition(self, x, step, rng):
        return rng.logistic(special.erf(x) + np.cos(step.index), 0.5 * np.sqrt(step.dt))


TIMES = np.array([0, 1, 1.5, 4, 5])
YS = np.array([[1.2, 2], [np.nan, 0], [np.nan, np.nan], [-0.7, 1], [2.5, np.nan]])


@pytest.mark.parametrize("model", [Skewed(), Simulated()], ids=["laws", "simulator"])
def test_scipy_models_are_smoothed_as_on_a_grid(model):
    grid, width = np.linspace(-9, 9, 181, retstep=True)
    steps = [smc.Step(t, TIMES[t], TIMES[t] - TIMES[t - 1], ()) for t in range(1, len(YS))]
    moves = [Skewed().transition(grid[:, None], step).pdf(grid) * width for step in steps]
    level, count = model.observation(grid, None)
    fits = np.nan_to_num([level.pdf(YS[:, :1]), count.pmf(YS[:, 1:])], nan=1).prod(axis=0)
    _, smoothed, fit = chain_posterior(model.initial().pdf(grid) * width, moves, fits)
    runs = [smc.smooth(model, YS, TIMES, particles=2000, seed=seed) for seed in range(8)]
    found = [(run.mean[:, 0], run.std[:, 0]) for run in runs]
    assert_unbiased(found, moments(smoothed, grid), slack=0.005, ceiling=0.03)
    assert_unbiased([run.log_likelihood for run in runs], fit, slack=0.005, ceiling=0.04)


@smc.vectorized_model
class Plane:
    """Its state is an array [particle, 2], and its laws are ours, with arrays for fields."""

    matrix: tuple = ((0.9, 0.4), (-0.3, 0.7))

    input_names = ("push",)

    def initial(self):
        return stats.multivariate_normal([0, 1], [[1, 0.5], [0.5, 2]])

    def transition(self, x, step):
        x @= self.matrix.T  # in place, which must not reach the filter's own cloud
        return smc.MultivariateNormal(x + step.inputs[0], np.array([[1, 0.3], [0.3, 0.5]]))

    def observation(self, x, step):
        return smc.Normal(x, np.array([1.0, 2.0]))


def test_array_states_and_our_own_laws_agree_with_the_kalman_smoother():
    pushes, cov = np.arange(5.0) % 2 / 2, [[1, 0.3], [0.3, 0.5]]
    moves = [(Plane().matrix, [push] * 2, cov) for push in pushes[1:]]
    sensors = [(np.eye(2), [0, 0], np.diag([1, 4]))] * 5
    mean, joint, fit = gaussian_posterior([0, 1], [[1, 0.5], [0.5, 2]], moves, sensors, YS)
    runs = [smc.smooth(Plane(), YS, inputs=pushes, particles=2000, seed=s) for s in range(12)]
    exact = mean, marginal_stds(joint)
    assert_unbiased([(run.mean, run.std) for run in runs], exact, slack=0.005, ceiling=0.04)
    assert_unbiased([run.log_likelihood for run in runs], fit, slack=0.005, ceiling=0.04)


def test_it_is_fitted():
    ys = smc.simulate(Walk(q=20000), 12, seed=1)[1]
    found = smc.fit(Walk(), ys, fixed=["r"], particles=300, seed=1).model
    best = maximum(lambda q: LocalLevel(q, 15000).exact(ys), [20000])
    assert best - LocalLevel(found.q, 15000).exact(ys) < 0.1


def test_check_estimator():
    smc.check_estimator(Walk(q=5000), smc.simulate(Walk(q=5000), 10, seed=1)[1], paths=2)


def vary(**methods):
    return smc.vectorized_model(type("Varied", (Walk,), methods))()


def test_a_snapshot_of_other_formulas_is_refused():
    stored = smc.Smoother(vary(), lag=1).snapshot()
    other = vary(observation=lambda self, x, step: smc.Normal(2 * x, np.sqrt(self.r)))
    with pytest.raises(ValueError, match="another definition"):
        smc.Smoother(other, lag=1).restore(stored)


def test_a_reading_needs_only_a_density_and_whole_numbers_arrive_as_such():
    class Likelihood:
        def __init__(self, regime):
            self.logpdf = lambda y: np.log([0.2, 0.6])[regime] + 0 * y

    model = vary(
        initial=lambda self: stats.bernoulli(0.5),
        transition=lambda self, x, step: x,
        observation=lambda self, x, step: Likelihood(x),
    )
    assert smc.smooth(model, [0, 0], seed=1).mean[0, 0] == pytest.approx(0.9, abs=0.04)
    with pytest.raises(smc.ModelError, match="no rvs"):
        smc.simulate(model, 3)


@pytest.mark.parametrize("error", [LookupError("no table for this day"), KeyboardInterrupt()])
def test_an_error_in_mid_stream_comes_out_with_its_line(error):
    def observation(self, x, step):
        if step.index == 3:
            raise error
        return smc.Normal(x, 100.0)

    expected = smc.ModelError if isinstance(error, Exception) else KeyboardInterrupt
    with pytest.raises(expected, match="this day\n +raise error" if error.args else None):
        smc.smooth(vary(observation=observation), [1000.0] * 5, seed=1)


@pytest.mark.parametrize(
    ("transition", "problem"),
    [
        (lambda self, x, step: smc.Normal(1.0 if x > 0 else 0.0, 1.0), "truth value of an array"),
        (lambda self, x, step: None, "gives None"),
        (lambda self, x, step: smc.Normal(x, -1.0), "std is -1.0"),
        (lambda self, x, step: (stats.norm(x), x), "gives 2 components, but the state has 1"),
        (lambda self, x, step: stats.norm([x, x]), "particles must be the first axis"),
        (lambda self, x, step, rng: stats.norm.rvs(x), "draws its own random numbers"),
    ],
)
def test_mistakes_are_named(transition, problem):
    with pytest.raises(smc.ModelError, match=problem):
        smc.Smoother(vary(transition=transition), lag=1)


@pytest.mark.parametrize(
    "observation",
    [
        lambda self, x, step: stats.norm(x, 1.0),
        lambda self, x, step: smc.Normal(special.erf(x), 1.0),
        lambda self, x, step: smc.Normal(special.logsumexp((x, 1.0)), 1.0),
        lambda self, x, step: smc.Normal(stats.norm.cdf(x), 1.0),
    ],
    ids=["law", "ufunc", "function", "method"],
)
def test_what_cannot_be_compiled_is_pointed_here(observation):
    model = smc.model(type("Compiled", (LocalLevel,), {"observation": observation}))()
    with pytest.raises(smc.ModelError, match=r"test_vectorized.py.*@smc.vectorized_model"):
        smc.smooth(model, [1.0, 2.0], method="backward")
