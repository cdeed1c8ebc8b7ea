import math
from collections import Counter
from pathlib import Path

import msgpack
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from streamsmc.daemon.pipelines.readings.ordering import Orderer
from streamsmc.daemon.pipelines.readings.repeats import REMEMBERED

NOW = 1_772_700_000.0
Y2099 = 4_070_908_800.0


class Stream:
    """Sends readings whose value is their place in the order of sending."""

    def __init__(self, window=0.0):
        self.orderer = Orderer(1, window)
        self.now, self.sent, self.steps = NOW, 0, 0
        self.times, self.stamps, self.values, self.skipped = [], [], [], Counter()

    def send(self, *stamps, every=10.0, value=None, **flags):
        for stamp in stamps:
            batch = np.atleast_1d(np.array(stamp, float))
            rows = np.arange(len(batch)) + self.sent if value is None else value
            rows = np.broadcast_to(rows, batch.shape)[:, np.newaxis]
            self.take(self.orderer.add(batch, rows, arrival=self.now, **flags))
            self.now += every
            self.sent += len(batch)
        return self

    def wait(self):
        while (deadline := self.orderer.deadline) is not None:
            self.take(self.orderer.expire(deadline))
        return self

    def take(self, released):
        self.times += released.times.tolist()
        self.stamps += self.orderer.sender_times(released.times).tolist()
        self.values += released.rows[:, 0].tolist()
        self.skipped.update(released.skipped)
        self.steps += released.steps


def ticks(count, start=NOW, every=10.0):
    return [start + every * at for at in range(count)]


def test_readings_in_order_pass_at_once():
    stream = Stream().send(*ticks(5))
    assert (stream.times, stream.skipped, stream.orderer.deadline) == (ticks(5), {}, None)


def test_the_window_puts_readings_in_place_and_later_ones_are_skipped():
    stream = Stream(window=25).send(*(NOW + t for t in (0, 20, 10, 30, 60, 5, 70)), every=0.1)
    assert stream.values == [0, 2, 1, 3]
    assert stream.wait().values == [0, 2, 1, 3, 4, 6]
    assert stream.skipped == {"late": 1}


def test_a_batch_is_sorted():
    assert Stream().send(ticks(4)[::-1]).values == [3, 2, 1, 0]


def test_a_repeat_has_the_same_time_and_value():
    stream = Stream().send(NOW, NOW, value=math.nan).send(NOW, value=2)
    assert (len(stream.times), stream.skipped) == (2, {"repeat": 1})


@pytest.mark.parametrize("count", [20, 4 * REMEMBERED])
def test_a_stretch_sent_again_is_no_clock_step(count):
    stream = Stream().send(ticks(count), ticks(count), value=1).wait()
    assert (stream.times, stream.skipped.total(), stream.steps) == (ticks(count), count, 0)


def test_a_late_backlog_is_no_clock_step():
    stream = Stream().send(NOW).send(*ticks(50, NOW - 900), NOW + 10, every=0.001).wait()
    assert (stream.times, stream.skipped) == (ticks(2), {"late": 50})


def test_retained_messages_count_only_if_they_are_provably_fresh():
    stream = Stream().send(NOW, stamped=False, retained=True)
    stream.send(NOW - 86400, NOW, NOW, retained=True)
    assert (stream.values, stream.skipped) == ([2], {"stale": 3})


@pytest.mark.parametrize("window", [0, 15])
@pytest.mark.parametrize("every", [10, 0.001])
@pytest.mark.parametrize("wild", [0.0, Y2099])
@pytest.mark.parametrize("place", [1, 5])
def test_one_wild_stamp_is_skipped(window, every, wild, place):
    stamps = ticks(10)
    stream = Stream(window).send(*stamps[:place], wild, *stamps[place:], every=every).wait()
    assert (stream.times, stream.skipped) == (stamps, {"wild": 1})


@pytest.mark.parametrize("wild", [0.0, Y2099])
def test_a_wild_first_stamp_leaves_no_gap_of_decades(wild):
    stream = Stream().send(wild, *ticks(5, NOW + 10)).wait()
    assert stream.stamps[-5:] == ticks(5, NOW + 10)
    assert np.diff(stream.times).max() == 10


@pytest.mark.parametrize("every", [10, 0.001])
@pytest.mark.parametrize("step", [-3600, -NOW + 5, 7200, 86400 * 400])
def test_a_clock_that_steps_is_followed_and_nothing_is_lost(step, every):
    stamps = ticks(10) + ticks(10, NOW + 100 + step)
    stream = Stream().send(*stamps, every=every).wait()
    assert (stream.stamps, stream.skipped) == (stamps, {})
    if step < 0:
        assert (stream.steps, set(np.diff(stream.times))) == (1, {10})


def test_a_fast_replay_keeps_its_gaps():
    stamps = [1.4e9 + 3600 * hour for hour in (0, 1, 2, 200, 201, 202, 203, 9000)]
    assert Stream().send(*stamps, every=0.001).wait().times == stamps


