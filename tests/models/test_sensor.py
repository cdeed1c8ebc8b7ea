import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import streamsmc as smc
from benchmarks.sensor import clean_scores, dirty, dirty_scores
from streamsmc.models import Sensor
from tests.streams import assert_same, run

COUNT = 600
SINE = np.sin(np.arange(COUNT) / 60)


def noise(count=COUNT, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def follow(ys, times=None, inputs=None, model=None):
    """The filtered and the smoothed estimates at lag 10, as columns."""
    smoother = smc.Smoother(model or Sensor(), lag=10, seed=1)
    filtered, final = smoother.advance(ys, times, inputs)
    return filtered.columns(), smc.Estimates.concatenate([final, smoother.flush()]).columns()


def rmse(found, truth):
    return np.sqrt(np.mean((found - truth) ** 2))


def coverage(found, truth):
    return np.mean((found["level_lower"] <= truth) & (truth <= found["level_upper"]))


@pytest.mark.filterwarnings("ignore::streamsmc.AccuracyWarning")
def test_the_contract_holds_through_a_late_start_and_changes_of_unit():
    times = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 120))
    _, ys = smc.simulate(Sensor(), times, seed=0)
    ys[7::13], ys[:2], ys[12:22], ys[80:86] = np.nan, np.nan, 1e300, -1e200
    smc.check_estimator(Sensor(), ys, times)


def test_the_contract_holds_with_paths():
    smc.check_estimator(Sensor(), paths=3)


@pytest.mark.parametrize("first", [85.0, 0.0, -127.0, 1e300])
@pytest.mark.parametrize("spread", [0.0, 0.1])
def test_a_garbage_first_reading_is_dropped(first, spread):
    filtered, smoothed = follow([first, *(21 + spread * noise(30))])
    assert np.abs(filtered["level"][2:] - 21).max() < 0.3
    assert np.abs(smoothed["level"] - 21).max() < 0.2
    assert smoothed["outlier"][0] > 0.9


@pytest.mark.parametrize("at", [6, 30, 200])
@pytest.mark.parametrize("spread", [0.0, 0.1, 0.4])
def test_a_step_is_followed_at_once_and_its_edge_is_sharp(at, spread):
    truth = np.where(np.arange(at + 40) < at, 21.0, 26.0)
    filtered, smoothed = follow(truth + spread * noise(len(truth)))
    assert np.abs(filtered["level"] - truth)[at + 1 :].max() <= 2 * spread + 1e-9
    assert np.abs(smoothed["level"] - truth).max() <= spread + 1e-9
    assert np.flatnonzero(smoothed["jump"] > 0.5).tolist() == [at]


@pytest.mark.parametrize("at", [5, 30, 200])
@pytest.mark.parametrize("spike", [23.0, 85.0, -1e9, 1e300])
@pytest.mark.parametrize("spread", [0.0, 0.1])
def test_a_spike_leaves_no_trace(at, spike, spread):
    ys = 21 + spread * noise(at + 20)
    ys[at] = spike
    for found in follow(ys):
        assert np.abs(found["level"][at:] - 21).max() <= 1.5 * spread + 1e-9
        widths = found["level_upper"] - found["level_lower"]
        assert widths[max(at + 1, 10) :].max() <= 6 * spread + 1e-9  # at first it may be a step
        assert np.flatnonzero(found["outlier"] > 0.5).tolist() == [at]


@pytest.mark.parametrize(("at", "wait"), [(1, 4), (2, 1)])
def test_a_spike_among_the_first_readings_is_soon_gone(at, wait):
    ys = 21 + 0.1 * noise(10)
    ys[at] = 85
    assert np.abs(follow(ys)[0]["level"][at + wait :] - 21).max() < 0.3


def test_an_outlier_at_a_jump_gets_a_band_over_both_levels():
    ys = np.where(np.arange(120) < 100, 0.0, 20.0) + noise(120)
    ys[100] = -60
    _, smoothed = follow(ys)
    assert smoothed["level_lower"][100] < 0 < 20 < smoothed["level_upper"][100]


@pytest.mark.parametrize("burst", [20, 40, 200])
def test_time_sets_the_weights_and_the_band_widens_over_a_gap(burst):
    ys = [*(21 + 0.1 * noise(burst)), np.nan, 22.0]
    after = {}
    for gap in (1, 1800):
        times = np.append(np.arange(burst), burst - 1 + gap * np.array([1, 2]))
        after[gap], _ = follow(ys, times)
    assert after[1]["level"][-1] == pytest.approx(21, abs=0.2)
    assert after[1800]["level"][-1] == pytest.approx(22, abs=0.1)
    assert after[1800]["level_std"][-2] > 10 * after[1]["level_std"][-2]


def test_the_band_widens_steadily_while_readings_are_missing():
    ys = SINE + 0.1 * noise()
    ys[300:400] = np.nan
    filtered, smoothed = follow(ys)
    assert np.all(np.diff(filtered["level_std"][305:400]) > 0)
    assert rmse(smoothed["level"][400:], SINE[400:]) < 0.05


