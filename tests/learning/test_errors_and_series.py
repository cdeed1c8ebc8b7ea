"""`fit`'s standard errors, several series, and conditionally linear models."""

import pickle

import numpy as np
import pytest
from scipy import optimize
from statsmodels.tools.numdiff import approx_hess3

import streamsmc as smc
from streamsmc.learning.recordings import read_recordings
from streamsmc.models import HiddenMarkov, Level, Linear
from tests.learning.cases import Autoregression, LocalLevel

YS = smc.simulate(Autoregression(2, 0.8, 0.8, 0.7), 150, seed=1)[1]


def peak(log_likelihood, start):
    """Where the highest value is, the value, and the standard errors."""
    found = optimize.minimize(lambda p: -log_likelihood(*p), start, method="Nelder-Mead", tol=1e-5)
    hessian = approx_hess3(found.x, lambda p: -log_likelihood(*p))
    return found.x, -found.fun, np.sqrt(np.linalg.inv(hessian).diagonal())


@pytest.mark.parametrize("particles", [None, 500])
def test_standard_errors_are_those_of_the_observed_information(particles):
    model = Autoregression(2, 0.8, 0.8, 0.7)
    found = smc.fit(model, YS, particles=particles, seed=1)
    exact = peak(lambda *p: Autoregression(*p).exact(YS), [2, 0.8, 0.8, 0.7])[2]
    errors = pickle.loads(pickle.dumps(found)).standard_errors
    assert list(errors) == ["mean", "phi", "sigma", "noise"]
    np.testing.assert_allclose(list(errors.values()), exact, 0.3 if particles else 0.01)


def test_a_parameter_at_a_bound_has_no_standard_error():
    ys = 1000 + 3 * (-1.0) ** np.arange(50)
    errors = smc.fit(LocalLevel(), ys).standard_errors
    assert np.isnan(errors["q"]) and errors["r"] == pytest.approx(9.18 * (2 / 49) ** 0.5, 0.02)


def test_parameters_on_a_ridge_have_none():
    ys = smc.simulate(Linear(0.8, initial_cov=1e-12), 200, seed=1)[1]
    found = smc.fit(Linear(0.8, initial_cov=1e-12), ys, free=["observation_matrix"])
    errors = found.standard_errors
    assert np.isnan(errors["observation_matrix"]).all() and np.isnan(errors["transition_cov"]).all()
    held = smc.fit(found.model, ys).standard_errors
    np.testing.assert_allclose(errors["transition_matrix"], held["transition_matrix"], 0.05)


def test_a_table_has_a_standard_error_for_each_entry():
    """The regimes are so far apart that they are as good as seen."""
    states, ys = smc.simulate(HiddenMarkov((0, 50), 1.0, 0.8), 400, seed=1)
    found = smc.fit(HiddenMarkov((0, 50), 1.0, 0.8), ys)
    counts, stays = np.bincount(states[:-1, 0].astype(int)), np.diag(found.model.transition_matrix)
    binomial = np.sqrt(stays * (1 - stays) / counts)
    np.testing.assert_allclose(found.standard_errors["transition_matrix"].T, [binomial] * 2, 0.02)


@pytest.mark.parametrize("particles", [None, 500])
def test_several_series_share_their_parameters(particles):
    rng, truth = np.random.default_rng(0), LocalLevel(1500, 15000)
    times = [np.cumsum(rng.exponential(size=count)) for count in (40, 1, 70, 0, 25)]
    ys = [smc.simulate(truth, own, seed=k)[1][:, 0] for k, own in enumerate(times)]

    def exact(q, r):
        return sum(LocalLevel(q, r).exact(*pair) for pair in zip(ys, times, strict=True))

    found = smc.fit(LocalLevel(), ys, times, particles=particles, seed=1)
    _, best, errors = peak(exact, [1500, 15000])
    assert best - exact(found.model.q, found.model.r) < (0.25 if particles else 1e-4)
    assert found.log_likelihood == pytest.approx(best, abs=2 if particles else 1e-4)
    np.testing.assert_allclose(
        list(found.standard_errors.values()), errors, 0.3 if particles else 0.01
    )