def test_a_reading_without_a_stamp_takes_the_senders_clock():
    stream = Stream().send(NOW - 7200).send(NOW + 10, stamped=False).send(NOW - 7180)
    assert stream.times == ticks(3, NOW - 7200)


@pytest.mark.parametrize("state", [{}, {"version": 3}, Stream(9).send(NOW).orderer.snapshot()])
def test_a_snapshot_that_does_not_fit_is_refused(state):
    with pytest.raises(ValueError, match="unusable"):
        Orderer(2).restore(state)


def test_a_snapshot_of_version_1_opens():
    stream = Stream(15)
    saved = (Path(__file__).parent / "samples" / "ordering-1.msgpack").read_bytes()
    stream.orderer.restore(msgpack.unpackb(saved))
    assert stream.wait().values == [4, 5]
    assert (stream.times, stream.stamps) == (ticks(2, NOW + 40), ticks(2, NOW - 3560))


stamps = st.builds(
    float.__add__, st.sampled_from([0.0, NOW - 9000, NOW, NOW, Y2099]), st.floats(0, 100)
)
messages = st.tuples(
    st.lists(stamps, min_size=1, max_size=4), st.sampled_from([0, 1, 30]), st.booleans()
)


@example([([0.0, *[NOW + 1] * 3], 0, False), ([NOW], 0, False)], 20)
@given(st.lists(messages, max_size=30), st.sampled_from([0, 20]))
def test_time_never_goes_back_every_reading_is_counted_and_a_restart_changes_nothing(sent, window):
    steady, restarted = Stream(window), Stream(window)
    for batch, every, stamped in sent:
        saved = msgpack.packb(restarted.orderer.snapshot())
        restarted.orderer = Orderer(1, window)
        restarted.orderer.restore(msgpack.unpackb(saved))
        for stream in (steady, restarted):
            stream.send(batch, every=every, stamped=stamped)
    assert steady.wait().times == sorted(steady.times) == restarted.wait().times
    assert steady.values == restarted.values
    assert len(set(steady.values)) + steady.skipped.total() + len(steady.orderer) == steady.sent


@given(st.lists(st.floats(0, 29), min_size=1, max_size=40))
def test_delays_within_the_window_are_undone(delays):
    stamps = ticks(len(delays))
    order = np.argsort(np.add(stamps, delays))
    assert Stream(30).send(*np.take(stamps, order), every=0.01).wait().times == stamps


@given(
    st.lists(
        st.tuples(st.sampled_from([-400, 0, 1, 1, 1, 5000, 2e9]), st.sampled_from([1, 40, 300])),
        max_size=8,
    )
)
@example([(1, 1), (1, 40), (1, 300), (-400, 300), (1, 40), (2e9, 1), (1, 40)])
@example([(1, 40), (1, 300), (1, 300), (0, 300), (1, 40), (1, 40)])
def test_a_large_batch_in_order_is_treated_as_its_readings_would_be(batches):
    bulk, plain, newest = Stream(), Stream(), NOW
    unwatched = Stream()  # A snapshot unpacks the last batch, so this one takes none on the way.
    plain.orderer._simply_follow = lambda times: False
    for leap, count in batches:
        stamps = ticks(count, newest + leap, every=0.7)
        newest = stamps[-1] if leap < 1e9 else newest
        for stream in (bulk, plain, unwatched):
            stream.send(stamps, value=1.5)
        assert bulk.orderer.snapshot() == plain.orderer.snapshot()
    assert unwatched.orderer.snapshot() == plain.orderer.snapshot()
    for fast in (bulk, unwatched):
        assert (fast.times, fast.values, fast.skipped) == (plain.times, plain.values, plain.skipped)


@given(
    st.lists(
        st.tuples(st.sampled_from([-9000, -5, 0, 0.3, 7, 3601, 2e9]), st.booleans()), max_size=40
    )
)
@example([(7, True)] * (REMEMBERED + 3) + [(2e9, True)] + [(7, True)] * (REMEMBERED + 3))
def test_the_short_cut_for_one_reading_does_what_the_long_way_does(leaps):
    fast, plain, newest = Stream(), Stream(), NOW
    for leap, stamped in leaps:
        stamp = newest + leap if stamped else plain.now
        newest = stamp if stamped and leap < 1e9 else newest
        plain.send(stamp, value=1.5, stamped=stamped)
        time = fast.orderer.pass_one(stamp, np.float64(1.5).tobytes(), fast.now, stamped)
        if time is None:
            fast.send(stamp, value=1.5, stamped=stamped)
        else:
            fast.times.append(time)
            fast.now = plain.now
        assert fast.orderer.snapshot() == plain.orderer.snapshot()
    assert (fast.times, fast.skipped) == (plain.times, plain.skipped)
    assert len(leaps) < REMEMBERED or time is not None, "a wild stamp must not close it for good"
