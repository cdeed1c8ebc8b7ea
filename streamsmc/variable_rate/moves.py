"""Reversible-jump moves on a chain of knots (Green, 1995): birth, death, shift and revalue.

Each acts within a span of time that was chosen without regard to the chain. With m knots in a span
of length L, a birth at a uniform time with a value drawn from q is accepted by the ratio

    link(a, new) link(new, b) / link(a, b) * L / ((m + 1) q(new)),

and a death by its inverse. q is the model's own law, or a Gaussian about the curve as it stands.
The Gaussian's widths are drawn over several decades, so that nothing needs tuning.
"""

from typing import Any, NamedTuple

import numpy as np

from streamsmc.math import exp, log
from streamsmc.math.compiling import inline, kernel
from streamsmc.math.random import derive, generator
from streamsmc.math.special import LOG_SQRT_2PI
from streamsmc.modeling.compiled import TIME
from streamsmc.modeling.kernels import run
from streamsmc.variable_rate.compiled import Laws
from streamsmc.variable_rate.segments import draw_value, holds, in_force, link, log_value, put

_BIRTH, _DEATH, _SHIFT = 0.2, 0.4, 0.55  # cumulative chances; the rest revalue


class Workspace(NamedTuple):
    offer: np.ndarray  # [3, field]: a proposed knot between its neighbours
    pair: np.ndarray  # [2, field]
    widths: np.ndarray  # of the Gaussian proposal
    step: np.ndarray  # a step whose time is free to set


def workspace(width: int, step_size: int) -> Workspace:
    offer, pair = np.zeros((3, width)), np.zeros((2, width))
    return Workspace(offer, pair, np.zeros(width - 1), np.zeros(step_size))


@inline
def log_uniform(rng: Any, low: float, high: float) -> float:
    return low * exp(rng.uniform() * log(high / low))


@kernel
def move(
    laws: Laws,
    steps: np.ndarray,
    work: Workspace,
    chain: np.ndarray,
    count: int,
    start: float,
    end: float,
    key: int,
) -> int:
    """Try one move in the span (start, end] of `chain[:count]`. Returns the new count."""
    rng, knots = generator(key, 0), chain[:count]
    start = max(start, chain[0, 0])
    first, last = in_force(knots, start), in_force(knots, end)
    if last < 0:
        return count
    kind, inside, key = rng.uniform(), last - first, derive(key, 0, 0)
    from_prior, width = rng.uniform() < 0.5, log_uniform(rng, 0.003, 5.0)
    for c in range(len(work.widths)):
        work.widths[c] = laws.spreads[c] * (width if rng.uniform() < 0.5 else 1.0)
    threshold = log(rng.uniform())

    if kind >= _SHIFT or not laws.loops[0].continuous_time:
        k = first + np.int64(rng.below(inside + 1 + laws.loops[0].looks_ahead))
        if _revalue(laws, steps, work, knots, k, width, key) > threshold:
            put(chain, k, work.offer, 1)
    elif kind < _BIRTH:
        time = start + (end - start) * rng.uniform()
        k = in_force(knots, time) + 1
        put(work.offer, 0, chain, k - 1)
        put(work.offer, 2, chain, k)
        work.offer[1, 0] = time
        gain = _insertion(laws, steps, work, from_prior, key, True)
        if gain + log((end - start) / (inside + 1)) > threshold and count < len(chain):
            for j in range(count, k, -1):
                put(chain, j, chain, j - 1)
            put(chain, k, work.offer, 1)
            return count + 1
    elif inside:
        k = first + 1 + np.int64(rng.below(inside))
        for j in range(3):
            put(work.offer, j, chain, k - 1 + j)
        if kind < _DEATH:
            gain = _insertion(laws, steps, work, from_prior, key, False)
            if -gain - log((end - start) / inside) > threshold:
                for j in range(k, count - 1):
                    put(chain, j, chain, j + 1)
                return count - 1
        else:
            time = chain[k, 0] + (end - start) * log_uniform(rng, 0.02, 1.0) * rng.normal()
            if max(start, chain[k - 1, 0]) < time <= min(end, chain[k + 1, 0]):
                old = chain[k - 1 : k + 2]
                if _shift(laws, steps, work, old, time, from_prior, key) > threshold:
                    put(chain, k, work.offer, 1)
    return count


