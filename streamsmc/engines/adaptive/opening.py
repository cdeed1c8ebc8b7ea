"""A stream's first readings, which are few enough to be tuned again, all together, at each one."""

from typing import NamedTuple

import numpy as np

from streamsmc.engines.adaptive import bank as banks
from streamsmc.engines.adaptive import trend
from streamsmc.engines.adaptive.tuner import (
    ACCURACY,
    DIGITS,
    OBSERVATION,
    RANGE,
    READING,
    STRAYS,
    tune,
)
from streamsmc.modeling.compiled import DT, INPUTS, TIME

_FEW = 6


class Habits(NamedTuple):
    """What is known of a kind of stream beforehand. Zero stands for nothing."""

    noise: float = 0.0  # a guess, for the first few readings
    least_noise: float = 0.0
    slope: float = 0.0  # a guess at its size
    period: float = 0.0  # at which the first axis wraps round


def retune(state: np.ndarray, habits: Habits, readings: np.ndarray) -> np.ndarray:
    """Start again on a stream's first readings. All their steps get the sizes found by the last."""
    whole = readings[~np.isnan(readings[:, READING:]).any(axis=1)]
    state.view(float)[:] = 0
    tuner = state[0]
    level, spread = _begin(tuner, habits, whole)
    steps = np.empty((len(readings), OBSERVATION + readings.shape[1] - READING))
    tune(state, readings, steps, False)
    sizes, survey = steps[:, INPUTS:], tuner["survey"]
    noise, drift, sway = banks.consensus(tuner["bank"])
    with np.errstate(over="ignore"):
        accuracy = np.clip(readings[:, ACCURACY] / tuner["unit"], 1 / RANGE, RANGE)
    relative = np.where(readings[:, ACCURACY] > 0, accuracy / np.exp(survey["log_accuracy"]), 1.0)
    doubt = 1 if survey["stated"] else np.sqrt(1 + 2 / len(whole))  # about the noise itself
    sizes[:, trend.NOISE] = noise * doubt * relative
    sizes[:, trend.PACE], sizes[:, trend.BLUR] = sizes[-1, [trend.PACE, trend.BLUR]]
    sizes[:, trend.DRIFT], sizes[:, trend.SWAY] = drift, sway
    sizes[:, trend.REACH] = np.maximum(sizes[:, trend.REACH], trend.EVENT * noise)
    sizes[0, trend.EAST], sizes[0, trend.NORTH] = level.real, level.imag
    sizes[0, trend.SPREAD] = max(spread, trend.EVENT * noise)
    sizes[0, trend.TREND] = max(tuner["trend"], 3 * noise**0.25 * sway**0.75 / survey["pace"])
    steps[0, DT] = np.inf
    return steps


def first_stray(readings: np.ndarray, known: int) -> int:
    """Where a stream's first readings move to another unit for good, or else their number.

    The first `known` have been looked at before.
    """
    places = np.flatnonzero(np.abs(readings[:, READING]) > 0)
    sizes = np.log(np.abs(readings[places, READING]))
    for k in range(max(2 * STRAYS, int(np.sum(places < known)) + 1), len(places) + 1):
        moves = sizes[k - STRAYS : k] - _low_median(sizes[: k - STRAYS])
        if np.abs(moves).min() > np.log(RANGE) / 2:
            return int(places[k - 1])
    return len(readings)


def _begin(tuner: np.void, habits: Habits, whole: np.ndarray) -> tuple[complex, float]:
    """Seed the tuner from medians, which a garbage reading or two cannot move.

    Returns the mean and std of the first level.
    """
    size = _low_median(np.abs(whole[:, READING:]).max(axis=1))
    usual = size == 0 or RANGE**-0.5 < size < RANGE**0.5 or habits.period
    unit = tuner["unit"] = 1.0 if usual else 2.0 ** (np.frexp(size)[1] - 1)
    with np.errstate(over="ignore"):
        axes = np.clip(whole[:, READING:] / unit, -RANGE, RANGE)
    if habits.period:
        axes[:, 0] = np.unwrap(axes[:, 0], period=habits.period)
    z, times = axes @ np.array([1, 1j])[: axes.shape[1]], whole[:, TIME]
    tuner["period"], tuner["least"] = habits.period, max(habits.least_noise, 1 / RANGE)

    gaps = np.sort(np.diff(times))
    gaps = gaps[:-1] if len(gaps) > 2 and gaps[-2] > 0 else gaps
    pace = tuner["survey"]["pace"] = np.clip(gaps.mean(), 1 / RANGE, RANGE) if gaps.any() else 1.0
    tuner["survey"]["bounds"] = 0, np.inf
    guesses = [np.abs(np.diff(z, order)) / scale for order, scale in ((1, 0.95), (2, 1.65))]
    # Among the first few readings one spike spoils most differences, but not the scatter.
    scatter = _low_median(np.abs(z - _middle(z))) / 0.67 if 2 < len(z) <= _FEW else np.inf
    if habits.noise:
        noise = _low_median(np.append(guesses[1], [habits.noise] * 2))
    else:
        noise = min((_low_median(g) for g in guesses if len(g)), default=0.01 * abs(z[0]))
        noise = min(noise, scatter)
    if len(stated := whole[whole[:, ACCURACY] > 0, ACCURACY]):
        typical = np.log(_low_median(stated)) - np.log(unit)
        tuner["survey"]["log_accuracy"] = np.clip(typical, -np.log(RANGE), np.log(RANGE))
        tuner["survey"]["stated"] = 50  # so that the first of them cannot drag it away
        noise = noise if len(z) > 2 else 0.0
    level = _middle(z[:3])
    quantum = tuner["survey"]["quantum"] = _quantum(z)
    noise = max(noise, tuner["least"], DIGITS * abs(level), quantum / np.sqrt(12))

    stride = min(_low_median(np.abs(np.diff(z[:8]))), scatter) if len(z) > 1 else 0.0
    # Only the part of a stride that noise cannot explain speaks of a slope.
    tuner["trend"] = max(2 * (stride - 2 * noise) / pace, 0.03 * noise / pace, habits.slope)
    spread = trend.EVENT * max(noise, stride)
    banks.start(tuner["bank"], level, noise, spread, tuner["trend"], pace)
    return level, spread


def _quantum(z: np.ndarray) -> float:
    """The smallest change, if readings repeat and it is too common to be a spike or two."""
    changes = np.abs(np.diff(z))
    smallest = changes[changes > 0].min(initial=np.inf)
    common = np.sum((changes > 0) & (changes < 1.1 * smallest)) > 4
    return smallest if common and not changes.all() else 0.0


def _middle(z: np.ndarray) -> complex:
    """The reading nearest to all the others."""
    return z[np.abs(z[:, None] - z).sum(axis=1).argmin()]


def _low_median(values: np.ndarray) -> float:
    return float(np.sort(values)[(len(values) - 1) // 2])