def test_bursts_share_their_readings():
    times = np.cumsum(np.where(np.arange(COUNT) % 8, 0.05, 3600))
    truth = np.sin(times / 3e4)
    assert rmse(follow(truth + 0.1 * noise(), times)[1]["level"], truth) < 0.1 / np.sqrt(8)


@pytest.mark.parametrize(
    ("scale", "offset", "pace"),
    [(1e-3, 3.3, 0.01), (5, 101325, 300), (1e-3, 1e8, 1e-6), (1e300, 0, 1), (1e-300, 0, 1e7)],
)
def test_no_scale_offset_or_pace_is_special(scale, offset, pace):
    times, _, ys = dirty(np.random.default_rng(0), COUNT, 0.0, 0.003)
    expected, found = follow(ys, times)[1], follow(offset + scale * ys, pace * times)[1]
    assert rmse((found["level"] - offset) / scale, expected["level"]) < 0.07
    assert rmse(found["slope"] * (pace / scale), expected["slope"]) < 0.01
    assert np.median(found["level_std"] / scale / expected["level_std"]) == pytest.approx(1, 0.02)


def test_the_likelihood_is_a_density_in_the_readings_unit():
    found = []
    for scale in (1.0, 1e100):
        smoother = smc.Smoother(Sensor(), lag=0, seed=1)
        smoother.extend(scale * noise())
        found.append(smoother.log_likelihood / COUNT + np.log(scale))
    assert found == pytest.approx([-0.5 * np.log(2 * np.pi * np.e)] * 2, abs=0.1)


@pytest.mark.parametrize("value", [0.0, 21.5, -1e300])
def test_constant_readings(value):
    for found in follow(np.full(COUNT, value)):
        np.testing.assert_allclose(found["level"], value, rtol=1e-13)
        assert found["outlier"].max() < 0.5


@pytest.mark.parametrize(("dither", "ratio"), [(0.1, 0.85), (0.3, 0.65), (1.0, 0.65)])
def test_rounded_readings(dither, ratio):
    truth = 21 + 3 * SINE
    ys = np.round(truth + dither * noise())
    _, smoothed = follow(ys)
    assert rmse(smoothed["level"], truth) < ratio * rmse(ys, truth)
    assert 0.8 < coverage(smoothed, truth) < 0.99
    assert np.sum(smoothed["outlier"] > 0.5) <= 3


