import numpy as np
import pandas as pd
import pytest

import streamsmc as smc
from streamsmc.models import Track

DEGREE = 111_195.0  # metres


def journey(start=(48.2, 11.4), count=600):
    """A drive at 1 Hz with sharp turns and a stop: positions, speeds and headings."""
    t = np.arange(count)
    speed = np.interp(t, [0, 200, 210, 260, 275], [12, 15, 0, 0, 20])
    heading = np.interp(t, [100, 105, 350, 356, 450, 500], [80, 170, 170, 60, 60, -40]) % 360
    north, east = speed * np.cos(np.radians(heading)), speed * np.sin(np.radians(heading))
    latitude = start[0] + np.cumsum(north) / DEGREE
    longitude = start[1] + np.cumsum(east / np.cos(np.radians(latitude))) / DEGREE
    return np.column_stack([latitude, wrap(longitude)]), speed, heading


def wrap(degrees):
    return (degrees + 180) % 360 - 180


def scatter(places, std, seed=0):
    moves = np.random.default_rng(seed).normal(size=places.shape) * np.reshape(std, (-1, 1))
    moves[:, 1] /= np.cos(np.radians(places[:, 0]))
    return wrap(places + moves / DEGREE)


def errors(found, places):
    north, east = wrap(found[:, :2] - places).T
    return np.hypot(north, east * np.cos(np.radians(places[:, 0]))) * DEGREE


def rms(values):
    return np.sqrt(np.mean(values**2))


def follow(fixes, times=None, inputs=None):
    smoother = smc.Smoother(Track(), lag=10, seed=1)
    filtered, final = smoother.advance(fixes, times, inputs)
    return filtered, smc.Estimates.concatenate([final, smoother.flush()])


def test_the_contract_holds_with_paths():
    smc.check_estimator(Track(), paths=3)


@pytest.mark.parametrize("start", [(48.2, 11.4), (-17.0, 179.99), (0.001, -0.01), (88.0, 179.7)])
def test_a_drive_with_outliers_anywhere_on_earth(start):
    places, speed, heading = journey(start)
    wild = np.random.default_rng(1).random(len(places)) < 0.03
    filtered, found = follow(scatter(places, np.where(wild, 200, 5)))
    assert rms(errors(found.mean, places)) < 0.55 * 5 * np.sqrt(2)
    assert errors(found.mean, places).max() < 15
    assert rms(errors(filtered.mean, places)[5:]) < 1.1 * 5 * np.sqrt(2)
    assert rms(found.mean[:, 2] - speed) < 1
    assert np.median(np.abs(wrap(found.mean[:, 3] - heading))[speed > 5]) < 2
    assert np.all(np.abs(found.mean[:, 1]) <= 180)
    truth = np.column_stack([places, speed, heading])
    truth = found.mean + wrap(truth - found.mean)
    inside = ((found.lower <= truth) & (truth <= found.upper)).mean(axis=0)
    assert np.all((inside > 0.8) & (inside < 0.995)), inside


