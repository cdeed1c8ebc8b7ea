import tracemalloc
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import streamsmc as smc
from streamsmc.core.bridges import Course, EmpiricalBridge
from streamsmc.core.grid import LONGEST_GAP, Grid
from streamsmc.core.reliability import ERASED, HELD, MISFIT
from streamsmc.models import Level, Sensor

EXACT = {"method": "exact"}
TIMES = 1000 + np.cumsum(np.random.default_rng(0).exponential(3.0, 80) ** 2)
YS = smc.simulate(Level(initial_std=1), TIMES, seed=0)[1].ravel()


@smc.model
class Coasting:
    state_names = ("position", "velocity")

    def initial(self):
        return smc.Normal(0.0, 10.0), smc.Normal(0.0, 1.0)

    def transition(self, x, step):
        t, q = step.dt, 0.01 * step.dt
        cov = (q * t * t / 3, q * t / 2), (q * t / 2, q)
        return smc.MultivariateNormal((x[0] + x[1] * t, x[1]), cov)

    def observation(self, x, step):
        return smc.Normal(x[0], 1.0)


def with_blanks(model, ys, grid):
    """The exact answer: a missing reading at each point."""
    times = np.append(TIMES, grid)
    order = np.argsort(times)
    found = smc.smooth(model, np.append(ys, grid * np.nan)[order], times[order], **EXACT)
    return found[order >= len(TIMES)]


def bridged(times, means, course, alarms=None, every=1.0):
    means = np.array(means, float)[:, None]
    final = smc.Estimates(("x",), np.arange(len(means)), np.array(times, float), means, means * 0)
    final.std += 0.1
    final.lower, final.upper = means - 0.2, means + 0.2
    final.alarms[:] = alarms or 0
    return Grid(every, 0.9, EmpiricalBridge([course]), [course]).take(final)


def test_a_random_walk_is_exact_between_readings():
    found = smc.smooth(Level(), YS, TIMES, every="5s", **EXACT)
    grid = np.arange(np.ceil(TIMES[0] / 5) * 5, TIMES[-1], 5)
    assert_array_equal(found.time, grid)
    assert_array_equal(found.index, np.arange(len(grid)))
    for name, values in with_blanks(Level(), YS, grid).columns().items():
        assert_allclose(found.columns()[name], values, atol=1e-4)


def test_a_moving_target_follows_its_curve():
    ys = smc.simulate(Coasting(), TIMES, seed=1)[1].ravel()
    found = smc.smooth(Coasting(), ys, TIMES, every=2, **EXACT)
    expected = with_blanks(Coasting(), ys, found.time)
    assert_allclose(found.mean, expected.mean, atol=0.02)
    low, middle, high = np.quantile(found.std / expected.std, [0.01, 0.5, 0.99], axis=0)
    assert (low > 0.75).all() and (abs(middle - 1) < 0.2).all() and (high < 2).all()


@pytest.mark.parametrize("signal", ["walk", "wave"])
def test_the_band_is_learnt_from_the_stream_and_covers_the_truth_in_its_gaps(signal):
    rng, clock = np.random.default_rng(2), np.arange(80_000)
    truth = (
        np.cumsum(rng.normal(0, 0.3, len(clock))) if signal == "walk" else 9 * np.sin(clock / 50)
    )
    heard = clock % 200 < 120
    found = bridged(clock[heard], truth[heard], Course())
    found = found[~heard[found.index]]
    truth = truth[found.index, None]
    covered = np.mean((found.lower <= truth) & (truth <= found.upper))
    assert covered > 0.86 and (covered < 0.94 or signal == "wave")  # whose errors have no tails
    assert 0.8 < np.sqrt(np.mean(found.std**2) / np.mean((found.mean - truth) ** 2)) < 1.4


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, len(YS)), max_size=6), st.sampled_from([Level(), Sensor()]))
def test_cuts_snapshots_and_looking_change_nothing(cuts, model):
    def fresh():
        return smc.Smoother(model, lag=4, every=timedelta(seconds=7), seed=1, particles=32)

    whole, smoother, parts = fresh(), fresh(), []
    expected = smc.Estimates.concatenate([whole.extend(YS, TIMES), whole.flush()])
    for rows in np.split(np.arange(len(YS)), sorted(cuts)):
        parts.append(smoother.extend(YS[rows], TIMES[rows]))
        assert not (smoother.pending.time % 7).any()
        stored, smoother = smoother.snapshot(), fresh()
        smoother.restore(stored)
    found = smc.Estimates.concatenate([*parts, smoother.flush()])
    for name in ("index", "time", "mean", "std", "lower", "upper"):
        assert_array_equal(getattr(found, name), getattr(expected, name))


