"""Reversible-jump moves (Green, 1995) on a chain of knots, whose readings each see several.

A move writes a changed copy of the chain, and gives the log ratio of its proposal's densities.
Where the two chains differ then says which links and readings enter the ratio of their posteriors.
Each acts within a span (start, now] that was chosen without regard to the chain. With m knots in a
span of length L, a birth with a value from q has the ratio L / ((m + 1) q), and a death the
inverse.
"""

from typing import Any, NamedTuple

import numpy as np

from streamsmc.engines.variable_rate.compiled import Laws
from streamsmc.engines.variable_rate.segments import (
    copy_knot,
    count_before,
    covers,
    draw_next,
    draw_value,
    knot_at,
    log_gap,
    log_value,
)
from streamsmc.math import exp, log
from streamsmc.math.arrays import borrow
from streamsmc.math.compiling import inline, kernel
from streamsmc.math.random import derive, generator
from streamsmc.math.special import LOG_SQRT_2PI
from streamsmc.modeling.compiled import TIME
from streamsmc.modeling.kernels import run

# The cumulative chances of each kind of move. The rest are deaths.
_REGROW, _REVALUE, _SHIFT, _BIRTH = 0.25, 0.6, 0.75, 0.875


class Context(NamedTuple):
    laws: Laws
    steps: np.ndarray  # the recent ones
    window: np.ndarray  # scratch, [knot, (time, *value)]
    ahead: int  # how many of a window's knots come after its reading
    gap: float  # a usual one


@kernel
def rejuvenate(context: Context, cloud: np.ndarray, moves: int, key: int) -> None:
    """Move the chains of `cloud` [knot, field, particle], which are padded as `kernels` says."""
    context, (held, width, particles) = borrow(context), cloud.shape
    chain, offer = np.empty((2 * held, width)), np.empty((2 * held, width))
    for i in range(particles):
        count = 0
        for k in range(held):
            time = cloud[k, 0, i]
            if time > (chain[count - 1, 0] if count else -np.inf) or time == np.inf:
                for field in range(width):
                    chain[count, field] = cloud[k, field, i]
                count += 1
        if count <= context.ahead or not chain[count - 1, 0] < np.inf:
            continue
        for attempt in range(moves):
            taken = _move(context, chain[:count], offer, derive(key, i, attempt))
            if taken:
                chain, offer, count = offer, chain, taken
        for k in range(held):
            for field in range(width):
                cloud[k, field, i] = chain[max(count - held + k, 0), field]
            if count - held + k < 0 and chain[0, 0] != context.laws.origin[0]:
                cloud[k, 0, i] = -np.inf


@kernel
def _move(context: Context, chain: np.ndarray, offer: np.ndarray, key: int) -> int:
    """Returns the length of the offer if it is taken, and otherwise 0."""
    laws, rng, count, now = context.laws, generator(key, 0), len(chain), context.steps[-1, TIME]
    if count + 1 >= len(offer):
        return 0
    span = context.gap * _log_uniform(rng, 0.2, 2.0 + len(context.window))
    start = max(now - span, laws.origin[0])
    kind, first, last = rng.uniform(), knot_at(chain, start), count - 1 - context.ahead
    threshold, width, ratio = log(rng.uniform()), _log_uniform(rng, 0.02, 2.0), 0.0
    is_local, key = rng.uniform() < 0.7 and laws.spreads.min() > 0, derive(key, 0, 0)
    if first < 0:
        return 0
    for k in range(count):
        copy_knot(offer, k, chain, k)

    if kind < _REGROW:  # from the model's own laws, whose densities then cancel
        since = now if rng.uniform() < 0.6 else start
        count = kept = knot_at(chain, since) + 1 + np.int64(rng.below(context.ahead))
        while count < len(offer) and offer[max(count - context.ahead, 0), 0] <= now:
            draw_next(laws, offer[count - 1 : count + 1], derive(key, count, 0))
            count += 1
        if count == len(offer) or not since < offer[kept, 0] <= offer[count - 1, 0] < np.inf:
            return 0
        ratio = _links(laws, chain[kept - 1 :]) - _links(laws, offer[kept - 1 : count])
    elif kind < _REVALUE or not laws.loops[0].continuous_time:
        k, c = first + np.int64(rng.below(count - first)), np.int64(rng.below(len(laws.spreads)))
        if laws.spreads[c] > 0:
            offer[k, 1 + c] += laws.spreads[c] * width * rng.normal()
        elif k:
            draw_value(laws, offer[k - 1 : k + 1], key)
            ratio = log_value(laws, chain[k - 1 : k + 1]) - log_value(laws, offer[k - 1 : k + 1])
    elif kind < _SHIFT:
        k = first + 1 + np.int64(rng.below(count - first - 1))
        time = offer[k, 0] = chain[k, 0] + context.gap * width * rng.normal()
        if time <= start or (time <= now) != (k <= last):
            return 0
    elif kind < _BIRTH:
        time = start + (now - start) * rng.uniform()
        k = knot_at(chain, time) + 1
        for j in range(k, count):
            copy_knot(offer, j + 1, chain, j)
        offer[k, 0], count = time, count + 1
        ratio = log((now - start) / (last - first + 1))
        ratio -= _guess(laws, offer[k - 1 : k + 2], is_local, width, key, count > 0)
    elif last > first:
        k = first + 1 + np.int64(rng.below(last - first))
        for j in range(k, count - 1):
            copy_knot(offer, j, chain, j + 1)
        ratio, count = -log((now - start) / (last - first)), count - 1
        ratio += _guess(laws, chain[k - 1 : k + 2], is_local, width, key, count < 0)
    return count if ratio + _gain(context, chain, offer[:count]) > threshold else 0


