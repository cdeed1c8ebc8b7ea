"""`EstimatorChecks` runs `smc.check_estimator`. New tests should call that themselves."""

from itertools import pairwise
from typing import ClassVar

import numpy as np

import streamsmc as smc

FIELDS = ("index", "time", "mean", "std", "lower", "upper", "paths")


def assert_same(found, expected):
    for name in FIELDS:
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), name)


def run(smoother, ys, times, cuts=()):
    edges = pairwise([0, *cuts, len(ys)])
    parts = [smoother.extend(ys[a:b], times[a:b]) for a, b in edges]
    return smc.Estimates.concatenate([*parts, smoother.flush()])


class EstimatorChecks:
    model: ClassVar
    options: ClassVar = {}
    length = 60

    def series(self, count):
        """Readings and their times, with gaps and missing values."""
        times = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, count))
        _, ys = smc.simulate(self.model, times, seed=0)
        ys[7::13] = np.nan
        return ys, times

    def make(self, **changes):
        defaults = {"lag": 5, "block": 3, "particles": 64, "seed": 1}
        return smc.Smoother(self.model, **defaults | self.options | changes)

    def test_check_estimator(self):
        smc.check_estimator(self.make, *self.series(self.length))
