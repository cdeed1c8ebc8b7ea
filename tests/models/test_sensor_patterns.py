"""What a level and a slope leave out: cycles, plateaus, and daylight that is seldom read."""

import warnings

import numpy as np
import pytest

import streamsmc as smc
from streamsmc.models import Sensor
from tests.streams import assert_same, run

pytestmark = pytest.mark.filterwarnings("error::streamsmc.AccuracyWarning")
STEPS = np.arange(1200.0)
LEARNT = STEPS >= 200
BLANK = np.random.default_rng(0).random(len(STEPS)) < 0.1


def follow(ys):
    return run(smc.Smoother(Sensor(), lag=10), ys, STEPS)


def blanked(ys):
    return np.where(BLANK, np.nan, ys)


def noise(std, seed=1):
    return np.random.default_rng(seed).normal(0, std, len(STEPS))


def covers(found, truth):
    return (found.lower[:, 0] <= truth) & (truth <= found.upper[:, 0])


@pytest.mark.parametrize("period", [3, 4.3, 6])
def test_a_short_cycle_is_not_taken_for_noise(period):
    warnings.simplefilter("ignore", smc.AccuracyWarning)  # its first turns may look like faults
    truth = 20 + np.sin(2 * np.pi * STEPS / period)
    found = follow(blanked(truth + noise(0.05)))
    for rows in (LEARNT & BLANK, LEARNT & ~BLANK):
        assert np.abs(found.mean[:, 0] - truth)[rows].mean() < 0.1  # the cycle's mean scores 0.6
        assert covers(found, truth)[rows].mean() > 0.85
    assert np.median(found.std[LEARNT & ~BLANK, 0]) < 0.15
    assert found.reliable[LEARNT].all()


def test_a_blank_in_a_pattern_beats_the_line_between_its_neighbours():
    ys = np.resize([40.0, 41, 47, 58, 52, 50, 50, 44, 43, 41, 40], len(STEPS)) + noise(0.2)
    line = np.interp(STEPS, STEPS[~BLANK], ys[~BLANK])
    errors = np.abs([follow(blanked(ys)).mean[:, 0] - ys, line - ys])[:, LEARNT & BLANK]
    assert errors[0].mean() < 0.3 * errors[1].mean()


def test_white_noise_teaches_nothing():
    truth = np.sin(STEPS / 100)
    found = follow(blanked(truth + noise(0.3)))
    errors = np.abs(found.mean[:, 0] - truth)
    assert errors[LEARNT & BLANK].mean() < 1.2 * errors[LEARNT & ~BLANK].mean() < 0.08
    assert np.median(found.scatter) == pytest.approx(0.3, rel=0.1)


@pytest.mark.parametrize("fault", [-127.0, 1e9])
def test_faults_in_a_pattern_never_fill_a_blank(fault):
    ys = 20 + noise(0.1)
    ys[50::4] = fault
    assert np.abs(follow(blanked(ys)).mean[LEARNT, 0] - 20).max() < 0.3


def test_guesses_survive_any_cut_and_a_restore():
    ys, parts, stored = blanked(np.sin(STEPS * 1.3) + noise(0.05)), [], None
    for rows in np.split(np.arange(len(ys)), [1, 7, 300, 301, 304, 777]):
        smoother = smc.Smoother(Sensor(), lag=10)
        if stored:
            smoother.restore(stored)
        parts.append(smoother.extend(ys[rows], STEPS[rows]))
        stored = smoother.snapshot()
    assert_same(smc.Estimates.concatenate([*parts, smoother.flush()]), follow(ys))


@pytest.mark.parametrize("per_day", [2, 3, 4.8])
def test_daylight_that_is_read_a_few_times_a_day_keeps_its_total(per_day):
    clouds = np.random.default_rng(2).uniform(0.1, 1, len(STEPS))
    ys = 900 * clouds * np.maximum(np.cos(2 * np.pi * STEPS / per_day) - 0.3, 0)
    assert follow(ys).mean[:, 0].sum() == pytest.approx(ys.sum(), rel=0.07)


def test_rare_spikes_from_zero_are_still_erased():
    rng = np.random.default_rng(3)
    ys = np.where(rng.random(len(STEPS)) < 0.01, 10 ** rng.uniform(1, 5, len(STEPS)), 0.0)
    assert follow(ys).erased[ys > 0].mean() > 0.9


def test_erasing_is_in_doubt_once_it_takes_a_large_share_of_the_readings():
    ys = 20 + noise(0.1) + np.where(STEPS % 5 < 3, 0, noise(300, seed=2))
    with pytest.warns(smc.AccuracyWarning, match="does not fit"):
        found = follow(ys)
    assert found.erased[LEARNT].mean() > 0.35
    assert (found.reliable != found.erased)[LEARNT].all()
