"""The filter and the smoother against answers found by listing every possibility."""

from functools import cache, partial
from itertools import pairwise, product

import numpy as np
import pytest
from scipy import stats

import streamsmc as smc
from tests.engines.variable_rate.toys import Ramps, Shifts, Ticks, TiedShifts
from tests.oracles import assert_unbiased

TIMES = np.array([0.0, 1.0, 1.5, 3.0, 4.0, 4.0, 6.0, 7.0])
YS = np.array([0.3, -0.2, 1.2, 1.7, np.nan, 1.5, 0.2, -0.1])
assert_agrees = partial(assert_unbiased, slack=0.004, ceiling=0.03)


def gaussian_posterior(covariance, ys, noise):
    """The evidence, and the mean and variance of a Gaussian vector that is read with noise."""
    seen = ~np.isnan(ys)
    total = covariance[..., seen, :][..., seen] + noise**2 * np.eye(seen.sum())
    inverse, cross = np.linalg.inv(total), covariance[..., seen]
    misfit = ys[seen] @ inverse @ ys[seen]
    evidence = np.exp(-misfit / 2) / np.sqrt(np.linalg.det(2 * np.pi * total))
    variance = np.diagonal(covariance - cross @ inverse @ cross.swapaxes(-1, -2), 0, -1, -2)
    return evidence, cross @ inverse @ ys[seen], variance


def mix(weights, means, variances, knots):
    weights, means = np.array(weights), np.array(means)
    shares = weights / weights.sum()
    mean = shares @ means
    std = np.sqrt(shares @ (variances + means**2) - mean**2)
    return np.log(weights.sum()), np.array([mean, std, shares @ np.array(knots)])


def exact_shifts(times, ys):
    """Over every choice of the intervals that hold a knot."""
    model, cases = Shifts(), []
    chances = -np.expm1(-np.diff(times) / model.spacing)
    for changes in product([0, 1], repeat=len(chances)):
        piece = np.cumsum([0, *changes])
        evidence, *moments = gaussian_posterior(4.0 * (piece[:, None] == piece), ys, 0.6)
        cases.append((np.where(changes, chances, 1 - chances).prod() * evidence, *moments))
        cases[-1] += ((0, *changes),)
    return mix(*zip(*cases, strict=True))


def exact_ticks(times, ys):
    """Over every chain of whole-number gaps and of values 0 or 1."""
    model, cases = Ticks(), []
    waiting = [([0], [0], 0.5), ([0], [1], 0.5)]
    while waiting:
        at, values, prior = waiting.pop()
        if at[-1] > times[-1]:
            curve = np.interp(times, at, values)
            likelihood = np.nanprod(stats.norm.pdf(ys, 2 * curve, 0.8))
            passed = np.searchsorted(at, times, "right")
            cases.append((prior * likelihood, curve, 0 * curve, np.diff(passed, prepend=1) > 0))
            continue
        for gap, value in product([1, 2, 3], [0, 1]):
            knot = smc.Knot(at[-1], values[-1])
            up = model.transition(knot, gap).probability
            chance = model.gap(knot).probabilities[gap] * (up if value else 1 - up)
            waiting.append(([*at, at[-1] + gap], [*values, value], prior * chance))
    return mix(*zip(*cases, strict=True))


def sampled_ramps(times, ys, count=40_000):
    """The values are integrated exactly; the knot times by many draws from their prior."""
    gaps = np.random.default_rng(0).gamma(3.0, 1.0, (count, 12))
    at = np.hstack([np.zeros((count, 1)), gaps.cumsum(axis=1)])
    # A reading's share of each gap's step in value; the first value is there for all.
    shares = np.clip((times[:, None] - at[:, None, :-1]) / gaps[:, None], 0, 1)
    covariance = 1.0 + (shares * gaps[:, None]) @ shares.swapaxes(1, 2)
    evidence, *moments = gaussian_posterior(covariance, ys, 0.6)
    passed = (at[:, None] <= times[:, None]).sum(axis=2)
    return mix(evidence / count, *moments, np.diff(passed, prepend=1) > 0)


def figures(estimates):
    return np.array([estimates.mean[:, 0], estimates.std[:, 0], estimates.mean[:, -2]])


CASES = {
    "shifts": (Shifts(), exact_shifts),
    "ticks": (Ticks(), exact_ticks),
    "ramps": (Ramps(), sampled_ramps),
}
OPTIONS = {
    "genealogy": {"method": "genealogy", "particles": 4000},
    "splices": {"resample_below": 1.0, "particles": 4000},
    "moves": {"resample_below": 1.0, "moves": 6, "particles": 2000},
}


@cache
def solve(oracle, count):
    return oracle(TIMES[:count], YS[:count])


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
@pytest.mark.parametrize(("model", "oracle"), CASES.values(), ids=CASES)
def test_filter_smoother_and_likelihood_are_exact(model, oracle, options):
    log_likelihood, smoothed = solve(oracle, len(YS))
    _, early = solve(oracle, 4)
    runs = []
    for seed in range(12):
        smoother = smc.Smoother(model, lag=len(YS), seed=seed, **options)
        filtered, _ = smoother.advance(YS, TIMES)
        runs.append((figures(filtered)[:, 3], figures(smoother.flush()), smoother.log_likelihood))
    for found, expected in zip(
        zip(*runs, strict=True), (early[:, 3], smoothed, log_likelihood), strict=True
    ):
        assert_agrees(found, expected)


def test_fitted_proposals_keep_the_posterior():
    options = {"resample_below": 1.0, "moves": 40, "particles": 300}
    runs = [smc.smooth(TiedShifts(), YS, TIMES, seed=seed, **options) for seed in range(12)]
    assert_agrees([figures(run) for run in runs], solve(exact_shifts, len(YS))[1])


@pytest.mark.parametrize(("lag", "block"), [(2, 1), (1, 3)])
def test_fixed_lag_and_block_estimates_are_exact(lag, block):
    edges = range(0, len(YS) - lag + 1, block)
    parts = [exact_shifts(TIMES[: b + lag], YS[: b + lag])[1][:, a:b] for a, b in pairwise(edges)]
    options = {"lag": lag, "block": block, "particles": 1500, "moves": 2}
    runs = [smc.Smoother(Shifts(), seed=s, **options).extend(YS, TIMES) for s in range(12)]
    assert_agrees([figures(run) for run in runs], np.hstack(parts))


def test_paths_drawn_a_block_at_a_time_have_the_exact_marginals():
    # Missing readings follow, so that every block has seen all the real ones.
    ys, times, runs = np.append(YS, [np.nan] * 6), np.append(TIMES, [7.0] * 6), []
    for seed in range(12):
        smoother = smc.Smoother(Shifts(), lag=6, block=2, particles=3000, paths=200, seed=seed)
        paths = smoother.extend(ys, times).paths
        runs.append([paths[..., 0].mean(1), paths[..., 0].std(1), paths[..., 1].mean(1)])
    assert_agrees(runs, exact_shifts(TIMES, YS)[1], slack=0.01)


def test_splices_restore_the_diversity_that_the_genealogy_has_lost():
    _, ys = smc.simulate(Shifts(), 300, seed=1)
    options = {"particles": 200, "seed": 1}
    truth = smc.smooth(Shifts(), ys[:40], particles=20_000, seed=1).std[:20, 0].mean()
    spliced = smc.smooth(Shifts(), ys, **options).std[:20, 0].mean()
    traced = smc.smooth(Shifts(), ys, method="genealogy", **options).std[:20, 0].mean()
    assert traced < 0.4 * truth
    assert spliced == pytest.approx(truth, rel=0.15)