@pytest.mark.parametrize(
    ("size", "ys", "lengths"),
    [
        (1, [1.0, None, 3.0], [3]),
        (1, [[1.0], [2.0], [3.0]], [3]),
        (1, [[1, 2, 3], [4, None]], [3, 2]),
        (1, {"a": np.ones(4), "b": np.ones((2, 1))}, [4, 2]),
        (2, [[1, 2], None, [3, 4]], [3]),
        (2, [[1, 2], [3, 4]], [2]),
        (2, [np.ones((3, 2)), [None, (1, 2)]], [3, 2]),
    ],
)
def test_one_series_is_told_from_several(size, ys, lengths):
    assert [*map(len, read_recordings(Linear(np.eye(size)), ys, None, None)[0])] == lengths


@pytest.mark.parametrize(
    ("ys", "times", "text"),
    [
        ([[0, 5.0], [1, 6.0], [2, 7.0]], None, "must be one number"),
        ([[1, 2], [3, 4]], [0, 1], "so times must hold those of each"),
        ({"a": [1, 2], "b": [3, 4]}, {"a": [0, 1], "b": [0]}, "series 'b': times has 1 entries"),
    ],
)
def test_mistakes_in_several_series_are_named(ys, times, text):
    with pytest.raises(ValueError, match=text):
        smc.fit(Level(), ys, times)


@smc.conditionally_linear
class Spiky:
    """An autoregression that is read with a noise of 1, or now and then with a wide one."""

    chance: float = 0.3
    wide: float = 3.0
    shock: float = 1.0

    def initial(self):
        return smc.Categorical((1 - self.chance, self.chance))

    def transition(self, u, step):
        return smc.Categorical((1 - self.chance, self.chance))

    def linear_initial(self, u, step):
        return smc.Normal(0.0, 1.0)

    def linear_transition(self, u, x, step):
        return smc.Normal(0.8 * x, self.shock)

    def observation(self, u, x, step):
        return smc.Normal(x, self.wide if u == 1 else 1.0)

    def exact(self, ys):
        grid = np.linspace(-12, 12, 97)
        belief, total = normal(grid, 1.0) / 4, 0.0
        move = normal(grid[:, None] - 0.8 * grid, self.shock) / 4
        gaps = ys - grid
        for fits in (1 - self.chance) * normal(gaps, 1.0) + self.chance * normal(gaps, self.wide):
            total += np.log(evidence := belief @ fits)
            belief = move @ (belief * fits / evidence)
        return total


def normal(gap, std):
    return np.exp(-0.5 * (gap / std) ** 2) / std / np.sqrt(2 * np.pi)


def test_a_conditionally_linear_model_is_fitted():
    ys = smc.simulate(Spiky(0.15, 12.0, 1.2), 150, seed=1)[1]
    found = smc.fit(Spiky(0.5, 100.0, 0.01), ys, particles=50, seed=1)
    _, best, errors = peak(lambda *p: Spiky(*p).exact(ys), [0.15, 12, 1.2])
    assert found.converged and best - found.model.exact(ys) < 0.1
    np.testing.assert_allclose(list(found.standard_errors.values()), errors, 0.2)


def test_a_conditionally_linear_model_has_the_posterior_of_quadrature():
    ys, grid = smc.simulate(Spiky(0.2, 8.0), 25, seed=1)[1], np.linspace(0.005, 0.995, 100)
    weights = np.exp([Spiky(chance, 8.0).exact(ys) for chance in grid])
    options = {"prior": {"chance": smc.Uniform(0, 1)}, "particles": 10, "chains": 2, "seed": 1}
    found = smc.posterior(Spiky(wide=8.0), ys, **options)
    error = found.draws["chance"].std() / np.sqrt(found.effective_size["chance"])
    assert abs(found.draws["chance"].mean() - np.average(grid, weights=weights)) < 5 * error < 0.03
