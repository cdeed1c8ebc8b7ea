"""The checks that every estimator must pass.

Subclass `EstimatorChecks` as `TestSomething`, and give it `model`, `options` and, if the model
cannot be simulated at uneven times, `series`.
"""

import gc
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import ClassVar

import numpy as np
import pytest

import streamsmc as smc

FIELDS = ("index", "time", "mean", "std", "lower", "upper", "paths")


def assert_same(found, expected):
    for name in FIELDS:
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), name)


def run(smoother, ys, times, cuts=()):
    edges = pairwise([0, *cuts, len(ys)])
    parts = [smoother.extend(ys[a:b], times[a:b]) for a, b in edges]
    return smc.Estimates.concatenate([*parts, smoother.flush()])


def memory_held():
    gc.collect()
    # Python's bounded cache of attribute names fills slowly, and would look like a leak.
    (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
    return tracemalloc.get_traced_memory()[0]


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

    def test_each_reading_gets_one_finite_estimate(self):
        ys, times = self.series(self.length)
        found = run(self.make(), ys, times)
        np.testing.assert_array_equal(found.index, np.arange(len(ys)))
        np.testing.assert_array_equal(found.time, times)
        for values in (found.mean, found.std, found.lower, found.upper):
            assert values.shape == (len(ys), len(found.names))
            assert np.isfinite(values).all()

    def test_same_numbers_however_the_stream_is_cut(self):
        ys, times = self.series(self.length)
        whole, cut, single = self.make(), self.make(), self.make()
        expected = run(whole, ys, times)
        cuts = np.sort(np.random.default_rng(1).integers(0, len(ys), 9))
        assert_same(run(cut, ys, times, [0, *cuts]), expected)
        pushed = [single.push(y, time) for y, time in zip(ys, times, strict=True)]
        assert_same(smc.Estimates.concatenate([*pushed, single.flush()]), expected)
        assert whole.log_likelihood == cut.log_likelihood == single.log_likelihood

    def test_looking_changes_nothing(self):
        ys, times = self.series(self.length)
        smoother, parts = self.make(), []
        for start in range(0, len(ys), 7):
            filtered, final = smoother.advance(ys[start : start + 7], times[start : start + 7])
            parts.append(final)
            assert smoother.filtered.index[0] == filtered.index[-1] == smoother.count - 1
            assert len(smoother.pending) == smoother.count - sum(map(len, parts))
            assert np.isfinite(smoother.predict(2).mean).all()
        found = smc.Estimates.concatenate([*parts, smoother.flush()])
        assert_same(found, run(self.make(), ys, times))

    @pytest.mark.parametrize("share", [0, 0.05, 0.6])
    def test_restore_goes_on_exactly(self, share):
        ys, times = self.series(self.length)
        at = int(share * len(ys))
        original, copy = self.make(), self.make(seed=2)
        original.extend(ys[:at], times[:at])
        copy.extend(ys[:4], times[:4])
        copy.restore(original.snapshot())
        assert_same(run(copy, ys[at:], times[at:]), run(original, ys[at:], times[at:]))
        assert copy.log_likelihood == original.log_likelihood
        assert copy.model == original.model

    def test_the_stream_goes_on_after_a_flush(self):
        ys, times = self.series(self.length)
        smoother, half = self.make(), len(ys) // 2
        parts = [run(smoother, ys[:half], times[:half]), run(smoother, ys[half:], times[half:])]
        found = smc.Estimates.concatenate([*parts, smoother.flush()])
        np.testing.assert_array_equal(found.index, np.arange(len(ys)))
        assert np.isfinite(found.mean).all()

    def test_inputs_and_earlier_results_are_left_untouched(self):
        ys, times = self.series(self.length)
        ys.flags.writeable = times.flags.writeable = False
        smoother, half = self.make(), len(ys) // 2
        early = smoother.extend(ys[:half], times[:half])
        kept = early[np.arange(len(early))]
        run(smoother, ys[half:], times[half:])
        assert_same(early, kept)

    def test_threads_do_not_change_the_numbers(self):
        ys, times = self.series(self.length)
        expected = run(self.make(), ys, times)
        with ThreadPoolExecutor(3) as pool:
            for found in pool.map(lambda _: run(self.make(), ys, times), range(3)):
                assert_same(found, expected)

    def test_memory_is_flat(self):
        ys, times = self.series(8 * self.length)
        smoother, sizes, held = self.make(), [], []
        smoother.extend(ys[: self.length], times[: self.length])
        tracemalloc.start()
        try:
            for part in (slice(self.length, 2 * self.length), slice(2 * self.length, None)):
                smoother.extend(ys[part], times[part])
                sizes.append(len(smoother.snapshot()))
                held.append(memory_held())
        finally:
            tracemalloc.stop()
        assert sizes[1] <= sizes[0] + 16
        assert held[1] - held[0] < 10_000