def test_the_grid_takes_nothing_from_the_lag_or_from_learning():
    plain, gridded = (smc.Smoother(Sensor(), lag=5, seed=1, every=e) for e in (None, 0.25))
    expected = plain.extend(YS, np.arange(len(YS)))
    found = smc.Estimates.concatenate([gridded.push(y) for y in YS])
    assert_array_equal(found.mean[::4], expected.mean)
    assert gridded.log_likelihood == plain.log_likelihood and gridded.count == len(YS)


def test_a_grid_may_be_added_changed_or_dropped_at_a_restore():
    stored = None
    for start, every in zip((0, 20, 40, 60), (None, 3, 5, None), strict=True):
        smoother = smc.Smoother(Level(), lag=2, every=every, **EXACT)
        if stored:
            smoother.restore(stored)
        found = smoother.extend(YS[start : start + 20], TIMES[start : start + 20])
        assert found.index[0] == (0 if every else max(start - 2, 0))
        assert found.time[0] >= TIMES[max(start - 2, 0)]
        stored = smoother.snapshot()


def test_a_huge_gap_is_left_out_in_little_memory():
    smc.smooth(Level(), [1.0, 2.0], every=1, **EXACT)
    tracemalloc.start()
    with pytest.warns(UserWarning, match=f"over {LONGEST_GAP:,} points"):
        found = smc.smooth(Level(), [1.0] * 4, [0, 1, 1e12, 1e12 + 1], every=1, **EXACT)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.time.tolist() == found.index.tolist() == [0, 1, 1e12, 1e12 + 1] and peak < 1e6


def test_decimal_times_fall_on_a_decimal_grid():
    assert bridged([0.1, 0.2, 0.3], [1, 2, 3], Course(), every=0.1).mean.ravel().tolist() == [
        1,
        2,
        3,
    ]


@pytest.mark.parametrize(("course", "alarms"), [(Course(holds=True), 0), (Course(), HELD)])
def test_a_held_value_stays_until_the_next_reading(course, alarms):
    found = bridged([0, 3, 5], [1500, 0, 40], course, alarms)
    assert found.mean.ravel().tolist() == [1500, 1500, 1500, 0, 0, 40]
    assert_allclose(found.upper - found.lower, 0.4)


def test_an_angle_goes_the_short_way_round():
    found = bridged([0, 4], [350, 10], Course(period=360))
    assert_allclose(found.mean.ravel(), [350, 355, 0, 5, 10])
    assert (found.upper - found.lower).max() < 40
    assert_allclose(bridged([0, 2], [179, -177], Course(-180, period=360)).mean[1], -179)


def test_a_counter_rises_and_takes_no_value_between_the_sides_of_a_reset():
    found = bridged([0, 4, 8], [100, 108, 2], Course(rises=True))
    assert_allclose(found.mean.ravel(), [100, 102, 104, 106, 108, 108, 2, 2, 2])
    assert found.lower[:4].min() >= 99.8 and found.upper[:4].max() <= 108.2
    assert (found.lower[5:8] < 2).all() and (found.upper[5:8] > 108).all()


def test_a_jump_may_have_come_at_any_time_but_within_bounds():
    found = bridged([0, 1, 2, 12], [5, 5, 5, 95], Course(0, 100))[5:10]
    assert found.lower.min() >= 0 and found.upper.max() <= 100
    assert (found.lower < 5).all() and (found.upper > 95).all()


