"""`fit` and `posterior` for models with no transition density."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import streamsmc as smc
from streamsmc.learning.iterated import IteratedFiltering
from streamsmc.learning.series import series_for
from streamsmc.learning.space import Space
from tests.learning.cases import kalman, maximum, steps_of
from tests.oracles import chain_posterior


@smc.model
class Simulated:
    offset: float = 0.0
    phi: float = 0.3
    sigma: float = 1.0

    def initial(self):
        return smc.Normal(5.0, 2.0)

    def transition(self, x, step, rng):
        return self.offset + self.phi * x + self.sigma * rng.normal()

    def observation(self, x, step):
        return smc.Normal(x, 1.0)

    def exact(self, ys):
        return kalman(ys, 5.0, 4.0, self.phi, self.offset, np.full(len(ys), self.sigma**2), 1.0)


YS = smc.simulate(Simulated(1.5, 0.7, 1.2), 80, seed=1)[1]
YS[::11] = np.nan
BEST = maximum(lambda *p: Simulated(*p).exact(YS), [1.5, 0.7, 1.2])


def test_iterated_filtering_alone_climbs_a_ridge():
    space = Space(Simulated(4.5, 0.05, 2.0))
    series = series_for(space, [steps_of(YS)], 300, 1, smooths=False)
    update, points = IteratedFiltering(series, space.start, 300, 1), [space.start]
    for _ in range(40):
        points.append(update(points[-1])[1])
    assert BEST - space.origin.exact(YS) > 5
    assert BEST - space.model(np.mean(points[20:], axis=0)).exact(YS) < 0.3


def test_a_simulator_is_fitted_from_a_poor_start():
    found = smc.fit(Simulated(-3, 0.1, 40), YS, particles=400, seed=1)
    assert found.converged and found.model.sigma > 0
    assert BEST - found.model.exact(YS) < 0.3


@smc.model
class Queue:
    stay: float = 0.5
    arrivals: float = 2.0

    def initial(self, rng):
        return rng.poisson(4.0)

    def transition(self, size, step, rng):
        return smc.Binomial(size, self.stay).draw(rng) + rng.poisson(self.arrivals)

    def observation(self, size, step):
        return smc.Poisson(size + 0.5)

    def exact(self, ys):
        sizes = np.arange(40)
        left = stats.binom.pmf(sizes, sizes[:, None], self.stay)
        move = left @ stats.poisson.pmf(sizes - sizes[:, None], self.arrivals)
        fits = stats.poisson.pmf(ys, sizes + 0.5)
        return chain_posterior(stats.poisson.pmf(sizes, 4.0), [move] * len(ys), fits)[2]


def test_domains_come_from_the_laws_that_a_simulator_draws_from():
    space = Space(Queue())
    low, high = space.values(np.array([[-15.0, -15.0], [15.0, 15.0]]))
    assert np.all(low > 0) and high[0] < 1 < high[1]


def test_the_posterior_agrees_with_quadrature():
    ys, grid = smc.simulate(Queue(0.7), 12, seed=1)[1], np.linspace(0.01, 0.99, 50)
    weights = np.exp([Queue(stay).exact(ys) for stay in grid])
    options = {"particles": 100, "chains": 2, "draws": 600, "warmup": 200, "seed": 1}
    found = smc.posterior(Queue(), ys, prior={"stay": smc.Uniform(0, 1)}, **options)
    draws, mean = found.draws["stay"], np.average(grid, weights=weights)
    assert abs(draws.mean() - mean) < 5 * draws.std() / found.effective_size["stay"] ** 0.5 < 0.05
    assert draws.var() == pytest.approx(np.average((grid - mean) ** 2, weights=weights), rel=0.3)


def test_online_learning_is_refused_at_once():
    with pytest.raises(smc.ModelError, match="learn needs densities"):
        smc.Smoother(Simulated(), lag=0, learn="liu-west")


def flu_log_likelihood(counts, contacts, recovery, particles=5000):
    """A bootstrap filter that shares no code with ours."""
    rng, total = np.random.default_rng(0), 0.0
    susceptible, ill = np.full(particles, 762), np.full(particles, 1)
    for day, count in enumerate(counts):
        for _ in range(6 if day else 0):
            caught = rng.binomial(susceptible, -np.expm1(-contacts * ill / 763 / 6))
            ill = ill + caught - rng.binomial(ill, -np.expm1(-recovery / 6))
            susceptible = susceptible - caught
        weights = stats.nbinom.pmf(count, 10, 10 / (10.1 + ill))
        kept = rng.choice(particles, particles, p=weights / weights.sum())
        susceptible, ill, total = susceptible[kept], ill[kept], total + np.log(weights.mean())
    return total


def test_the_flu_example_finds_the_peak_and_possible_outbreaks():
    names = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "flu.py"))
    fitted, errors = names["fitted"], np.diag([*names["fitted"].standard_errors.values()])
    best = np.array([fitted.model.contacts, fitted.model.recovery])
    points = best, *(best + 2 * errors), *(best - 2 * errors)
    top, *around = (flu_log_likelihood(names["IN_BED"], *point) for point in points)
    assert fitted.converged and fitted.log_likelihood == pytest.approx(top, abs=1)
    assert top - 5 < min(around) and max(around) < top - 0.7  # a parabola would lose 2
    assert names["low"] < best[0] / best[1] < names["high"]
    susceptible, ill = np.moveaxis(paths := names["found"].paths, 2, 0)
    assert np.all(paths % 1 == 0) and ill.min() >= 0
    assert np.diff([susceptible, susceptible + ill], axis=1).max() <= 0
