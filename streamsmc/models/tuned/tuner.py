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
from streamsmc.models.tuned.survey import SURVEY, movement, record, square

ACCURACY, READING = INPUTS, INPUTS + 1
OBSERVATION = INPUTS + len(trend.Tuning._fields)

RANGE = 1e30  # of sizes in the working unit: products of several of their squares must be finite
_DIGITS = 1e-14  # noise below this share of the level would be lost in rounding
_SHARPEST = 1e6  # the most that a bend may exceed the noise by, for the same reason
_LONGEST = 1e6  # paces: no gap counts as longer
_SHORT = 10.0  # paces of silence whose jumps and bends are put down to the next reading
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
    for k in range(max(2 * _STRAYS, int(np.sum(places < known)) + 1), len(places) + 1):
        moves = sizes[k - _STRAYS : k] - _low_median(sizes[: k - _STRAYS])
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
    scatter = _low_median(np.abs(z - _middle(z))) / 0.67 if len(z) > 2 else np.inf
    if habits.noise:
        noise = _low_median(np.append(guesses[1], [habits.noise] * 2))
    else:
        noise = min((_low_median(g) for g in guesses if len(g)), default=0.01 * abs(z[0]))
        noise = min(noise, scatter)
    if (whole[:, ACCURACY] > 0).any() and len(z) < 3:
        noise = 0.0
    level = _middle(z[:3])
    noise = max(noise, tuner["least"], _DIGITS * abs(level))

    stride = min(_low_median(np.abs(np.diff(z[:8]))), scatter) if len(z) > 1 else 0.0
    # Only the part of a stride that noise cannot explain speaks of a slope.
    tuner["trend"] = max(2 * (stride - 2 * noise) / pace, 0.03 * noise / pace, habits.slope)
    spread = trend.EVENT * max(noise, stride)
    banks.start(tuner["bank"], level, noise, spread, tuner["trend"], pace)
    return level, spread


def _middle(z: np.ndarray) -> complex:
    """The reading nearest to all the others."""
    return z[np.abs(z[:, None] - z).sum(axis=1).argmin()]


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
            tuner["strays"] = 0 if 1e3 / RANGE < size < RANGE else tuner["strays"] + 1
            if watchful and tuner["strays"] >= _STRAYS:
                return t
        dt = min(reading[DT], _LONGEST * survey["pace"]) if survey["count"] else 0.0
        step[INDEX], step[TIME], step[DT] = reading[INDEX], reading[TIME], dt
        banks.predict(bank, dt, survey["pace"])
        tuner["silence"] += dt
        silence, paces = tuner["silence"] / survey["pace"], dt / survey["pace"]

        expected = bank["level"][int(tuner["leader"])]
        z, seen = _place(tuner, reading, expected, step[OBSERVATION:])
        accuracy, variance = min(reading[ACCURACY] / tuner["unit"], RANGE), 1.0
        # Some exposure is allowed in no time, since clocks can be coarse.
        exposure = 0.1 + 0.9 * max(paces, min(silence, _SHORT))
        step[INPUTS + trend.EXPOSURE] = exposure if seen else 0.0
        step[INPUTS + trend.LAPSE] = 0.0 if seen else min(max(silence - _SHORT, 0.0), paces)
        if seen == axes:
            variance = _learn(tuner, z, accuracy, axes)
        _describe(tuner, z, expected, variance, axes, step[INPUTS:])
    return len(readings)


@inline
def _place(
    tuner: np.void, reading: np.ndarray, expected: complex, out: np.ndarray
) -> tuple[complex, int]:
    """Write the reading in the working unit. Return it, filled in, and how many axes it had."""
    for axis in range(len(out)):
        value = reading[READING + axis] / tuner["unit"]
        out[axis] = value if not abs(value) > RANGE else np.copysign(RANGE, value)
    if tuner["period"]:
        out[0] += tuner["period"] * np.rint((expected.real - out[0]) / tuner["period"])
    east, north = out[0], out[1] if len(out) > 1 else 0.0
    z = complex(east if east == east else expected.real, north if north == north else expected.imag)
    return z, (east == east) + (north == north) + len(out) - 2


@inline
def _learn(tuner: np.void, z: complex, accuracy: float, axes: int) -> float:
    survey, bank = tuner["survey"], tuner["bank"]
    change, gap = z - survey["last"][0], tuner["silence"]
    variance = record(survey, z, gap, max(accuracy, 1 / RANGE) if accuracy > 0 else np.nan, axes)
    level = sqrt(square(bank["level"][int(tuner["leader"])]))
    least = max(tuner["least"], _DIGITS * level, survey["quantum"] / sqrt(12.0))
    least = max(least, exp(survey["log_accuracy"]) if accuracy > 0 else 0.0)
    banks.confine(bank, survey, least, int(tuner["leader"]))
    banks.update(bank, z, variance, change, max(gap, 0.1 * survey["pace"]), axes)
    tuner["leader"], tuner["silence"] = banks.rank(bank), 0.0
    return variance


@inline
def _describe(
    tuner: np.void, z: complex, expected: complex, variance: float, axes: int, out: np.ndarray
) -> None:
    """Write a `Tuning`. Events are sized to the surprise, which gives them very heavy tails."""
    survey, bank, leader = tuner["survey"], tuner["bank"], int(tuner["leader"])
    noise, drift, sway = banks.consensus(bank)
    usual, level, pace = noise + drift + sway, bank["level"][leader], survey["pace"]
    stride = sqrt(square(bank["slope"][leader])) * pace
    surprise = sqrt(square(z - expected) / axes)
    own = max(noise * sqrt(variance), 10 * movement(survey) / _SHARPEST, _DIGITS * sqrt(square(z)))
    out[trend.NOISE], out[trend.DRIFT], out[trend.SWAY], out[trend.PACE] = own, drift, sway, pace
    surprise = surprise if surprise > 2 * own else 0.0
    out[trend.REACH] = out[trend.SPREAD] = max(trend.EVENT * usual, surprise)
    out[trend.KICK] = min(max(usual, surprise / max(out[trend.EXPOSURE], 1.0)), _SHARPEST * own)
    out[trend.TREND] = max(tuner["trend"], (stride + 3 * sway) / pace)
    out[trend.EAST], out[trend.NORTH], out[trend.UNIT] = level.real, level.imag, tuner["unit"]
    # Noise of more than about half a rounding step dithers the rounding error away.
    rounding = survey["quantum"] ** 2 / 12
    dither = max(noise * noise / rounding - 1, 0.0) if rounding else 0.0
    out[trend.BLUR] = sqrt(rounding * exp(-(np.pi**2) / 3 * dither))
