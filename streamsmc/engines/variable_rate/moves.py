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
from streamsmc.engines.variable_rate.proposals import (
    Workspace,
    fit_laplace,
    laplace_proposal,
    local_proposal,
)
from streamsmc.engines.variable_rate.segments import (
    copy_knot,
    covers,
    draw_value,
    knot_at,
    link,
    links,
    log_value,
)
from streamsmc.math import exp, log
from streamsmc.math.compiling import inline, kernel
from streamsmc.math.random import derive, generator
from streamsmc.modeling.compiled import TIME
from streamsmc.modeling.kernels import run

_BIRTH, _DEATH, _SHIFT = 0.2, 0.4, 0.55  # cumulative chances; the rest revalue
_PRIOR, _LOCAL, _LAPLACE = range(3)  # where a value comes from
_LAPLACE_SHARE, _LAPLACE_FROM = 0.2, 3  # with fewer components than this, a fit gains nothing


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
    first, last = knot_at(knots, start), knot_at(knots, end)
    if last < 0:
        return count
    kind, inside, key = rng.uniform(), last - first, derive(key, 0, 0)
    source, width = _PRIOR if rng.uniform() < 0.5 else _LOCAL, log_uniform(rng, 0.003, 5.0)
    if len(laws.spreads) >= _LAPLACE_FROM and rng.uniform() < _LAPLACE_SHARE:
        source = _LAPLACE
    for c in range(len(work.widths)):
        work.widths[c] = laws.spreads[c] * (width if rng.uniform() < 0.5 else 1.0)
    threshold = log(rng.uniform())

    if kind >= _SHIFT or not laws.loops[0].continuous_time:
        k = first + np.int64(rng.below(inside + 1 + laws.loops[0].looks_ahead))
        if _revalue(laws, steps, work, knots, k, source, width, key) > threshold:
            copy_knot(chain, k, work.proposal, 1)
    elif kind < _BIRTH:
        time = start + (end - start) * rng.uniform()
        k = knot_at(knots, time) + 1
        copy_knot(work.proposal, 0, chain, k - 1)
        copy_knot(work.proposal, 2, chain, k)
        work.proposal[1, 0] = time
        gain = _insertion(laws, steps, work, source, key, True)
        if gain + log((end - start) / (inside + 1)) > threshold and count < len(chain):
            for j in range(count, k, -1):
                copy_knot(chain, j, chain, j - 1)
            copy_knot(chain, k, work.proposal, 1)
            return count + 1
    elif inside:
        k = first + 1 + np.int64(rng.below(inside))
        for j in range(3):
            copy_knot(work.proposal, j, chain, k - 1 + j)
        if kind < _DEATH:
            gain = _insertion(laws, steps, work, source, key, False)
            if -gain - log((end - start) / inside) > threshold:
                for j in range(k, count - 1):
                    copy_knot(chain, j, chain, j + 1)
                return count - 1
        else:
            time = chain[k, 0] + (end - start) * log_uniform(rng, 0.02, 1.0) * rng.normal()
            if max(start, chain[k - 1, 0]) < time <= min(end, chain[k + 1, 0]):
                old = chain[k - 1 : k + 2]
                if _shift(laws, steps, work, old, time, source, key) > threshold:
                    copy_knot(chain, k, work.proposal, 1)
    return count


@kernel
def _insertion(
    laws: Laws, steps: np.ndarray, work: Workspace, source: int, key: int, draw: bool
) -> float:
    """The log acceptance ratio for adding the proposal's middle knot, bar the L / (m + 1) term.

    With `draw`, its value is drawn first, as for a birth. Without, it is scored as it is, as for a
    death.
    """
    proposal, pair = work.proposal, work.pair
    since = proposal[0, 0] if laws.loops[0].looks_ahead else proposal[1, 0]
    if not covers(laws, steps, since):
        return np.nan
    copy_knot(pair, 0, proposal, 0)
    copy_knot(pair, 1, proposal, 2)
    if source == _PRIOR:
        if draw:
            draw_value(laws, proposal[:2], key)
        log_q = log_value(laws, proposal[:2])
    elif source == _LOCAL:
        log_q = local_proposal(laws, work, pair, proposal, key, draw)
    else:
        log_q = _fit_and_propose(laws, steps, work, proposal, key, draw)
    return links(laws, steps, proposal, since) - link(laws, steps, pair, since) - log_q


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
    proposal, ratio = work.proposal, 0.0
    since = old[0, 0] if laws.loops[0].looks_ahead else min(time, old[1, 0])
    if not covers(laws, steps, since):
        return np.nan
    proposal[1, 0] = time
    draw = time == time  # a literal True would make Numba compile the proposals again
    if source == _LOCAL:
        ratio -= local_proposal(laws, work, old[1:], proposal, key, draw)
        ratio += local_proposal(laws, work, proposal[1:], old, key, not draw)
    elif source == _LAPLACE:
        ratio -= _fit_and_propose(laws, steps, work, proposal, key, draw)
        ratio += _fit_and_propose(laws, steps, work, old, key, not draw)
    return ratio + links(laws, steps, proposal, since) - links(laws, steps, old, since)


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
    rng, proposal, is_first = generator(key, 1), work.proposal, chain[k, 0] == laws.origin[0]
    since = chain[k - 1, 0] if laws.loops[0].looks_ahead and k else chain[k, 0]
    is_last = k == len(chain) - 1
    if not (k or is_first) or not covers(laws, steps, since):
        return np.nan
    if is_last and chain[k, 0] <= steps[-1, TIME]:
        return np.nan
    for j in range(3):
        copy_knot(proposal, j, chain, min(max(k - 1 + j, 0), len(chain) - 1))
    old, new = chain[max(k - 1, 0) : k + 2], proposal[int(is_first) : 3 - int(is_last)]
    c, ratio = np.int64(rng.below(len(laws.spreads))), 0.0
    if source == _LAPLACE and not (is_first or is_last):
        ratio = -_fit_and_propose(laws, steps, work, proposal, key, not is_first)
        ratio += laplace_proposal(laws, work, old, key, is_first)
    elif is_first or (laws.spreads[c] > 0 and rng.uniform() < 0.9):
        proposal[1, 1 + c] += laws.spreads[c] * width * rng.normal()
    else:
        draw_value(laws, proposal[:2], key)
        ratio = log_value(laws, old[:2]) - log_value(laws, new[:2])
    if is_first:
        ratio = _log_initial(laws, new) - _log_initial(laws, old)
    return ratio + links(laws, steps, new, since) - links(laws, steps, old, since)


@inline
def _fit_and_propose(
    laws: Laws, steps: np.ndarray, work: Workspace, knots: np.ndarray, key: int, draw: bool
) -> float:
    """`laplace_proposal` after `fit_laplace`, or NaN, which rejects the move, if the fit fails."""
    fitted = fit_laplace(laws, steps, work, knots)
    return laplace_proposal(laws, work, knots, key, draw) if fitted else np.nan


@inline
def _log_initial(laws: Laws, chain: np.ndarray) -> float:
    out = laws.scratch[:1]
    run(laws.loops[0].initial, laws.parameters, laws.scratch, chain, chain[0, 1:], out, 0)
    return out[0]
