"""From readings to steps of the `Trend` model, with the sizes that the stream has shown so far.

A reading is a row: index, time, dt, accuracy, then one number for each axis.
"""

import numpy as np

from streamsmc.engines.adaptive import bank as banks
from streamsmc.engines.adaptive import trend
from streamsmc.engines.adaptive.survey import SURVEY, movement, record, square
from streamsmc.math import exp, sqrt
from streamsmc.math.compiling import inline, kernel
from streamsmc.modeling.compiled import DT, INDEX, INPUTS, TIME

ACCURACY, READING = INPUTS, INPUTS + 1
OBSERVATION = INPUTS + len(trend.Tuning._fields)

RANGE = 1e30  # of sizes in the working unit: products of several of their squares must be finite
DIGITS = 1e-14  # noise below this share of the level would be lost in rounding
_SHARPEST = 1e6  # the most that a bend may exceed the noise by, for the same reason
_LONGEST = 1e6  # paces: no gap counts as longer
_SHORT = 10.0  # paces of silence whose jumps and bends are put down to the next reading
STRAYS = 4  # readings in a row beyond the range, after which the unit is wrong


TUNER = np.dtype(
    [
        ("survey", SURVEY),
        ("bank", banks.BANK),
        *[(name, "f8") for name in ("unit", "least", "period", "trend", "leader")],
        ("silence", "f8"),  # time since the last whole reading
        ("strays", "f8"),
    ]
)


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
            if watchful and tuner["strays"] >= STRAYS:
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
    least = max(tuner["least"], DIGITS * level, survey["quantum"] / sqrt(12.0))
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
    own = max(noise * sqrt(variance), 10 * movement(survey) / _SHARPEST, DIGITS * sqrt(square(z)))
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