@kernel
def _guess(
    laws: Laws, knots: np.ndarray, is_local: bool, width: float, key: int, draw: bool
) -> float:
    """The log density of the middle knot's value, which it may `draw` first.

    That is by the model's transition, or from around the straight line between its neighbours.
    """
    if not is_local:
        if draw:
            draw_value(laws, knots[:2], key)
        return log_value(laws, knots[:2])
    rng, total = generator(key, 0), 0.0
    share = (knots[1, 0] - knots[0, 0]) / (knots[2, 0] - knots[0, 0])
    for c in range(1, knots.shape[1]):
        mean, std = knots[0, c] + share * (knots[2, c] - knots[0, c]), laws.spreads[c - 1] * width
        if draw:
            knots[1, c] = mean + std * rng.normal()
        total -= 0.5 * ((knots[1, c] - mean) / std) ** 2 + log(std) + LOG_SQRT_2PI
    return total


@kernel
def _gain(context: Context, old: np.ndarray, new: np.ndarray) -> float:
    """The log ratio of the posteriors. NaN if it needs knots or readings that are not held."""
    laws, behind = context.laws, len(context.window) - context.ahead
    shorter = min(len(old), len(new))
    front = back = 0  # how many knots they share at each end
    while front < shorter and _are_equal(old, front, new, front):
        front += 1
    while front + back < shorter and _are_equal(old, len(old) - 1 - back, new, len(new) - 1 - back):
        back += 1
    opening = max(front - context.ahead, 0)  # once this knot is passed, readings see a change
    has_context = front >= len(context.window) - 1 or old[0, 0] == laws.origin[0]
    if not (has_context and covers(laws, context.steps, old[opening, 0])):
        return np.nan
    total = 0.0
    for chain, sign in ((new, 1.0), (old, -1.0)):
        stop = len(chain) - back
        total += sign * _links(laws, chain[max(front - 1, 0) : stop + 1])
        if not front:
            out = laws.scratch[:1]
            run(laws.loops[0].initial, laws.parameters, laws.scratch, chain, chain[0, 1:], out, 0)
            total += sign * out[0]
        if not total > -np.inf:
            return np.nan
        for k in range(opening, min(stop + behind - 1, len(chain) - context.ahead)):
            total += sign * _log_likelihood(context, chain, k)
    return total


@kernel
def _links(laws: Laws, chain: np.ndarray) -> float:
    """The log density of each knot but the first, given the one before."""
    total = 0.0
    for k in range(len(chain) - 1):
        total += log_gap(laws, chain[k : k + 2])
        total += log_value(laws, chain[k : k + 2]) if total > -np.inf else 0.0
    return total


@kernel
def _log_likelihood(context: Context, chain: np.ndarray, k: int) -> float:
    """Of the readings between knot k and the next."""
    laws, steps, window, total = context.laws, context.steps, context.window, 0.0
    for j in range(len(window)):
        copy_knot(window, j, chain, max(k + context.ahead + 1 - len(window) + j, 0))
    first = count_before(steps, chain[k, 0])
    out = laws.scratch[: max(count_before(steps, chain[k + 1, 0]) - first, 0)]
    run(laws.loops[0].readings, laws.parameters, steps[first:], window, out, out, 0)
    for i in range(len(out)):
        total += out[i]
    return total


@inline
def _are_equal(first: np.ndarray, j: int, second: np.ndarray, k: int) -> bool:
    same = True
    for field in range(first.shape[1]):
        same &= first[j, field] == second[k, field]
    return same


@inline
def _log_uniform(rng: Any, low: float, high: float) -> float:
    return low * exp(rng.uniform() * log(high / low))