@kernel
def _insertion(
    laws: Laws, steps: np.ndarray, work: Workspace, from_prior: bool, key: int, fresh: bool
) -> float:
    """What the offer's middle knot adds to the log posterior, less log q. Draws it if `fresh`."""
    offer, pair = work.offer, work.pair
    since = offer[0, 0] if laws.loops[0].looks_ahead else offer[1, 0]
    if not holds(laws, steps, since):
        return np.nan
    put(pair, 0, offer, 0)
    put(pair, 1, offer, 2)
    if from_prior and fresh:
        draw_value(laws, offer[:2], key)
    log_q = log_value(laws, offer[:2]) if from_prior else _near(laws, work, pair, offer, key, fresh)
    return _links(laws, steps, offer, since) - link(laws, steps, pair, since) - log_q


@kernel
def _shift(
    laws: Laws,
    steps: np.ndarray,
    work: Workspace,
    old: np.ndarray,
    time: float,
    keep_value: bool,
    key: int,
) -> float:
    """The log ratio for moving the middle knot in time, with its value or along its curve."""
    offer, ratio = work.offer, 0.0
    since = old[0, 0] if laws.loops[0].looks_ahead else min(time, old[1, 0])
    if not holds(laws, steps, since):
        return np.nan
    offer[1, 0] = time
    if not keep_value:
        ratio -= _near(laws, work, old[1:], offer, key, time == time)
        ratio += _near(laws, work, offer[1:], old, key, time != time)
    return ratio + _links(laws, steps, offer, since) - _links(laws, steps, old, since)


@kernel
def _revalue(
    laws: Laws,
    steps: np.ndarray,
    work: Workspace,
    chain: np.ndarray,
    k: int,
    width: float,
    key: int,
) -> float:
    """The log ratio for a random step in one component of knot k, or for a draw from its law."""
    rng, offer, is_first = generator(key, 1), work.offer, chain[k, 0] == laws.origin[0]
    since = chain[k - 1, 0] if laws.loops[0].looks_ahead and k else chain[k, 0]
    is_last = k == len(chain) - 1
    if not (k or is_first) or not holds(laws, steps, since):
        return np.nan
    if is_last and chain[k, 0] <= steps[-1, TIME]:
        return np.nan
    for j in range(3):
        put(offer, j, chain, min(max(k - 1 + j, 0), len(chain) - 1))
    old, new = chain[max(k - 1, 0) : k + 2], offer[int(is_first) : 3 - int(is_last)]
    c, ratio = np.int64(rng.below(len(laws.spreads))), 0.0
    if is_first or (laws.spreads[c] > 0 and rng.uniform() < 0.9):
        offer[1, 1 + c] += laws.spreads[c] * width * rng.normal()
    else:
        draw_value(laws, offer[:2], key)
        ratio = log_value(laws, old[:2]) - log_value(laws, new[:2])
    if is_first:
        ratio = _log_initial(laws, new) - _log_initial(laws, old)
    return ratio + _links(laws, steps, new, since) - _links(laws, steps, old, since)


@kernel
def _near(
    laws: Laws, work: Workspace, curve: np.ndarray, offer: np.ndarray, key: int, fresh: bool
) -> float:
    """The log density of the offer's middle value about a segment's curve. Draws it if `fresh`."""
    rng, centre, total = generator(key, 2), laws.scratch[1:], 0.0
    work.step[TIME] = offer[1, 0]
    run(laws.loops[0].state, laws.parameters, work.step, curve, centre, laws.scratch[:1], 0)
    for c in range(len(work.widths)):
        width = work.widths[c]
        if fresh:
            offer[1, 1 + c] = centre[c] + width * rng.normal()
        if width > 0:
            total -= ((offer[1, 1 + c] - centre[c]) / width) ** 2 / 2 + log(width) + LOG_SQRT_2PI
        elif offer[1, 1 + c] != centre[c]:
            return -np.inf
    return total


@kernel
def _links(laws: Laws, steps: np.ndarray, chain: np.ndarray, since: float) -> float:
    total = 0.0
    for k in range(len(chain) - 1):
        total += link(laws, steps, chain[k : k + 2], since)
    return total


@inline
def _log_initial(laws: Laws, chain: np.ndarray) -> float:
    out = laws.scratch[:1]
    run(laws.loops[0].initial, laws.parameters, laws.scratch, chain, chain[0, 1:], out, 0)
    return out[0]
