"""What a state did between two readings, given the estimates at both.

A bridge gives the mean there, and the variance that is added to that of the two estimates. This
module has the bridge that needs no formula for the model: a straight line, around which the state
strays as far as this stream has been seen to stray over such a length of time.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from streamsmc.math.compiling import inline, kernel


class Course(NamedTuple):
    """What is known of how one component moves."""

    minimum: float | None = None
    maximum: float | None = None
    period: float | None = None  # of an angle, which is given from `minimum` on, or from 0
    rises: bool = False  # a counter, which falls only when it is reset
    holds: bool = False  # it keeps its value until the next reading
    of_reading: bool = False  # it describes a reading, so the next reading's is given


class Spans(NamedTuple):
    """For each of some times, the estimates before and after it. Rows are times."""

    time: np.ndarray
    start: np.ndarray
    end: np.ndarray
    share: np.ndarray  # [row, 1]: how much of the way from start to end the time is
    means: tuple[np.ndarray, np.ndarray]  # each [row, component]
    variances: tuple[np.ndarray, np.ndarray]
    notes: np.ndarray  # what `Bridge.observe` gave for the estimate at the end


class Bridge(Protocol):
    state: dict[str, np.ndarray]

    def observe(self, times: np.ndarray, means: np.ndarray, stds: np.ndarray) -> np.ndarray:
        """Take in the next final estimates, and return a row of notes for each."""

    def between(self, spans: Spans) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the added variance, each [row, component]."""


_STRIDES = 24  # estimates are compared 1, 2, 4 and so on apart
_OCTAVES, _SHORTEST = 64, -24  # lengths of time, by their binary logarithm
_MEMORY = 48
_LEAP = 100.0  # a sample counts for at most this many times the usual, so one jump is forgotten
_TIME, _VALUE = range(2)
_RATE, _SAMPLES = range(2)


class EmpiricalBridge:
    """A Brownian bridge whose variance comes from a running variogram of the estimates.

    Of three estimates that span a time T, the middle one, a share w of the way, lies off the line
    between the others by r. Then r² / (w (1 - w) T) is a sample of the variance per unit of time
    at that scale. It is constant for a random walk and grows with T for a smooth signal.
    """

    def __init__(self, courses: Sequence[Course]) -> None:
        self._periods = np.array([course.period or 0.0 for course in courses])
        self.state = {
            "counts": np.zeros(len(courses), np.int64),
            "recent": np.zeros((len(courses), _STRIDES, 2, 2)),  # the last two of each stride
            "variogram": np.zeros((len(courses), _OCTAVES, 2)),
        }

    def observe(self, times: np.ndarray, means: np.ndarray, stds: np.ndarray) -> np.ndarray:
        strays = np.zeros(means.shape)
        _observe(times, means, stds, self._periods, *self.state.values(), strays)
        return strays

    def between(self, spans: Spans) -> tuple[np.ndarray, np.ndarray]:
        (before, after), share = spans.means, spans.share
        return before + share * (after - before), share * (1 - share) * spans.notes


@kernel
def _observe(
    times: np.ndarray,
    means: np.ndarray,
    stds: np.ndarray,
    periods: np.ndarray,
    counts: np.ndarray,
    recents: np.ndarray,
    variograms: np.ndarray,
    strays: np.ndarray,
) -> None:
    """Write the variance that each component gained since the estimate before, and learn."""
    for k in range(len(periods)):
        recent, variogram = recents[k], variograms[k]
        for row in range(len(times)):
            time, value, count = times[row], means[row, k], counts[k]
            span, move = time - recent[0, 1, _TIME], value - recent[0, 1, _VALUE]
            if not math.isfinite(value) or (count and span == 0):
                continue
            if span < 0:  # a file's clock has stepped back
                count = counts[k] = 0
            if periods[k]:
                move -= periods[k] * np.rint(move / periods[k])
                value = recent[0, 1, _VALUE] + move
            if count:
                usual, surprise = span * _rate(variogram, span), move * move
                if count > 1:
                    pace = recent[0, 1, _TIME] - recent[0, 0, _TIME]
                    trend = (recent[0, 1, _VALUE] - recent[0, 0, _VALUE]) * span / pace
                    surprise = min(surprise, (move - trend) ** 2)
                # A move far beyond the usual is a jump, which may have come at any time.
                strays[row, k] = max(usual, surprise - 3 * usual)
            for stride in range(_STRIDES):
                if count % (1 << stride):
                    break
                pair = recent[stride]
                if count >> stride > 1:
                    _learn(variogram, pair, time, value, stds[row, k])
                pair[0, _TIME], pair[0, _VALUE] = pair[1, _TIME], pair[1, _VALUE]
                pair[1, _TIME], pair[1, _VALUE] = time, value
            counts[k] += 1


@inline
def _learn(variogram: np.ndarray, pair: np.ndarray, time: float, value: float, std: float) -> None:
    span = time - pair[0, _TIME]
    share = (pair[1, _TIME] - pair[0, _TIME]) / span
    if 0.1 < share < 0.9:  # nearer an end, it tells of a shorter scale
        off = pair[1, _VALUE] - pair[0, _VALUE] - share * (value - pair[0, _VALUE])
        sample, cell = off * off / (share * (1 - share) * span), variogram[round(_octave(span))]
        if cell[_SAMPLES] > 4:
            sample = min(sample, _LEAP * (cell[_RATE] + std * std / span))
        if math.isfinite(sample):
            cell[_SAMPLES] = min(cell[_SAMPLES] + 1, _MEMORY)
            cell[_RATE] += (sample - cell[_RATE]) / cell[_SAMPLES]


@inline
def _rate(variogram: np.ndarray, span: float) -> float:
    """The mean of the nearest octaves on either side, by their nearness and their samples."""
    place, total, weight = _octave(span), 0.0, 0.0
    for direction in (-1, 1):
        octave, samples = int(place) + (direction > 0), 0.0
        while 0 <= octave < _OCTAVES and samples < 4:
            cell = variogram[octave]
            share = min(cell[_SAMPLES], 4.0) / (abs(octave - place) + 0.1) ** 2
            total, weight = total + share * cell[_RATE], weight + share
            octave, samples = octave + direction, samples + cell[_SAMPLES]
    return total / weight if weight else 0.0


@inline
def _octave(span: float) -> float:
    return min(max(np.log2(span) - _SHORTEST, 0.0), _OCTAVES - 1.0)
