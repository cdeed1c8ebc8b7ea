import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsmc.core.engine import RESAMPLING
from streamsmc.core.summaries import summarize
from streamsmc.math.random import derive
from streamsmc.smc.resampling import address_of, resample
from tests.oracles import assert_unbiased

WEIGHTS = st.lists(st.sampled_from([0.0, 1e-200, 1.0]) | st.floats(1e-3, 1), min_size=1).filter(sum)


def offspring(scheme, weights, count, seed):
    ancestors = np.empty(count, np.uint32)
    resample(address_of(scheme), weights, 1.0, derive(seed, 0, 0), ancestors)
    return np.bincount(ancestors, minlength=len(weights))


@pytest.mark.parametrize("scheme", RESAMPLING)
def test_offspring_are_proportional_to_weight(scheme):
    weights = np.array([0.0, 0.31, 0.02, 0.0, 0.45, 0.07, 0.15, 0.0])
    assert_unbiased(
        [offspring(scheme, weights, 8, seed) for seed in range(5000)], 8 * weights, ceiling=0.04
    )


@pytest.mark.parametrize("scheme", RESAMPLING)
@given(WEIGHTS, st.integers(1, 200), st.integers(0, 1000))
def test_counts_keep_each_schemes_bounds(scheme, weights, count, seed):
    weights = np.array(weights) / sum(weights)
    counts = offspring(scheme, weights, count, seed)
    assert len(counts) == len(weights)
    assert not counts[weights == 0].any()
    below, above = {"systematic": (1, 1), "stratified": (2, 2), "residual": (1, count)}.get(
        scheme, (count, count)
    )
    assert np.all((-below <= counts - count * weights) & (counts - count * weights <= above))


@given(st.integers(1, 600), st.integers(0, 1000), st.sampled_from([0.0012, 0.0512, 0.4012]))
def test_summaries_match_sorting(count, seed, tail):
    rng = np.random.default_rng(seed)
    states = np.array(
        [1e9 + rng.normal(size=count), rng.standard_cauchy(count) ** 3, rng.integers(0, 3, count)]
    )
    weights = rng.exponential(size=count) ** 4 * (rng.random(count) < 0.8)
    weights[0] += 1e-3
    weights /= weights.sum()
    found = np.empty((4, 3))
    summarize(np.where(weights > 0, states, np.nan), weights, tail, found)
    np.testing.assert_allclose(found[0], states @ weights, rtol=1e-9)
    spread = np.sqrt((states - found[0][:, None]) ** 2 @ weights)
    np.testing.assert_allclose(found[1], spread, rtol=1e-9)
    exact = np.quantile(states, [tail, 1 - tail], axis=1, weights=weights, method="inverted_cdf")
    np.testing.assert_array_equal(found[2:], exact)
