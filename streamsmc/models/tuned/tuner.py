"""From readings to steps of the `Trend` model, with the sizes that the stream has shown so far.

A reading is a row: index, time, dt, accuracy, then one number for each axis.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.math import exp, sqrt
from streamsmc.math.compiling import inline, kernel
from streamsmc.modeling.compiled import DT, INDEX, INPUTS, TIME
from streamsmc.models.tuned import bank as banks
from streamsmc.models.tuned import trend
from streamsmc.models.tuned.survey import SURVEY, record, square

ACCURACY, READING = INPUTS, INPUTS + 1
OBSERVATION = INPUTS + len(trend.Tuning._fields)

_RANGE = 1e30  # of sizes in the working unit: products of several of their squares must be finite
_DIGITS = 1e-14  # noise below this share of the level would be lost in rounding
_SHARPEST = 1e6  # the most that a bend may exceed the noise by, for the same reason
_LONGEST = 1e6  # paces: no gap counts as longer
_EVENT = 10.0  # outliers and jumps are at least this many times the usual error of a prediction
_STRAYS = 4  # readings in a row beyond the range, after which the unit is wrong


class Habits(NamedTuple):
    """What is known of a kind of stream beforehand. Zero stands for nothing."""

    noise: float = 0.0  # a guess, for the first few readings
    least_noise: float = 0.0
    slope: float = 0.0  # a guess at its size
    period: float = 0.0  # at which the first axis wraps round


TUNER = np.dtype(
    [
        ("survey", SURVEY),
        ("bank", banks.BANK),
        *[(name, "f8") for name in ("unit", "least", "period", "trend", "leader")],
        ("silence", "f8"),  # time since the last whole reading
        ("strays", "f8"),
    ]
)


def retune(state: np.ndarray, habits: Habits, readings: np.ndarray) -> np.ndarray:
    """Start again on a stream's first readings. All their steps get the sizes found by the last."""
    whole = readings[~np.isnan(readings[:, READING:]).any(axis=1)]
    state.view(float)[:] = 0
    tuner = state[0]
    level, spread = _begin(tuner, habits, whole)
    steps = np.empty((len(readings), OBSERVATION + readings.shape[1] - READING))
    tune(state, readings, steps, False)
    relative = readings[:, ACCURACY] / tuner["unit"]
    sizes, survey = steps[:, INPUTS:], tuner["survey"]
    noise, drift, sway = banks.consensus(tuner["bank"])
    relative = np.where(relative > 0, relative / np.exp(survey["log_accuracy"]), 1.0)
    doubt = 1 if survey["stated"] else np.sqrt(1 + 2 / len(whole))  # about the noise itself
    sizes[:, trend.NOISE] = noise * doubt * np.clip(relative, 1 / _RANGE, _RANGE)
    sizes[:, trend.PACE], sizes[:, trend.BLUR] = sizes[-1, [trend.PACE, trend.BLUR]]
    sizes[:, trend.DRIFT], sizes[:, trend.SWAY] = drift, sway
    sizes[:, trend.REACH] = np.maximum(sizes[:, trend.REACH], _EVENT * noise)
    sizes[0, trend.EAST], sizes[0, trend.NORTH] = level.real, level.imag
    sizes[0, trend.SPREAD] = max(spread, _EVENT * noise)
    sizes[0, trend.TREND] = max(tuner["trend"], 3 * noise**0.25 * sway**0.75 / survey["pace"])
    steps[0, DT] = np.inf
    return steps


def _begin(tuner: np.void, habits: Habits, whole: np.ndarray) -> tuple[complex, float]:
    """Seed the tuner from medians, which a garbage reading or two cannot move.

    Returns the mean and std of the first level.
    """
    size = _low_median(np.abs(whole[:, READING:]).max(axis=1))
    usual = size == 0 or _RANGE**-0.5 < size < _RANGE**0.5 or habits.period
    unit = tuner["unit"] = 1.0 if usual else 2.0 ** (np.frexp(size)[1] - 1)
    with np.errstate(over="ignore"):
        axes = np.clip(whole[:, READING:] / unit, -_RANGE, _RANGE)
    if habits.period:
        axes[:, 0] = np.unwrap(axes[:, 0], period=habits.period)
    z, times = axes @ np.array([1, 1j])[: axes.shape[1]], whole[:, TIME]
    tuner["period"], tuner["least"] = habits.period, max(habits.least_noise, 1 / _RANGE)

    gaps = np.sort(np.diff(times))
    gaps = gaps[:-1] if len(gaps) > 2 and gaps[-2] > 0 else gaps
    pace = tuner["survey"]["pace"] = np.clip(gaps.mean(), 1 / _RANGE, _RANGE) if gaps.any() else 1.0
    guesses = [np.abs(np.diff(z, order)) / scale for order, scale in ((1, 0.95), (2, 1.65))]
    if habits.noise:
        noise = _low_median(np.append(guesses[1], [habits.noise] * 2))
    else:
        noise = min((_low_median(g) for g in guesses if len(g)), default=0.01 * abs(z[0]))
    if (whole[:, ACCURACY] > 0).any() and len(z) < 3:
        noise = 0.0
    level = z[np.abs(z[:3, None] - z[:3]).sum(axis=1).argmin()]
    noise = max(noise, tuner["least"], _DIGITS * abs(level))

    stride = _low_median(np.abs(np.diff(z[:8]))) if len(z) > 1 else 0.0
    # Only the part of a stride that noise cannot explain speaks of a slope.
    tuner["trend"] = max(2 * (stride - 2 * noise) / pace, 0.03 * noise / pace, habits.slope)
    spread = _EVENT * max(noise, stride)
    banks.start(tuner["bank"], level, noise, spread, tuner["trend"], pace)
    return level, spread


