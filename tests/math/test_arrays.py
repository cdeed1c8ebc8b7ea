import re

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba.core.caching import NullCache

from streamsmc.core import summaries
from streamsmc.math import arrays, reductions
from streamsmc.math.compiling import kernel
from streamsmc.smc import backward, resampling

FLOATS, INDICES = np.zeros(4), np.zeros(4, np.uint32)


@given(st.integers(0, 300), st.sampled_from([2, 256]), st.integers(0, 255))
def test_find_all(count, kinds, wanted):
    values = (255 - np.random.default_rng(count).integers(0, kinds, count)).astype(np.uint8)
    for value in (wanted, 255):
        places = np.empty(count, np.uint32)
        found = places[: arrays.find_all(values, value, places)]
        np.testing.assert_array_equal(found, np.flatnonzero(values == value))


def test_rotate_rolls_each_row():
    flat = np.append(np.arange(12.0), [0, 0])
    flat = arrays.rotate(arrays.rotate(flat, 3, 4), 3, 4)
    np.testing.assert_array_equal(flat.reshape(3, 4), np.roll(np.arange(12).reshape(3, 4), -2, 1))


def test_weights_are_right_to_float32_and_zero_where_undefined():
    gaps = np.append(-np.geomspace(1e-9, 86, 5000), [0, -90, -1e300, -np.inf, np.nan])
    weights = np.empty(len(gaps), np.float32)
    reductions.exponentiate(gaps + 3, 3.0, weights)
    errors = np.abs(weights[:-4] / np.exp(gaps[:-4]) - 1)
    assert (errors < 1.2e-7 * (1 - gaps[:-4])).all()
    assert not weights[-4:].any()


def test_the_largest_sum_ignores_what_is_undefined():
    first, second = np.random.default_rng(0).normal(-5, size=(2, 37))
    first[[3, 20]], second[20], sums = (np.nan, np.inf), -np.inf, np.empty(37)
    with np.errstate(invalid="ignore"):
        wanted = first + second
    assert reductions.largest_sum(first, second, sums) == np.nanmax(wanted)
    np.testing.assert_array_equal(sums, wanted)


@pytest.mark.parametrize(
    ("hot", "arguments", "instruction"),
    [
        (
            reductions.exponentiate,
            (FLOATS, 0.0, np.zeros(4, np.float32)),
            r"fmul [a-z ]*<\d+ x float>",
        ),
        (reductions.largest_sum, (FLOATS, FLOATS, FLOATS), r"<\d+ x i64>"),
        (reductions.largest, (FLOATS,), r"<\d+ x i64>"),
        (resampling.effective_size, (FLOATS,), r"fmul [a-z ]*<\d+ x double>"),
        (summaries._moments, (FLOATS, FLOATS), r"fmul [a-z ]*<\d+ x double>"),
        (backward._toss, (0, 0, INDICES, np.zeros(4, np.float32)), r"<\d+ x float>"),
        (
            backward._accept,
            (np.zeros(4, np.float32), INDICES, FLOATS, INDICES, FLOATS),
            r"fcmp [a-z ]*<\d+ x double>",
        ),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_the_engine_s_hot_loops_compile_to_vector_instructions(hot, arguments, instruction):
    fresh, kinds = kernel(hot.py_func), tuple(map(numba.typeof, arguments))
    fresh._cache = NullCache()  # code from the disk cache cannot be inspected
    fresh.compile(kinds)
    assert re.search(instruction, fresh.inspect_llvm(kinds))
