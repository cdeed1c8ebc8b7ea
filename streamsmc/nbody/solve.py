"""The three N-body problems, each by the way asked for or by the fastest.

`tails` gives the kernel K (see `kernels`). Sources and targets are arrays `[axis, point]` of finite
numbers, with at least one of each. A log weight or score of -inf leaves its source out.
"""

import math

import numpy as np

from streamsmc.nbody import direct, gauss, proxies, tree_maxima, tree_sums
from streamsmc.nbody.kernels import GAUSSIAN, tile
from streamsmc.nbody.trees import LEAF

_NONE = np.empty(0)
_SAMPLE = 24


def maxima(
    tails: np.ndarray,
    sources: np.ndarray,
    scores: np.ndarray,
    targets: np.ndarray,
    summation: str = "auto",
) -> tuple[np.ndarray, np.ndarray]:
    """For each target j, the greatest of scores[i] + log K(i, j), and the i that gives it.

    >>> points = np.array([[0.0, 4.0]])
    >>> maxima(np.array([GAUSSIAN]), points, np.array([0.0, 1.0]), np.array([[1.0, 2.0]]))
    (array([-0.5, -1. ]), array([0, 1]))
    """
    tails, sources, scores, targets = _arrays(tails, sources, scores, targets)
    if summation == "auto":
        fewest = min(sources.shape[1], targets.shape[1])
        summation = "dual-tree" if fewest >= 200 * 2 ** min(len(tails), 6) else "direct"
    solver = {"direct": direct.maxima, "dual-tree": tree_maxima.maxima}[summation]
    return solver(tails, sources, scores, targets)


def sums(
    tails: np.ndarray,
    sources: np.ndarray,
    log_weights: np.ndarray,
    targets: np.ndarray,
    summation: str = "auto",
    tolerance: float = 1e-6,
    floors: np.ndarray | None = None,
) -> np.ndarray:
    """For each target j, the log of the sum of weights[i] K(i, j).

    Its error is at most `tolerance` times the sum, or times exp(floors[j]) if that is greater.
    """
    tails, sources, log_weights, targets = _arrays(tails, sources, log_weights, targets)
    floors = np.full(targets.shape[1], -np.inf) if floors is None else floors
    if summation == "auto":
        summation = _fastest(tails, sources, targets, tolerance, 1)
    if summation == "direct" or log_weights.max() == -np.inf:
        return direct.sums(tails, sources, log_weights, targets, _NONE, _NONE)
    if summation == "fgt" and not suits_fgt(tails):
        raise ValueError(f"summation is 'fgt', which needs at most {gauss.MOST_AXES} Gaussian axes")
    if summation == "dual-tree" or not (grid := gauss.plan(sources, targets, tolerance)):
        return tree_sums.sums(tails, sources, log_weights, targets, tolerance, floors)
    out, unsure = gauss.sums(grid, sources, log_weights, targets, tolerance, floors)
    if unsure.any():
        way = "dual-tree" if unsure.sum() > 4 * LEAF else "direct"
        far = targets[:, unsure]
        out[unsure] = sums(tails, sources, log_weights, far, way, tolerance, floors[unsure])
    return out


def apportion(
    tails: np.ndarray,
    sources: np.ndarray,
    log_weights: np.ndarray,
    targets: np.ndarray,
    shares: np.ndarray,
    summation: str = "auto",
    tolerance: float = 1e-6,
) -> np.ndarray:
    """For each source i, the sum over targets j of shares[j] w[i] K(i, j) / sum_k w[k] K(k, j).

    This is one backward step of the marginal smoother, with the later step's smoothed weights as
    `shares`. They are above zero and sum to one. The errors of all the sources sum to at most
    `tolerance`.
    """
    tails, sources, log_weights, targets = _arrays(tails, sources, log_weights, targets)
    if summation == "auto":
        summation = _fastest(tails, sources, targets, tolerance / 3, 2)
    if summation == "direct":
        received = np.zeros(len(log_weights))
        direct.sums(tails, sources, log_weights, targets, shares, received)
        return received
    totals = sums(tails, sources, log_weights, targets, summation, tolerance / 3)
    rates = np.where(totals > -np.inf, np.log(shares) - totals, -np.inf)
    # A source that gets far less than an even share needs no relative accuracy.
    floors = -log_weights - math.log(len(log_weights))
    claims = sums(tails, targets, rates, sources, summation, tolerance / 3, floors)
    return np.exp(np.minimum(log_weights + claims, 0.0))


def suits_fgt(tails: np.ndarray) -> bool:
    """Whether the fast Gauss transform applies to this kernel."""
    return len(tails) <= gauss.MOST_AXES and bool((tails == GAUSSIAN).all())


def _fastest(
    tails: np.ndarray, sources: np.ndarray, targets: np.ndarray, tolerance: float, passes: int
) -> str:
    """Compare rough costs in nanoseconds. They are never timed, so that results can be repeated.

    The direct way does the two `passes` of `apportion` as one.
    """
    (axes, n), m = sources.shape, targets.shape[1]
    pair = 1.1 + sum(1.5 if 0 < tail < GAUSSIAN else 0.15 for tail in tails.tolist())
    costs = {"direct": n * m * pair}
    if costs["direct"] < 2e5 * passes:
        return "direct"
    if suits_fgt(tails) and (grid := gauss.plan(sources, targets, tolerance)):
        costs["fgt"] = passes * grid.cost
    sample = np.empty((_SAMPLE, _SAMPLE))
    some = sources.take(np.arange(_SAMPLE) * n // _SAMPLE, axis=1)
    tile(tails, targets, np.arange(1, 2 * _SAMPLE, 2) * m // (2 * _SAMPLE), some, sample)
    # A target meets the sources within the kernel's range and a margin of leaves, or their proxies.
    near = n * np.mean(sample > math.log(tolerance) - 6)
    met = (near ** (1 / axes) + 2 * LEAF ** (1 / axes)) ** axes
    terms = min(n, met, (20.0 * proxies.order_for(tolerance)) ** min(axes, 9))
    costs["dual-tree"] = passes * (2e5 + 200 * (n + m) + m * terms * pair)
    return min(costs, key=costs.__getitem__)


def _arrays(*arrays: np.ndarray) -> list[np.ndarray]:
    return [np.ascontiguousarray(array, float) for array in arrays]
