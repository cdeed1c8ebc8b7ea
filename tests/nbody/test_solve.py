from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp, softmax

from streamsmc.nbody import direct, gauss, solve, tree_sums
from streamsmc.nbody.kernels import GAUSSIAN, LAPLACE

KERNELS = [
    (GAUSSIAN,),
    (3.0,),
    (LAPLACE,),
    (GAUSSIAN, GAUSSIAN),
    (1.0, LAPLACE),
    (GAUSSIAN,) * 3,
    (GAUSSIAN, 500.0, LAPLACE, GAUSSIAN),
]


def log_kernels(tails, sources, targets):
    """[target, source], from SciPy's densities. Its Laplace density underflows."""
    total = 0.0
    for tail, gap in zip(tails, targets[:, :, None] - sources[:, None, :], strict=True):
        logpdf = stats.norm.logpdf if tail == GAUSSIAN else partial(stats.t.logpdf, df=tail)
        total += -np.abs(gap) if tail == LAPLACE else logpdf(gap) - logpdf(0)
    return total


def clouds(tails, sources, targets, spread=1.0, seed=0):
    """Uneven weights, some of them zero, and targets from the middle out to the far tails."""
    rng = np.random.default_rng(seed)
    x = spread * rng.normal(size=(len(tails), sources))
    y = spread * rng.normal(size=(len(tails), targets))
    y[:, : targets // 4] *= np.geomspace(1, 300, targets // 4)
    log_weights = 3 * rng.normal(size=sources) - 2 * (x[0] / spread - 1) ** 2 - 900
    log_weights[1::7] = -np.inf
    return np.array(tails), x, log_weights, y


def ways(tails):
    return ["auto", "direct", "dual-tree"] + ["fgt"] * solve.suits_fgt(np.array(tails))


@pytest.mark.parametrize("tails", KERNELS, ids=str)
@pytest.mark.parametrize("spread", [0.2, 3.0])
def test_every_sum_is_within_the_relative_tolerance(tails, spread):
    tails, x, log_weights, y = clouds(tails, 2000, 300, spread)
    exact = logsumexp(log_kernels(tails, x, y) + log_weights, axis=1)
    for way in ways(tails):
        for tolerance in (1e-2, 1e-6, 1e-12):
            found = solve.sums(tails, x, log_weights, y, way, tolerance)
            np.testing.assert_allclose(found, exact, rtol=1e-14, atol=tolerance, err_msg=way)


@pytest.mark.parametrize("tails", KERNELS, ids=str)
@pytest.mark.parametrize("roughness", [0.0, 1.0])
def test_maxima_are_exact(tails, roughness):
    tails, x, noise, y = clouds(tails, 1500, 500, 2.0)
    scores = np.where(np.isfinite(noise), roughness * np.nan_to_num(noise) - x[0] ** 2, -np.inf)
    terms = log_kernels(tails, x, y) + scores
    for way in ("direct", "dual-tree"):
        best, chosen = solve.maxima(tails, x, scores, y, way)
        np.testing.assert_allclose(best, terms.max(axis=1), rtol=1e-12, atol=1e-10)
        np.testing.assert_array_equal(chosen, terms.argmax(axis=1))


@pytest.mark.parametrize("tails", KERNELS, ids=str)
def test_shares_are_apportioned_within_the_tolerance(tails):
    tails, x, log_weights, y = clouds(tails, 1000, 500)
    shares = np.random.default_rng(1).dirichlet(np.ones(500))
    exact = shares @ softmax(log_kernels(tails, x, y) + log_weights, axis=1)
    for way in ways(tails):
        found = solve.apportion(tails, x, log_weights, y, shares, way, 1e-6)
        assert np.abs(found - exact).sum() < 1e-6, way


@settings(max_examples=60)
@given(
    st.sampled_from(KERNELS),
    st.integers(1, 400),
    st.integers(1, 200),
    st.sampled_from([1e-9, 0.3, 5.0, 1e4]),
    st.booleans(),
    st.integers(0, 99),
)
def test_any_sizes_and_ties(tails, sources, targets, spread, ties, seed):
    tails, x, log_weights, y = clouds(tails, sources, targets, spread, seed)
    if ties:
        x, y = np.round(x), np.round(y)
    terms = log_kernels(tails, x, y) + log_weights
    for way in ways(tails):
        found = solve.sums(tails, x, log_weights, y, way)
        np.testing.assert_allclose(found, logsumexp(terms, axis=1), rtol=1e-13, atol=1e-6)
    best, chosen = solve.maxima(tails, x, log_weights, y, "dual-tree")
    np.testing.assert_allclose(best, terms.max(axis=1), rtol=1e-12)
    np.testing.assert_allclose(best, terms[np.arange(targets), chosen], rtol=1e-12)


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_the_grid_itself_settles_all_but_the_far_targets(axes):
    _, x, log_weights, y = clouds((GAUSSIAN,) * axes, 2000, 400)
    floors = np.full(400, -np.inf)
    _, unsure = gauss.sums(gauss.plan(x, y, 1e-6), x, log_weights, y, 1e-6, floors)
    assert not unsure[np.linalg.norm(y, axis=0) < 3].any()
    assert unsure[np.linalg.norm(y, axis=0) > 15].all()


@pytest.mark.parametrize("tail", [GAUSSIAN, 3.0, LAPLACE])
def test_the_tree_does_approximate(tail):
    tails, x, log_weights, y = clouds((tail,), 4000, 400)
    exact = direct.sums(tails, x, log_weights, y, np.empty(0), np.empty(0))
    rough = tree_sums.sums(tails, x, log_weights, y, 0.1, np.full(400, -np.inf))
    assert 1e-9 < np.abs(rough - exact).max() < 0.1


def test_no_weight_at_all():
    tails, x, _, y = clouds((GAUSSIAN,), 100, 100)
    nothing = np.full(100, -np.inf)
    for way in ways(tails):
        assert (solve.sums(tails, x, nothing, y, way) == -np.inf).all()
    best, chosen = solve.maxima(tails, x, nothing, y, "dual-tree")
    assert (best == -np.inf).all() and (chosen == 0).all()


def test_the_gauss_transform_refuses_other_kernels():
    with pytest.raises(ValueError, match="summation is 'fgt'"):
        solve.sums(*clouds((3.0,), 10, 10), "fgt")
