"""Reversible-jump moves on a chain of knots (Green, 1995): birth, death, shift and revalue.

Each acts within a span of time that was chosen without regard to the chain. With m knots in a span
of length L, a birth at a uniform time with a value drawn from q is accepted by the ratio

    link(a, new) link(new, b) / link(a, b) * L / ((m + 1) q(new)),

and a death by its inverse. q is the model's own law, or one of the Gaussians in `proposals`.
Widths are drawn over several decades, so that nothing needs tuning.
"""

from typing import Any

import numpy as np

from streamsmc.engines.variable_rate.compiled import Laws
from streamsmc.engines.variable_rate.proposals import Workspace, fit, fitted, near
from streamsmc.engines.variable_rate.segments import (
    draw_value,
    holds,
    in_force,
    link,
    links,
    log_value,
    put,
)
from streamsmc.math import exp, log
from streamsmc.math.compiling import inline, kernel
from streamsmc.math.random import derive, generator
from streamsmc.modeling.compiled import TIME
from streamsmc.modeling.kernels import run

_BIRTH, _DEATH, _SHIFT = 0.2, 0.4, 0.55  # cumulative chances; the rest revalue
_PRIOR, _NEAR, _FITTED = range(3)  # where a value comes from
_FITTED_SHARE, _FITTED_FROM = 0.2, 3  # with fewer components than this, a fit gains nothing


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
    source, width = _PRIOR if rng.uniform() < 0.5 else _NEAR, log_uniform(rng, 0.003, 5.0)
    if len(laws.spreads) >= _FITTED_FROM and rng.uniform() < _FITTED_SHARE:
        source = _FITTED
    for c in range(len(work.widths)):
        work.widths[c] = laws.spreads[c] * (width if rng.uniform() < 0.5 else 1.0)
    threshold = log(rng.uniform())

    if kind >= _SHIFT or not laws.loops[0].continuous_time:
        k = first + np.int64(rng.below(inside + 1 + laws.loops[0].looks_ahead))
        if _revalue(laws, steps, work, knots, k, source, width, key) > threshold:
            put(chain, k, work.offer, 1)
    elif kind < _BIRTH:
        time = start + (end - start) * rng.uniform()
        k = in_force(knots, time) + 1
        put(work.offer, 0, chain, k - 1)
        put(work.offer, 2, chain, k)
        work.offer[1, 0] = time
        gain = _insertion(laws, steps, work, source, key, True)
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
            gain = _insertion(laws, steps, work, source, key, False)
            if -gain - log((end - start) / inside) > threshold:
                for j in range(k, count - 1):
                    put(chain, j, chain, j + 1)
                return count - 1
        else:
            time = chain[k, 0] + (end - start) * log_uniform(rng, 0.02, 1.0) * rng.normal()
            if max(start, chain[k - 1, 0]) < time <= min(end, chain[k + 1, 0]):
                old = chain[k - 1 : k + 2]
                if _shift(laws, steps, work, old, time, source, key) > threshold:
                    put(chain, k, work.offer, 1)
    return count


@kernel
def _insertion(
    laws: Laws, steps: np.ndarray, work: Workspace, source: int, key: int, fresh: bool
) -> float:
    """What the offer's middle knot adds to the log posterior, less log q. Draws it if `fresh`."""
    offer, pair = work.offer, work.pair
    since = offer[0, 0] if laws.loops[0].looks_ahead else offer[1, 0]
    if not holds(laws, steps, since):
        return np.nan
    put(pair, 0, offer, 0)
    put(pair, 1, offer, 2)
    if source == _PRIOR:
        if fresh:
            draw_value(laws, offer[:2], key)
        log_q = log_value(laws, offer[:2])
    elif source == _NEAR:
        log_q = near(laws, work, pair, offer, key, fresh)
    else:
        log_q = _refit(laws, steps, work, offer, key, fresh)
    return links(laws, steps, offer, since) - link(laws, steps, pair, since) - log_q


@kernel
def _shift(
    laws: Laws,
    steps: np.ndarray,
    work: Workspace,
    old: np.ndarray,
    time: float,
    source: int,
    key: int,
) -> float:
    """The log ratio for moving the middle knot in time, with its value or with a new one."""
    offer, ratio = work.offer, 0.0
    since = old[0, 0] if laws.loops[0].looks_ahead else min(time, old[1, 0])
    if not holds(laws, steps, since):
        return np.nan
    offer[1, 0] = time
    fresh = time == time  # a literal True would make Numba compile the proposals again
    if source == _NEAR:
        ratio -= near(laws, work, old[1:], offer, key, fresh)
        ratio += near(laws, work, offer[1:], old, key, not fresh)
    elif source == _FITTED:
        ratio -= _refit(laws, steps, work, offer, key, fresh)
        ratio += _refit(laws, steps, work, old, key, not fresh)
    return ratio + links(laws, steps, offer, since) - links(laws, steps, old, since)


@kernel
def _revalue(
    laws: Laws,
    steps: np.ndarray,
    work: Workspace,
    chain: np.ndarray,
    k: int,
    source: int,
    width: float,
    key: int,
) -> float:
    """The log ratio for a random step in one component of knot k, or for a whole new value."""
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
    if source == _FITTED and not (is_first or is_last):
        ratio = -_refit(laws, steps, work, offer, key, not is_first)
        ratio += fitted(laws, work, old, key, is_first)
    elif is_first or (laws.spreads[c] > 0 and rng.uniform() < 0.9):
        offer[1, 1 + c] += laws.spreads[c] * width * rng.normal()
    else:
        draw_value(laws, offer[:2], key)
        ratio = log_value(laws, old[:2]) - log_value(laws, new[:2])
    if is_first:
        ratio = _log_initial(laws, new) - _log_initial(laws, old)
    return ratio + links(laws, steps, new, since) - links(laws, steps, old, since)


@inline
def _refit(
    laws: Laws, steps: np.ndarray, work: Workspace, knots: np.ndarray, key: int, fresh: bool
) -> float:
    return fitted(laws, work, knots, key, fresh) if fit(laws, steps, work, knots) else np.nan


@inline
def _log_initial(laws: Laws, chain: np.ndarray) -> float:
    out = laws.scratch[:1]
    run(laws.loops[0].initial, laws.parameters, laws.scratch, chain, chain[0, 1:], out, 0)
    return out[0]
