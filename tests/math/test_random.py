import numba
import numpy as np
from scipy import stats

from streamsmc.math.random import derive, fill_normal, generator

COUNT = 400_000


@numba.njit
def draws(key):
    out = np.empty((5, COUNT))
    for i in range(COUNT):
        rng = generator(key, i)
        out[:, i] = rng.normal(), rng.uniform(), rng.normal(), rng.normal(), float(rng.below(7))
    return out


def test_each_draw_has_its_law():
    found = draws(derive(1, 0, 0))
    for row, law in enumerate(["norm", "uniform", "norm", "norm"]):
        assert stats.kstest(found[row], law).pvalue > 1e-4
    assert stats.chisquare(np.bincount(found[4].astype(int), minlength=7)).pvalue > 1e-4


def test_draws_are_unrelated_across_particles_steps_purposes_and_seeds():
    keys = [derive(*parts) for parts in [(1, 0, 0), (1, 1, 0), (1, 0, 1), (2, 0, 0), (0, 1, 0)]]
    rows = np.vstack([draws(key) for key in keys])
    rows = np.vstack([rows, np.roll(rows[:5], 1, axis=1)])
    for power in (1, 2):
        correlations = np.corrcoef(rows**power) - np.eye(len(rows))
        assert np.abs(correlations).max() < 5 / np.sqrt(COUNT)


def test_normal_tails_have_their_mass():
    values = np.empty(10_000_000)
    fill_normal(derive(3, 0, 0), values)
    expected = 2 * stats.norm.sf(4) * len(values)
    assert abs(np.sum(np.abs(values) > 4) - expected) < 5 * np.sqrt(expected)
