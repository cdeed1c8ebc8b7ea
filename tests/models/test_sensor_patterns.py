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
SHAPES = {
    "sine": lambda phase: np.sin(2 * np.pi * phase),
    "sawtooth": lambda phase: 2 * phase - 1,
    "square": lambda phase: np.sign(phase - 0.5),
}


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


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("period", [6, 8.3, 10, 20, 40])
@pytest.mark.parametrize("amplitude", [1.5, 3, 10])
def test_the_band_covers_a_noisy_cycle(shape, period, amplitude):
    warnings.simplefilter("ignore", smc.AccuracyWarning)
    truth = 20 + amplitude * SHAPES[shape]((STEPS + 0.25) / period % 1)
    found = follow(truth + noise(1))
    assert 0.83 < covers(found, truth)[LEARNT].mean() < 0.998
    assert np.median(found.std[LEARNT, 0]) < 1.3
    assert np.abs(found.mean[:, 0] - truth)[LEARNT].mean() < 0.9  # the readings score 0.8


def test_a_cycle_that_stops_is_forgotten():
    truth = 20 + 1.5 * np.sin(STEPS) * (STEPS < 400)
    assert np.abs(follow(truth + noise(1)).mean[800:, 0] - 20).mean() < 0.3


@pytest.mark.parametrize("step", [1, 1 / 16])
@pytest.mark.parametrize("dither", [0.05, 0.1])
def test_the_steps_of_a_slow_rounded_level_are_no_bounds(step, dither):
    truth = 20 + step * STEPS / 300
    found = follow(step * np.round(truth / step + noise(dither)))
    assert 0.85 < covers(found, truth)[LEARNT].mean() < 0.99


def test_sixteenths_are_taken_for_rounding_at_the_first_change():
    truth = 20 + STEPS / 500 / 16
    found = follow(np.round(16 * truth) / 16)
    assert covers(found, truth)[260:].mean() > 0.95
    assert found.std[260:, 0].max() < 0.5 / 16


def test_a_blank_in_a_flickering_digit_gets_the_level_and_not_the_commoner_reading():
    errors = np.abs(follow(blanked(np.round(50.3 + noise(0.35)))).mean[:, 0] - 50.3)
    assert errors[LEARNT & BLANK].mean() < 0.1  # the commoner reading scores 0.3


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


@pytest.mark.parametrize("night", [0, -10])
@pytest.mark.parametrize("per_day", [2.4, 4])
def test_a_few_days_of_sparse_light_are_kept_or_within_the_band(per_day, night):
    warnings.simplefilter("ignore", smc.AccuracyWarning)
    rng, days = np.random.default_rng(4), STEPS[:40] / per_day
    sun = np.maximum(-np.cos(2 * np.pi * days) - 0.3, 0) * rng.uniform(0.3, 1, (10, 40))
    series = np.where(sun > 0, 5000 * sun, night * rng.uniform(0.5, 1.5, sun.shape))
    found = smc.Estimates.concatenate(
        [run(smc.Smoother(Sensor(), lag=10), ys, days) for ys in series]
    )
    assert found.mean[:, 0].sum() == pytest.approx(series.sum(), rel=0.15)
    assert found.upper[:, 0].sum() > 0.98 * series.sum()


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
