"""Feeding a `Smoother` a whole series, and comparing what comes out."""

from dataclasses import fields
from itertools import pairwise

import numpy as np

import streamsmc as smc


def run(smoother, ys, times, cuts=()):
    edges = pairwise([0, *cuts, len(ys)])
    parts = [smoother.extend(ys[a:b], times[a:b]) for a, b in edges]
    return smc.Estimates.concatenate([*parts, smoother.flush()])


def assert_same(found, expected):
    for field in fields(expected):
        ours, theirs = getattr(found, field.name), getattr(expected, field.name)
        np.testing.assert_array_equal(ours, theirs, field.name)


def simulated(model, count):
    """Readings, of which some are missing, and their uneven times."""
    times = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, count))
    _, ys = smc.simulate(model, times, seed=0)
    ys[7::13] = np.nan
    return ys, times
