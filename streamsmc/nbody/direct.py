"""Every pair in turn: exact, and the fastest way for few points."""

import numpy as np

from streamsmc.math import exp, log
from streamsmc.math.compiling import kernel
from streamsmc.math.reductions import largest
from streamsmc.nbody.kernels import tile

# A tile of this many sources and targets stays in the fastest cache.
_ROWS, _COLUMNS = 8, 256


@kernel
def sums(
    tails: np.ndarray,
    sources: np.ndarray,
    log_weights: np.ndarray,
    targets: np.ndarray,
    shares: np.ndarray,
    received: np.ndarray,
) -> np.ndarray:
    """Return log sum_i weights[i] K(i, j) for each target j.

    Unless `shares` is empty, also divide shares[j] among the sources in proportion to their terms,
    and add each source's part to `received`.
    """
    out, row = np.empty(targets.shape[1]), np.empty((1, len(log_weights)))
    pick = np.empty(1, np.int64)
    for j in range(len(out)):
        pick[0] = j
        tile(tails, targets, pick, sources, row)
        out[j] = _add_row(row[0], log_weights, shares[j] if len(shares) else 0.0, received)
    return out


@kernel
def _add_row(row: np.ndarray, log_weights: np.ndarray, share: float, received: np.ndarray) -> float:
    """Return one target's log sum, given its log kernel with each source in `row`.

    Its `share` is divided among the sources as in `sums`. `row` is overwritten.
    """
    for i in range(len(row)):
        row[i] += log_weights[i]
    peak, total = largest(row), 0.0
    if not np.isfinite(peak):
        return peak
    for i in range(len(row)):
        gap = row[i] - peak
        row[i] = exp(gap if gap > -300.0 else -np.inf)
        total += row[i]
    if share > 0:
        rate = share / total
        for i in range(len(row)):
            received[i] += rate * row[i]
    return peak + log(total)


def maxima(
    tails: np.ndarray, sources: np.ndarray, scores: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return max_i scores[i] + log K(i, j) for each target j, and the i that attains it."""
    best, chosen = np.full(targets.shape[1], -np.inf), np.zeros(targets.shape[1], np.int64)
    everyone, values = np.arange(len(scores)), np.empty((_ROWS, _COLUMNS))
    for first in range(0, len(best), _COLUMNS):
        part = slice(first, first + _COLUMNS)
        block = targets[:, part].copy()
        update_maxima(tails, sources, scores, everyone, block, best[part], chosen[part], values)
    return best, chosen


@kernel
def update_maxima(
    tails: np.ndarray,
    sources: np.ndarray,
    scores: np.ndarray,
    picks: np.ndarray,
    targets: np.ndarray,
    best: np.ndarray,
    chosen: np.ndarray,
    values: np.ndarray,
) -> None:
    """Update each target's `best` and `chosen` with the sources in `picks`. `values` is scratch."""
    for first in range(0, len(picks), len(values)):
        some = picks[first : first + len(values)]
        tile(tails, sources, some, targets, values)
        for r in range(len(some)):
            source = some[r]
            score = scores[source]
            for j in range(len(best)):
                value, held, holder = values[r, j] + score, best[j], chosen[j]
                chosen[j] = source if value > held else holder
                best[j] = value if value > held else held
