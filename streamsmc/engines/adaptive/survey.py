"""What can be measured of a stream without a model: its pace, rounding and roughness.

No estimate feeds back into these, so they can pull a filter that has gone wrong back on course.
"""

import numpy as np

from streamsmc.math import log, sqrt
from streamsmc.math.compiling import inline, kernel

_MEMORY = 200  # readings over which the pace and the usual accuracy are averaged
_LONGEST = 100  # a gap counts towards the pace as at most this many paces
_WINDOW = 16
_FLICKER = 12  # changes at most this many readings apart can be a last digit flickering

SURVEY = np.dtype(
    [
        ("last", "c16", 2),  # the latest reading, then the one before
        ("change", "c16"),  # the latest that was not zero
        ("gap", "f8"),  # between those two readings
        ("variances", "f8", 2),  # theirs, relative to the usual
        ("count", "f8"),
        ("pace", "f8"),  # the mean time between readings
        ("simultaneous", "f8"),  # readings in a row with one timestamp
        ("stated", "f8"),  # how many readings came with an accuracy
        ("log_accuracy", "f8"),  # the mean over those
        ("repeats", "f8"),  # of the latest value
        ("reversals", "f8"),  # quick ones in a row, all of one size
        ("quantum", "f8"),  # the step that readings are rounded to, or 0
        ("kinks", "f8", _WINDOW),  # how far recent readings lay from their neighbours' line
        ("bounds", "f8", 2),  # on the std of the kinks; 0 and infinity until the window is full
        ("roughness", "f8"),  # an estimate of it
        ("strides", "f8", 3),  # the sizes of the latest changes
    ]
)


@inline
def square(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@inline
def movement(survey: np.void) -> float:
    """The median size of the last three changes."""
    a, b, c = survey["strides"][0], survey["strides"][1], survey["strides"][2]
    return max(min(a, b), min(max(a, b), c))


@kernel
def record(survey: np.void, z: complex, gap: float, accuracy: float, axes: int) -> float:
    """Take in a reading, and return its variance relative to the usual. `accuracy` may be NaN."""
    variance = 1.0
    if accuracy > 0:
        survey["stated"] += 1
        surprise = log(accuracy) - survey["log_accuracy"]
        surprise = min(max(surprise, -3.0), 3.0) if survey["stated"] > 1 else surprise
        survey["log_accuracy"] += surprise / min(survey["stated"], _MEMORY)
        variance = np.exp(2 * (log(accuracy) - survey["log_accuracy"]))
    last, variances = survey["last"], survey["variances"]
    if survey["count"] > 0:
        _time(survey, gap)
        _round(survey, z - last[0])
        survey["strides"][int(survey["count"]) % 3] = sqrt(square(z - last[0]))
    if survey["count"] > 1:
        span = gap + survey["gap"]
        share = survey["gap"] / span if span else 0.5
        kink = last[0] - last[1] - (z - last[1]) * share
        spread = variances[0] + share**2 * variance + (1 - share) ** 2 * variances[1]
        _rank(survey, sqrt(square(kink) / (spread * axes)))
    last[1], variances[1] = last[0], variances[0]
    last[0], variances[0], survey["gap"] = z, variance, gap
    survey["count"] += 1
    return variance


@inline
def _time(survey: np.void, gap: float) -> None:
    survey["simultaneous"] = 0 if gap else survey["simultaneous"] + 1
    if survey["simultaneous"] < _LONGEST:  # beyond that the clock has stopped
        survey["pace"] += (min(gap, _LONGEST * survey["pace"]) - survey["pace"]) / _MEMORY


@inline
def _round(survey: np.void, change: complex) -> None:
    """Rounding shows as a staircase or a flicker. One spike or one step must not pass for it."""
    size, before = sqrt(square(change)), survey["change"]
    if size == 0:
        survey["repeats"] += 1
        return
    stairs = square(change - before) < 0.01 * size * size and survey["repeats"] > 0
    undone = square(change + before) < 0.01 * size * size and survey["repeats"] < _FLICKER
    survey["reversals"] = survey["reversals"] + 1 if undone else 0
    if stairs or survey["reversals"] > 3:
        survey["quantum"] = size
    elif size < 0.7 * survey["quantum"]:
        survey["quantum"] = 0.0
    survey["change"], survey["repeats"] = change, 0


@inline
def _rank(survey: np.void, kink: float) -> None:
    kinks, count = survey["kinks"], int(survey["count"]) - 1
    kinks[count % _WINDOW] = kink
    if count < _WINDOW:
        return
    low = high = 0.0  # the second smallest, and the upper quartile
    for i in range(_WINDOW):
        below = 0
        for j in range(_WINDOW):
            below += kinks[j] < kinks[i]
        low = max(low, kinks[i] if below < 2 else 0.0)
        high = max(high, kinks[i] if below < _WINDOW * 3 // 4 else 0.0)
    # Gaussian kinks break either bound about once in 50,000 windows. Raising the lower one takes
    # five outliers, evenly spaced.
    survey["bounds"][0], survey["bounds"][1] = low / 0.85, max(high / 0.25, 2 * survey["quantum"])
    survey["roughness"] = high / 1.15
