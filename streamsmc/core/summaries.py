"""The mean, spread and band of a weighted cloud, without sorting it."""

from typing import NamedTuple

import numpy as np

from streamsmc.core.engine import LOWER, MEAN, STD, UPPER
from streamsmc.math.arrays import find_all
from streamsmc.math.bits import where
from streamsmc.math.compiling import allocating_callee, callee, inline, kernel

_MOST_HALVINGS, _FEW = 16, 4


@kernel
def summarize(states: np.ndarray, weights: np.ndarray, tail: float, out: np.ndarray) -> None:
    """Fill `out[statistic, component]`. The weights sum to one; a `tail` of 0 skips the band."""
    for component in range(len(states)):
        values = states[component]
        mean, std = _moments(values, weights)
        out[MEAN, component], out[STD, component] = mean, std
        out[LOWER, component] = out[UPPER, component] = mean
        if tail > 0 and 1e-150 < std < np.inf:
            out[LOWER, component], out[UPPER, component] = _band(values, weights, mean, std, tail)


@kernel
def _moments(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The mean and std. A particle with no weight may hold NaN."""
    mean = variance = 0.0
    for i in range(len(weights)):
        mean += weights[i] * where(weights[i] > 0, values[i], 0.0)
    for i in range(len(weights)):
        variance += weights[i] * where(weights[i] > 0, values[i] - mean, 0.0) ** 2
    return mean, np.sqrt(variance)


@allocating_callee
def _band(
    values: np.ndarray, weights: np.ndarray, mean: float, std: float, tail: float
) -> tuple[float, float]:
    """Exact weighted quantiles: bisection narrows each to a few particles, and selection ends it.

    The upper one is the lower one of the negated values. Each starts between Markov's bounds.
    """
    n, scale = len(weights), 1 / std
    room = np.empty((2, n), np.float32)
    scores, shares = room[0], room[1]
    for i in range(n):
        scores[i], shares[i] = (values[i] - mean) * scale, weights[i]
    start, end = np.float32(-1.01 / np.sqrt(tail)), np.float32(1.01 / np.sqrt(1 - tail))
    lower = upper = _Bracket(start, end, 0.0, 1.0)
    for _ in range(_MOST_HALVINGS):
        left, right = _middle(lower), _middle(upper)
        below, above = _tails(scores, shares, left, -right)
        lower, upper = _narrow(lower, left, below, tail), _narrow(upper, right, above, tail)
        if max(lower.more - lower.less, upper.more - upper.less) * n < _FEW:
            break
    marks, places, members = np.empty(n, np.uint8), np.empty(n, np.uint32), np.empty((2, n))
    ends = mean, mean
    for sign in (np.float32(1), np.float32(-1)):
        bracket, count = lower if sign > 0 else upper, 0
        for i in range(n):
            marks[i] = (sign * scores[i] > bracket.low) & (sign * scores[i] <= bracket.high)
        for k in range(find_all(marks, 1, places)):
            members[0, count], members[1, count] = sign * values[places[k]], weights[places[k]]
            count += members[1, count] > 0
        found = (
            _select(members[0, :count], members[1, :count], tail - bracket.less)
            if count
            else sign * mean
        )
        ends = ends[1], float(sign * found)
    return ends


class _Bracket(NamedTuple):
    """The weight of scores up to `low` is `less` than the tail, and up to `high` is no less."""

    low: np.float32
    high: np.float32
    less: float
    more: float


@inline
def _middle(bracket: _Bracket) -> np.float32:
    return (bracket.low + bracket.high) * np.float32(0.5)


@inline
def _narrow(bracket: _Bracket, cut: np.float32, weight: float, tail: float) -> _Bracket:
    short = weight < tail
    return _Bracket(
        where(short, cut, bracket.low),
        where(short, bracket.high, cut),
        where(short, weight, bracket.less),
        where(short, bracket.more, weight),
    )


@callee
def _tails(
    scores: np.ndarray, shares: np.ndarray, left: np.float32, right: np.float32
) -> tuple[float, float]:
    """The weight at or beyond each cut. float32 doubles the pace, but is summed only in blocks."""
    below = above = 0.0
    for start in range(0, len(scores), 4096):
        block, weights = scores[start : start + 4096], shares[start : start + 4096]
        first = second = none = np.float32(0)
        for i in range(len(block)):
            score, weight = block[i], weights[i]
            first += weight if score <= left else none
            second += weight if score >= right else none
        below, above = below + float(first), above + float(second)
    return below, above


@callee
def _select(values: np.ndarray, weights: np.ndarray, level: float) -> float:
    """The least value whose cumulative weight reaches `level`, by quickselect, in place."""
    count = len(values)
    while True:
        pivot = values[count // 2]
        less = equal = more = 0.0
        for i in range(count):
            less += weights[i] if values[i] < pivot else 0.0
            equal += weights[i] if values[i] == pivot else 0.0
            more += weights[i] if values[i] > pivot else 0.0
        downward = less >= level and less > 0
        if not downward and (less + equal >= level or more == 0):
            return pivot
        level -= 0.0 if downward else less + equal
        kept = 0
        for i in range(count):
            if values[i] < pivot if downward else values[i] > pivot:
                values[kept], weights[kept] = values[i], weights[i]
                kept += 1
        count = kept
