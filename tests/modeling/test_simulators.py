"""Transitions that take `rng`, and have no density."""

import numpy as np
import pytest
from scipy import stats

import streamsmc as smc
from streamsmc.modeling.outline import outline
from tests.oracles import chain_posterior, gaussian_posterior, marginal_stds, moments

pytestmark = pytest.mark.slow


@smc.model
class Decay:
    """The survivors, and those that died in this step."""

    def initial(self, rng):
        return rng.poisson(80.0), 0

    def transition(self, x, step, rng):
        deaths = smc.Binomial(x[0], 0.05).draw(rng)
        return x[0] - deaths, deaths

    def observation(self, x, step):
        return smc.Poisson(x[0] + 1)


@smc.model
class Walk:
    noise: float = 1.0

    def initial(self):
        return smc.Normal(0.0, 2.0)

    def transition(self, x, step, rng):
        return rng.normal(0.95 * x, scale=0.5)

    def observation(self, x, step):
        return smc.Normal(x, self.noise)


def test_counts_are_estimated_as_on_the_exact_chain():
    _, ys = smc.simulate(Decay(), 40, seed=1)
    sizes = np.arange(160)
    move = stats.binom.pmf(sizes, sizes[:, None], 0.95)
    fits = stats.poisson.pmf(ys, sizes + 1)
    _, smoothed, log_likelihood = chain_posterior(stats.poisson.pmf(sizes, 80), [move] * 39, fits)
    mean, std = moments(smoothed, sizes)
    found = smc.smooth(Decay(), ys, particles=4000, paths=400, seed=1)
    assert found.reliable.all()
    assert found.log_likelihood == pytest.approx(log_likelihood, abs=0.3)
    paths = found.paths[..., 0]
    for ours, spread in [(found.mean[:, 0], found.std[:, 0]), (paths.mean(1), paths.std(1))]:
        assert np.abs((ours - mean) / std).max() < 0.35
        np.testing.assert_allclose(spread, std, rtol=0.2)


@pytest.mark.parametrize(("lag", "block"), [(0, 1), (5, 1), (5, 7), (100, 1)])
def test_every_path_is_one_that_the_simulator_can_take(lag, block):
    _, ys = smc.simulate(Decay(), 60, seed=2)
    ys[20:25] = np.nan
    smoother = smc.Smoother(Decay(), lag=lag, block=block, paths=30, seed=1)
    paths = smc.Estimates.concatenate([smoother.extend(ys), smoother.flush()]).paths
    np.testing.assert_array_equal(-np.diff(paths[..., 0], axis=0), paths[1:, :, 1])


def test_a_long_series_keeps_its_bands_and_the_spread_of_its_paths():
    _, ys = smc.simulate(Walk(), 300, seed=2)
    laws = [([[0.95]], [0.0], [[0.25]])] * 299, [([[1.0]], [0.0], [[1.0]])] * 300
    mean, cov, _ = gaussian_posterior([0.0], [[4.0]], *laws, ys)
    found, std = smc.smooth(Walk(), ys, paths=60, seed=1), marginal_stds(cov)
    assert found.reliable.mean() > 0.95
    for ours, spread in [(found.mean, found.std), (found.paths.mean(1), found.paths.std(1))]:
        assert np.sqrt(np.mean(((ours - mean) / std) ** 2)) < 0.2
        assert np.mean(spread / std) == pytest.approx(1, abs=0.04)


def test_too_few_ancestors_are_not_reliable():
    _, ys = smc.simulate(Walk(noise=0.001), 40, seed=2)
    with pytest.warns(smc.AccuracyWarning, match="too few particles"):
        assert not smc.smooth(Walk(noise=0.001), ys, paths=1, seed=1).reliable[1:].any()


def test_it_keeps_what_every_estimator_promises():
    smc.check_estimator(Decay(), paths=2)


def test_a_component_that_is_whole_by_chance_stays_real():
    def transition(self, x, step, rng):
        return x + rng.random() if step.index > 3 else x

    members = {"initial": lambda self: 0, "transition": transition}
    assert isinstance(outline(smc.model(type("Late", (Walk,), members))()).state, float)


@pytest.mark.parametrize(
    ("members", "method", "message"),
    [
        ({}, "backward", "takes rng, so method 'backward' has no density"),
        ({"transition": lambda self, x, step, rng: None}, "auto", "gives None"),
        ({"transition": lambda self, x, step, rng: np.random.normal(x)}, "auto", "use its rng"),
        ({"observation": lambda self, x, step, rng: x}, "auto", "only initial and transition"),
        ({"proposal": lambda self, x, y, step: smc.Normal(y, 1.0)}, "auto", "needs the density"),
    ],
)
def test_mistakes(members, method, message):
    with pytest.raises(smc.ModelError, match=message):
        smc.smooth(smc.model(type("Faulty", (Walk,), members))(), [1.0, 2.0], method=method)