def test_a_point_is_reliable_if_both_neighbours_are():
    found = bridged([0, 2, 4, 6], [0, 0, 0, 0], Course(), [ERASED, 0, 0, MISFIT])
    assert found.reliable.tolist() == [True] * 5 + [False] * 2 and not found.erased.any()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Level(), {"every": "soon"}, "every is 'soon'"),
        (Level(), {"every": 0}, "above 0"),
        (Level(), {"every": 1, "paths": 2}, "paths"),
        (smc.models.Volatility(), {"every": 1}, "one step for each reading"),
        (Level(), {"valid": (5, 1)}, "valid is"),
        (Level(), {"missing": "n/a"}, "missing is"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(ValueError, match=message):
        smc.Smoother(model, lag=1, **options)


def test_codes_and_values_out_of_range_are_missing_readings():
    ys = np.array([1.0, -127.0, 2.0, 900.0, np.float32(-99.9), 0.0, 3.0])
    screen = {"missing": (0, -99.9), "valid": (-100, 100)}
    expected = smc.smooth(Level(), [1, None, 2, None, None, None, 3], **EXACT)
    assert_array_equal(smc.smooth(Level(), ys, **screen, **EXACT).mean, expected.mean)
    smoother = smc.Smoother(Level(), lag=9, **screen, **EXACT)
    for y in ys:
        smoother.push(y)
    assert_allclose(smoother.flush().mean, expected.mean)
    assert ys[1] == -127


def test_a_plug_that_reports_on_change_keeps_its_energy():
    rng = np.random.default_rng(4)
    lengths = np.column_stack([rng.integers(900, 9000, 60), rng.integers(100, 300, 60)]).ravel()
    times, watts = np.cumsum(lengths) - lengths, np.tile([0.0, 2000.0], 60)
    watts[1::2] += rng.integers(-30, 30, 60)
    found = smc.smooth(Sensor(on_change=True), watts, times, every="10s")
    at_readings = smc.smooth(Sensor(on_change=True), watts, times).mean[:, 0]
    assert_array_equal(
        found.mean[:, 0], at_readings[np.searchsorted(times, found.time, "right") - 1]
    )
    energy = np.sum((watts * lengths)[20:-1])  # once the model knows such pulses
    assert 10 * found.mean[found.time >= times[20], 0].sum() == pytest.approx(energy, rel=0.02)


def test_a_vane_a_counter_and_a_ship_keep_to_their_courses():
    rng, times = np.random.default_rng(5), np.cumsum(np.random.default_rng(6).integers(5, 60, 200))
    vane = smc.smooth(Sensor(period=360), rng.normal(0, 8, 200) % 360, times, every=7)
    assert np.abs((vane.mean[:, 0] + 180) % 360 - 180).max() < 25
    total = np.cumsum(rng.poisson(0.7, 200))
    meter = smc.smooth(Sensor(counter=True), total, times, every=7)
    assert np.diff(meter.mean[:, 0]).min() >= 0 and abs(meter.mean[-1, 0] - total[-1]) < 2
    fixes = np.column_stack([np.full(200, 10.0), (359.97 + times * 1e-5) % 360 - 180])
    ship = smc.smooth(smc.models.Track(), fixes, times, every=1)
    assert np.abs(ship.mean[:, 1]).min() > 179.9 and np.ptp(ship.mean[:, 1]) > 359


def test_a_grid_finer_than_the_readings_allows_for_movement_that_passed_for_noise():
    rng, clock = np.random.default_rng(7), np.arange(8001)
    gusts = np.convolve(rng.normal(size=len(clock) + 3), np.full(4, 0.5), "valid")
    read = clock % 8 == 0
    fine, coarse = (smc.smooth(Sensor(), gusts[read], clock[read], every=e) for e in (1, 12))
    covered = (fine.lower[:, 0] <= gusts) & (gusts <= fine.upper[:, 0])
    assert 0.85 < covered[~read].mean() < 0.95
    assert np.median(coarse.std[1::2, 0]) < 0.3
    stated = smc.smooth(Sensor(), gusts[read], clock[read], inputs=np.full(1001, 1.1), every=1)
    assert np.median(stated.std[~read, 0]) < 0.4
