"""Readings that see four knots, against sums over the knots' times."""

import numpy as np
import pytest

import streamsmc as smc
from tests.engines.neighbourhood.toys import CHANCES, Blend, Flowing
from tests.engines.variable_rate.test_exact import figures, gaussian_posterior, mix
from tests.oracles import assert_unbiased

TIMES = np.array([0.0, 1.0, 1.5, 3.0, 4.0, 4.0, 9.0, 10.0, 10.5, 11.0])
YS = np.array([0.3, -0.2, 1.2, 1.7, np.nan, 1.5, 0.2, -1.1, -0.4, -1.6])
KNOTS = 16


def every_chain(ahead, end):
    """Knots' times [chain, knot], whose last is repeated to fill a row, and their probabilities."""
    found, waiting = [], [([0, 2], 0.5), ([0, 3], 0.5)]
    while waiting:
        at, prior = waiting.pop()
        if len(at) < ahead or at[-ahead] <= end:
            waiting += [([*at, at[-1] + gap], prior * CHANCES[gap]) for gap in (1, 2, 3)]
        else:
            found.append((at + at[-1:] * (KNOTS - len(at)), prior))
    return map(np.array, zip(*found, strict=True))


def many_chains(count=30_000):
    rng = np.random.default_rng(0)
    gaps = np.c_[np.zeros(count), rng.gamma(2, 0.7, count), rng.gamma(3, 1, (count, KNOTS - 2))]
    return gaps.cumsum(axis=1), np.full(count, 1 / count)


def exactly(model, count):
    """Given the knots' times, the curve is Gaussian."""
    times, (behind, ahead) = TIMES[:count], map(int, model.neighbours)
    at, priors = many_chains() if isinstance(model, Flowing) else every_chain(ahead, times[-1])
    passed, order = (at[:, None] <= times[:, None]).sum(axis=2), np.arange(KNOTS)
    places = order - passed[..., None]
    weights = ((-behind <= places) & (places < ahead)) * 1.0
    weights[..., 0] += (behind - passed).clip(0)  # the first knot stands in for those before it
    weights /= 1 + np.abs(at[:, None] - times[:, None])
    stds = np.c_[np.ones(len(at)), 0.6 * np.sqrt(np.diff(at))]
    curve = weights / weights.sum(axis=2, keepdims=True) @ np.tril(0.7 ** (order[:, None] - order))
    curve *= stds[:, None]
    evidence, *moments = gaussian_posterior(curve @ curve.swapaxes(1, 2), YS[:count], 0.6)
    return mix(priors * evidence, *moments, np.diff(passed, prepend=1) > 0)


@pytest.mark.parametrize("model", [Blend((3, 1)), Flowing((2, 2))], ids=repr)
def test_filter_smoother_and_likelihood_are_exact(model):
    """It moves the particles so often that any fault in the moves would set their law."""
    (fit, smoothed), early, runs = exactly(model, len(YS)), exactly(model, 4)[1], []
    for seed in range(12):
        options = {"particles": 500, "moves": 20, "resample_below": 1.0, "seed": seed}
        smoother = smc.Smoother(model, lag=len(YS), **options)
        filtered = figures(smoother.advance(YS, TIMES)[0])[:, 3]
        runs.append((figures(smoother.flush()), filtered, np.exp(smoother.log_likelihood - fit)))
    for found, exact in zip(zip(*runs, strict=True), (smoothed, early[:, 3], 1.0), strict=True):
        assert_unbiased(found, exact, slack=0.006, ceiling=0.08)


def test_the_band_stays_open_though_the_particles_soon_share_one_past():
    """With so few of them it covers about 81%."""
    model, times = Flowing(noise=0.15), np.arange(1000) / 3
    states, ys = smc.simulate(model, times, seed=1)
    found = smc.smooth(model, ys, times, particles=100, seed=1)
    assert 0.75 < np.mean((found.lower <= states) & (states <= found.upper), axis=0)[0] < 0.9


def test_knots_too_far_apart_to_move_are_not_reliable():
    times = np.arange(1100) / 1000
    ys = smc.simulate(Flowing(noise=20), times, seed=1)[1]
    with pytest.warns(smc.AccuracyWarning):
        found = smc.Smoother(Flowing(noise=20), lag=0, particles=100, seed=1).extend(ys, times)
    assert found.reliable[:1024].all() and not found.reliable[1024:].any()


def test_after_a_long_outage_it_starts_again():
    times = np.append(np.arange(5), 1e9 + np.arange(5))
    found = smc.smooth(Flowing(), YS, times, particles=50, seed=1)
    assert np.isfinite(found.mean).all() and found.collapses == 1


def test_check_estimator():
    smc.check_estimator(Flowing(), YS, TIMES, moves=2)


def test_mistakes_are_named():
    with pytest.raises(smc.ModelError, match=r"Blend.neighbours is \(2.0, 0.0\)"):
        smc.Smoother(Blend((2, 0)), lag=1)
    with pytest.raises(ValueError, match="paths is 2; a variable-rate model with neighbours"):
        smc.Smoother(Blend(), lag=1, paths=2)