@pytest.mark.parametrize(
    "truth",
    [100.0 * (np.arange(COUNT) // 40 % 2), np.clip(np.arange(COUNT) - 200, 0, 100) / 2],
    ids=["switch", "ramp"],
)
def test_noiseless_signals_pass_through(truth):
    np.testing.assert_allclose(follow(truth)[1]["level"], truth, atol=0.02)


@pytest.mark.parametrize(("before", "after"), [(0.01, 1), (1, 0.01), (0, 0.3), (0.1, 0.3)])
def test_a_change_of_noise_is_learnt(before, after):
    _, smoothed = follow(5 + np.repeat([before, after], COUNT) * noise(2 * COUNT))
    late = {name: values[COUNT + 200 :] for name, values in smoothed.items()}
    assert rmse(late["level"], 5) < 0.25 * after
    assert 0.04 * after < np.median(late["level_std"]) < 0.3 * after
    assert np.mean(late["outlier"] > 0.5) < 0.01


def test_noise_that_grows_over_months():
    spread = np.geomspace(0.01, 10, 20_000)
    smoother = smc.Smoother(Sensor(), lag=10, block=500, seed=1)
    found = run(smoother, spread * noise(len(spread)), 300.0 * np.arange(len(spread))).columns()
    assert rmse(found["level"] / spread, 0) < 0.15
    assert np.mean(found["outlier"] > 0.5) < 0.002


@pytest.mark.parametrize("times", [np.arange(COUNT) // 10, np.zeros(COUNT)], ids=["coarse", "dead"])
def test_repeated_timestamps(times):
    truth = np.where(np.arange(COUNT) < 305, 0.0, 20.0)
    assert rmse(follow(truth + noise(), times)[1]["level"], truth) < 0.25


def test_missing_values_from_the_start():
    ys = np.append(np.full(100, np.nan), 21 + 0.1 * noise(50))
    filtered, smoothed = follow(ys)
    assert np.isnan(filtered["level"][:100]).all()
    assert np.abs(filtered["level"][100:] - 21).max() < 0.3
    assert np.abs(smoothed["level"][90:] - 21).max() < 0.2
    whole = smc.smooth(Sensor(), ys, seed=1, paths=2)
    assert np.abs(whole.mean[:, 0] - 21).max() < 0.2
    assert np.all(np.diff(whole.std[:101, 0]) < 0)
    assert np.isnan(smc.Smoother(Sensor(), lag=1).predict(2).mean).all()


@pytest.mark.parametrize("stuck", [65535.0, 3.4e38, 1e300])
@pytest.mark.parametrize(("first", "stop"), [(0, 20), (0, 100), (200, 203), (200, 220), (200, 300)])
def test_it_recovers_from_a_run_of_garbage(stuck, first, stop):
    ys = SINE + 0.1 * noise()
    ys[first:stop] = stuck
    _, smoothed = follow(ys)
    error = np.abs(smoothed["level"] - SINE)
    assert error[:first].max(initial=0) < 0.2
    assert error[stop + 4 :].max() < 0.35
    assert rmse(error[stop + 50 :], 0) < 0.05


WILD = st.floats() | st.sampled_from([0.0, 21.0, 21.1, 1e300])
GAPS = st.sampled_from([0.0, 1e-9, 1.0, 1.0, 3600.0, 1e9])


@settings(max_examples=60, phases=[Phase.generate])
@pytest.mark.filterwarnings("ignore::streamsmc.AccuracyWarning")
@given(st.lists(st.tuples(WILD, GAPS, WILD), max_size=70), st.integers(0, 60))
def test_no_readings_spoil_it_for_good(trouble, before):
    rows = [(21 + y, 1, np.nan) for y in 0.1 * noise(before)] + trouble
    ys, gaps, accuracy = np.transpose(rows + [(21 + y, 1, np.nan) for y in 0.1 * noise(150)])
    for found in follow(ys, np.cumsum(gaps), accuracy):
        assert not np.isnan(found["level"][np.isfinite(ys).argmax() :]).any()
        assert np.abs(found["level"][-20:] - 21).max() < 0.35
        assert found["level_std"][-20:].max() < 0.35


def test_accuracy_weighs_each_reading():
    accuracy = np.random.default_rng(1).choice([0.05, 0.5], COUNT)
    ys = SINE + accuracy * noise()
    told, untold = follow(ys, inputs=accuracy), follow(ys)
    assert rmse(told[1]["level"], SINE) < 0.7 * rmse(untold[1]["level"], SINE)
    assert 0.8 < coverage(told[1], SINE) < 0.99
    assert told[0]["level_std"][0] == pytest.approx(accuracy[0], rel=0.3)


def test_prediction_follows_the_slope():
    smoother = smc.Smoother(Sensor(), lag=0, seed=1)
    smoother.extend(3 * np.arange(200) + noise(200), 10.0 * np.arange(200))
    ahead = smoother.predict(30)
    np.testing.assert_allclose(ahead.mean[:, 0], 3 * np.arange(200, 230), atol=1)
    assert ahead.mean[0, 1] == pytest.approx(0.3, abs=0.005)
    assert np.all(np.diff(ahead.std[:, 0]) > 0)


def test_paths_agree_with_the_estimates():
    smoother = smc.Smoother(Sensor(), lag=10, block=20, paths=300, seed=1)
    found = run(smoother, 1e50 * (SINE + 0.1 * noise())[:150], np.arange(150))
    levels = found.paths[:, :, 0]
    assert np.abs((levels.mean(axis=1) - found.mean[:, 0]) / found.std[:, 0]).mean() < 0.25
    assert np.median(levels.std(axis=1) / found.std[:, 0]) == pytest.approx(1, abs=0.15)


def test_dirty_sensors_against_the_best_rolling_median():
    cases = [(0, 0.0003), (0, 0.003), (0, 0.01), (0.03, 0)]
    scores = np.array([dirty_scores(seed, 3000, *case) for seed, case in enumerate(cases)])
    assert scores[:, -2].mean() < 0.65
    assert 0.85 < scores[:, -1].mean() < 0.95


@pytest.mark.parametrize("case", [(0.1, 0), (1, 0), (0, 0.01), (0, 1), (0.2, 0.01)])
def test_clean_data_against_the_kalman_smoother_that_knows_the_parameters(case):
    assert clean_scores(0, 2000, *case)[2] < 1.15


def test_a_real_event_is_followed_and_quiet_readings_are_not_outliers(data):
    rows = np.loadtxt(data / "sensors/wsn_indoor_mote3.txt", skiprows=1)
    for ys in rows[:, 2:4].T:
        _, smoothed = follow(ys, 5 * rows[:, 0])
        assert smoothed["level"].max() == pytest.approx(ys.max(), abs=0.5)
        assert np.mean(smoothed["outlier"] > 0.5) < 0.02


def test_road_speed_keeps_its_jams(data):
    speeds = pd.read_csv(data / "sensors/nab_speed_7578.csv", index_col=0, parse_dates=True)
    level = follow(speeds["value"])[1]["level"]
    assert 0 < level.min() < 15
    assert np.median(np.abs(np.diff(level))) < 0.2 * np.median(np.abs(np.diff(speeds["value"])))


def test_the_snapshot_is_small():
    assert len(smc.Smoother(Sensor(), lag=10).snapshot()) < 25_000


def test_it_is_the_default():
    model = smc.models.load(smc.models.DEFAULT)
    assert_same(smc.smooth(model, SINE[:9], seed=1), smc.smooth(Sensor(), SINE[:9], seed=1))
