import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamsmc.formats.files.spool import CHUNK

START = 1_772_600_000


def ticks(places):
    return [START + 60 * place for place in places]


def log(stamps):
    """Each row's value is its place in the file."""
    return "time,v\n" + "".join(f"{stamp},{at}\n" for at, stamp in enumerate(stamps))


def test_repeated_times_are_all_kept_in_order(read):
    found = read(log(ticks([0, 1, 1, 1, 2])))
    assert (found.times, found.values) == (ticks([0, 1, 1, 1, 2]), [0, 1, 2, 3, 4])


@pytest.mark.parametrize("count", [20, CHUNK])
@pytest.mark.parametrize("back", [2, 10, 60, START // 60])
def test_a_clock_that_steps_back_keeps_its_rows_in_order(read, count, back):
    stamps = ticks([*range(count), *range(count - back, count - back + 20)])
    found = read(log(stamps))
    assert (found.stamps, found.times) == (stamps, ticks(range(count + 20)))
    assert f"(line {count + 2}): the clock steps" in found.notes


def test_a_clock_that_is_set_late_leaves_no_gap_of_decades(read):
    stamps = [0, 60, 120, 180, *ticks(range(20))]
    found = read(log(stamps))
    assert found.stamps == stamps and set(np.diff(found.times)) == {60}


@pytest.mark.parametrize("wild", [0, 4_070_908_800])
@pytest.mark.parametrize("place", [0, 4, 9])
def test_a_wild_time_is_left_out(read, wild, place):
    stamps = ticks(range(9))
    found = read(log([*stamps[:place], wild, *stamps[place:]]))
    assert found.times == stamps and f"(line {place + 2}): left out" in found.notes


@pytest.mark.parametrize("direction", [1, -1])
def test_misplaced_rows_and_a_step_in_one_long_file(read, direction):
    right = ticks([*range(CHUNK + 50), *range(CHUNK, CHUNK + 50)])
    stamps = right.copy()
    stamps.insert(CHUNK, stamps.pop(CHUNK - 3))
    found = read(log(stamps[::direction]))
    assert (found.stamps, found.times) == (right, ticks(range(CHUNK + 100)))


@settings(max_examples=40)
@given(st.permutations(range(12)))
def test_any_order_keeps_each_value_with_its_stamp(read, order):
    found = read(log(ticks(order)))
    assert found.times == sorted(found.times)
    assert found.stamps == ticks(order[int(value)] for value in found.values)
    assert found.stamps == ticks(range(12)) or "the clock steps" in found.notes


@pytest.mark.parametrize("order", [[5, 0, 1, 2, 3, 4, 6], [0, 1, 3, 4, 5, 6, 2]])
def test_a_lone_first_or_last_row_is_no_clock(read, order):
    assert read(log(ticks(order))).times == ticks(range(7))


def test_exports_joined_in_the_wrong_order_need_a_flag(read):
    text = log(ticks([*range(20, 40), *range(20)]))
    assert "--sort" in read(text).notes
    assert read(text, sort=True).stamps == ticks(range(40))


def test_shuffled_rows_are_sorted(read):
    assert read(log(ticks(np.random.default_rng(1).permutation(200)))).times == ticks(range(200))
