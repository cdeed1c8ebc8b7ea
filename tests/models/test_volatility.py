import numpy as np
import pytest
from scipy import stats

import streamsmc as smc
from streamsmc.models import Volatility
from tests.learning.cases import maximum
from tests.oracles import chain_posterior


def on_a_grid(ys, mean, persistence, shock):
    spread = shock / np.sqrt(1 - persistence**2)
    grid, width = np.linspace(mean - 6 * spread, mean + 6 * spread, 80, retstep=True)
    moves = width * stats.norm.pdf(grid, mean + persistence * (grid[:, None] - mean), shock)
    likelihoods = stats.norm.pdf(ys[:, None], 0, np.exp(grid / 2))
    first = width * stats.norm.pdf(grid, mean, spread)
    return chain_posterior(first, [moves] * len(ys), likelihoods)[2]


def test_it_fits_the_pounds_returns(data):
    path = data / "sensors" / "gbp_usd_1997_1999.txt"
    ys = np.diff(np.log(np.loadtxt(path, skiprows=2, usecols=3, comments="(C)")))
    found = smc.fit(Volatility(), ys, particles=400, seed=1).model
    best = maximum(lambda *p: on_a_grid(ys, *p), [np.log(ys.var()), 0.3, 0.6])
    assert best - on_a_grid(ys, found.mean, found.persistence, found.shock) < 0.25


def test_the_closed_form_is_the_regression():
    model = Volatility(-1, 0.9, 0.4)
    xs = smc.simulate(model, 300, seed=1)[0].ravel()
    found = model.maximize(np.mean(model.statistics(xs[:-1], xs[1:], 0.0, None), axis=1))
    slope, offset = np.polyfit(xs[:-1], xs[1:], 1)
    shock = np.std(xs[1:] - offset - slope * xs[:-1])
    assert list(found.values()) == pytest.approx([offset / (1 - slope), slope, shock])


@pytest.mark.parametrize("params", [{"persistence": 1}, {"shock": 0}])
def test_bad_parameters_are_named(params):
    with pytest.raises(ValueError, match=next(iter(params))):
        Volatility(**params)
