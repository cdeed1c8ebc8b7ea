"""Many windows in one call of a kernel must give what each would give alone."""

from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import streamsmc as smc
from streamsmc.core.batch import Member, advance_all
from streamsmc.core.engine import MEAN, Options
from streamsmc.core.sliding import bind
from streamsmc.core.window import Window
from streamsmc.math.compiling import kernel

FIELDS = ("index", "time", "mean", "std", "lower", "upper", "alarms")
MODEL = smc.models.Level(drift=0.3, noise=2.0, initial_std=1.0)  # No step will need tempering.
RAISES, NEEDS_PYTHON = -1.0, -2.0


def same(found, parts):
    for name in FIELDS:
        assert_array_equal(getattr(found, name), getattr(smc.Estimates.concatenate(parts), name))


@pytest.mark.filterwarnings("ignore::streamsmc.AccuracyWarning")
@pytest.mark.parametrize(
    "options", [{"lag": 3}, {"lag": 0}, {"lag": timedelta(seconds=2.5), "block": 2}], ids=str
)
@settings(max_examples=10)
@given(st.lists(st.lists(st.integers(1, 6), min_size=3, max_size=3), min_size=1, max_size=4))
def test_a_batch_gives_the_same_bits_and_leaves_the_same_state(options, rounds):
    rng, options = np.random.default_rng(0), options | {"method": "backward", "particles": 32}
    alone, together = (
        [smc.Smoother(MODEL, seed=seed, **options) for seed in range(3)] for _ in "ab"
    )
    members = [Member(smoother._window) for smoother in together]
    for counts in rounds:
        times = [
            (s.time or 0) + rng.choice([0, 1.0], n).cumsum()
            for s, n in zip(alone, counts, strict=True)
        ]
        values = [rng.choice([0.3, -1.0, np.nan, np.inf], (count, 1)) for count in counts]
        wanted = [s.advance(v, t) for s, v, t in zip(alone, values, times, strict=True)]
        assert all(member.is_ready() for member in members)
        found = advance_all(members, counts, np.hstack(times), np.vstack(values), None, True)
        same(found.filtered, [filtered for filtered, _ in wanted])
        same(found.final, [final for _, final in wanted])
        assert (found.taken, found.made) == (counts, [len(final) for _, final in wanted])
    assert [s.snapshot() for s in together] == [s.snapshot() for s in alone]


@kernel
def _add_up(total, steps, summaries):
    for row in range(len(steps)):
        if steps[row, -1] == RAISES:
            raise ZeroDivisionError("a mistake in the model")
        if steps[row, -1] == NEEDS_PYTHON:
            return len(steps) - row
        total[0] += steps[row, -1]
        summaries[row, MEAN, 0] = total[0]
    return 0


@kernel
def _total(total, first, count, summaries):
    for row in range(len(summaries)):
        summaries[row, MEAN, 0] = total[0]


class Adder:
    """An engine whose every estimate is the sum of the readings so far."""

    names, input_names, observation_size = ("sum",), (), 1

    def __init__(self):
        total = np.zeros(1)
        bound = bind((_add_up, total), (_total, total))
        self.kernels = lambda emitted, count: bound


def test_a_window_that_raises_or_stops_short_does_not_disturb_the_others():
    members = [Member(Window(Adder(), Options(lag=1, particles=1))) for _ in range(4)]
    assert all(member.is_ready() for member in members)
    values = np.array([[1, 2, 3], [5, 5, RAISES], [7, NEEDS_PYTHON, 9], [10, 20, 30]])
    found = advance_all(
        members, [3] * 4, np.tile([0.0, 1, 2], 4), values.reshape(-1, 1), None, True
    )
    assert (found.taken, found.made) == ([3, 0, 1, 3], [2, 0, 0, 2])
    assert [(at, type(error)) for at, error in found.errors.items()] == [(1, ZeroDivisionError)]
    assert found.filtered.mean[:, 0].tolist() == [1, 3, 6, 7, 10, 30, 60]
    assert found.filtered.index.tolist() == [0, 1, 2, 0, 0, 1, 2]
    assert (found.final.mean[:, 0].tolist(), found.final.time.tolist()) == (
        [3, 6, 30, 60],
        [0, 1] * 2,
    )