def test_accuracy_weighs_each_fix():
    places, *_ = journey()
    std = np.random.default_rng(1).choice([3.0, 15.0], len(places))
    fixes = scatter(places, std)
    told, untold = follow(fixes, inputs=1.51 * std), follow(fixes)
    assert rms(errors(told[1].mean, places)) < 0.8 * rms(errors(untold[1].mean, places))
    assert told[0].std[0, 0] * DEGREE == pytest.approx(std[0], rel=0.2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("wild", [3000.0, 1e308, -1e308, 5e-324, 0.0])
@pytest.mark.parametrize("at", [0, 70])
def test_a_wild_accuracy_does_no_lasting_harm(wild, at):
    places, *_ = journey((80.0, 11.4), count=100)
    accuracy = np.full(100, 7.5)
    accuracy[at] = wild
    assert errors(follow(scatter(places, 5), inputs=accuracy)[1].mean, places).max() < 20


def test_standing_still():
    places = np.tile([48.2, 11.4], (300, 1))
    for std in (0, 8):
        _, found = follow(scatter(places, std))
        assert rms(errors(found.mean, places)) <= 0.35 * std + 1e-6
        assert np.median(found.mean[:, 2]) < 0.2
        assert np.median(found.std[:, 3]) > 30


@pytest.mark.parametrize("garbage", [(0, 0), (-48.2, -168.6), (90, 0), (1e300, 1e300), (91, 11.4)])
@pytest.mark.parametrize("at", [0, 1, 80])
def test_a_garbage_fix_is_dropped(garbage, at):
    places, *_ = journey(count=100)
    fixes = scatter(places, 5)
    fixes[at] = garbage
    filtered, found = follow(fixes)
    assert errors(found.mean, places).max() < 25
    assert errors(filtered.mean, places)[4:].max() < 25


def test_a_first_fix_that_is_repeated_exactly_is_believed():
    for found in follow(np.tile([48.20511, 11.41873], (30, 1)), 3 * np.arange(30.0)):
        assert found.reliable.all() and not found.erased.any()
        assert found.std[5:, 0].max() < 10 / DEGREE


@pytest.mark.parametrize(("pace", "longest"), [(1, 3), (30, 8)])
def test_a_parked_phone_stays_parked_and_then_leaves(pace, longest):
    rng, wander = np.random.default_rng(pace), np.zeros((560, 2))
    for t in range(1, 560):
        wander[t] = 0.93 * wander[t - 1] + rng.normal(0, 2, 2)
    places = np.tile([-33.9, 18.4], (560, 1))
    places[500:, 0] += 8 * pace * np.arange(60) / DEGREE
    fixes = places + wander / DEGREE
    for k, at in enumerate(range(70, 480, 90)):
        fixes[at : at + 1 + 3 * k % longest] = -33.91, 18.42  # a tower
    for found in follow(fixes, pace * np.arange(560.0)):
        assert errors(found.mean[1:490], found.mean[:489, :2]).sum() < 600  # the fixes: 1,200
        assert errors(found.mean, places)[:500].max() < 25
        assert errors(found.mean, places)[505:].max() < 25
        assert found.erased[fixes[:, 1] == 18.42].all()
        assert found.erased[fixes[:, 1] != 18.42].mean() < 0.02


def test_a_flight_with_the_receiver_off():
    here, there = journey(count=100)[0], journey((-33.9, 151.2), count=100)[0]
    places, times = np.vstack([here, there]), np.append(np.arange(100), 86_400 + np.arange(100))
    filtered, found = follow(scatter(places, 5), times)
    assert errors(found.mean, places).max() < 15
    assert errors(filtered.mean, places).max() < 25
    assert np.abs(found.mean[:, 2] - 12.7).max() < 3


def test_a_stop_during_a_gap_is_believed():
    places, *_ = journey(count=90)
    places[-1], times = places[-2], np.append(np.arange(89), 150)
    assert errors(follow(scatter(places, 5), times)[0].mean, places)[-1] < 20


def test_a_tunnel():
    places, *_ = journey(count=100)
    fixes = scatter(places, 5)
    fixes[50:70] = np.nan
    filtered, found = follow(fixes)
    assert filtered.std[69, 0] > 3 * filtered.std[49, 0]
    assert errors(found.mean, places).max() < 20


def test_one_coordinate_counts_without_the_other():
    places, *_ = journey(count=140)
    fixes = scatter(places, 5)
    fixes[95:, 1] = np.nan
    _, found = follow(fixes)
    assert np.abs(found.mean[:, 0] - places[:, 0]).max() * DEGREE < 15


def test_recorded_fixes_come_closer_to_the_reference(data):
    drive = pd.read_csv(data / "sensors/comma2k19_qcom.csv")
    fixes, reference = drive[["lat", "lon"]].to_numpy(), drive[["ref_lat", "ref_lon"]].to_numpy()
    for found in (
        follow(fixes, drive["unix_s"])[1],
        smc.smooth(Track(), fixes, drive["unix_s"], seed=1),
    ):
        assert rms(errors(found.mean, reference)) < 0.98 * rms(errors(fixes, reference))
        assert np.median(np.abs(found.mean[:, 2] - drive["speed_m_s"])) < 1