def _low_median(values: np.ndarray) -> float:
    return float(np.sort(values)[(len(values) - 1) // 2])


@kernel
def tune(state: np.ndarray, readings: np.ndarray, steps: np.ndarray, watchful: bool) -> int:
    """Write a step for each reading, and return how many were written.

    If `watchful`, it stops short at a reading from which the stream needs another unit.
    """
    tuner, axes = state[0], readings.shape[1] - READING
    survey, bank = tuner["survey"], tuner["bank"]
    for t in range(len(readings)):
        reading, step = readings[t], steps[t]
        size = abs(reading[READING]) / tuner["unit"]
        if size > 0 and not tuner["period"]:
            tuner["strays"] = 0 if 1e3 / _RANGE < size < _RANGE else tuner["strays"] + 1
            if watchful and tuner["strays"] >= _STRAYS:
                return t
        dt = min(reading[DT], _LONGEST * survey["pace"]) if survey["count"] else 0.0
        step[INDEX], step[TIME], step[DT] = reading[INDEX], reading[TIME], dt
        banks.predict(bank, dt, survey["pace"])
        tuner["silence"] += dt

        expected = bank["level"][int(tuner["leader"])]
        z, whole = _place(tuner, reading, expected, step[OBSERVATION:])
        accuracy, variance = min(reading[ACCURACY] / tuner["unit"], _RANGE), 1.0
        if whole:
            variance = _learn(tuner, z, accuracy, axes)
        _describe(tuner, sqrt(square(z - expected) / axes), variance, step[INPUTS:])
    return len(readings)


@inline
def _place(
    tuner: np.void, reading: np.ndarray, expected: complex, out: np.ndarray
) -> tuple[complex, bool]:
    """Write the reading in the working unit. Return it, gaps filled in, and whether it had none."""
    for axis in range(len(out)):
        value = reading[READING + axis] / tuner["unit"]
        out[axis] = value if not abs(value) > _RANGE else np.copysign(_RANGE, value)
    if tuner["period"]:
        out[0] += tuner["period"] * np.rint((expected.real - out[0]) / tuner["period"])
    east, north = out[0], out[1] if len(out) > 1 else 0.0
    z = complex(east if east == east else expected.real, north if north == north else expected.imag)
    return z, east == east and north == north


@inline
def _learn(tuner: np.void, z: complex, accuracy: float, axes: int) -> float:
    survey, bank = tuner["survey"], tuner["bank"]
    change, gap = z - survey["last"][0], tuner["silence"]
    variance = record(survey, z, gap, max(accuracy, 1 / _RANGE) if accuracy > 0 else np.nan, axes)
    level = sqrt(square(bank["level"][int(tuner["leader"])]))
    least = max(tuner["least"], _DIGITS * level, survey["quantum"] / sqrt(12.0))
    least = max(least, exp(survey["log_accuracy"]) if accuracy > 0 else 0.0)
    banks.confine(bank, survey["quartiles"], least)
    banks.update(bank, z, variance, change, max(gap, 0.1 * survey["pace"]), axes)
    banks.confine(bank, survey["quartiles"], least)
    tuner["leader"], tuner["silence"] = banks.forget(bank), 0.0
    return variance


@inline
def _describe(tuner: np.void, surprise: float, variance: float, out: np.ndarray) -> None:
    """Write a `Tuning`. Events are sized to the surprise, which gives them very heavy tails."""
    survey, bank, leader = tuner["survey"], tuner["bank"], int(tuner["leader"])
    noise, drift, sway = banks.consensus(bank)
    usual, level, pace = noise + drift + sway, bank["level"][leader], survey["pace"]
    stride = sqrt(square(bank["slope"][leader])) * pace
    own = max(noise * sqrt(variance), 10 * survey["movement"] / _SHARPEST)
    out[trend.NOISE], out[trend.DRIFT], out[trend.SWAY], out[trend.PACE] = own, drift, sway, pace
    out[trend.REACH] = out[trend.SPREAD] = max(_EVENT * max(usual, own), surprise)
    out[trend.KICK] = min(max(usual, surprise), _SHARPEST * own)
    out[trend.TREND] = max(tuner["trend"], (stride + 3 * sway) / pace)
    out[trend.EAST], out[trend.NORTH], out[trend.UNIT] = level.real, level.imag, tuner["unit"]
    # Noise of more than about half a rounding step dithers the rounding error away.
    rounding = survey["quantum"] ** 2 / 12
    dither = max(noise * noise / rounding - 1, 0.0) if rounding else 0.0
    out[trend.BLUR] = sqrt(rounding * exp(-(np.pi**2) / 3 * dither))
