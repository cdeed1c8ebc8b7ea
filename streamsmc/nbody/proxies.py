"""A few weighted points that stand in for all the sources in a box.

Where the kernel is smooth across the box, it is close to its polynomial interpolant on a grid of
Chebyshev points. Sharing each source's weight among those points by their Lagrange polynomials
gives the interpolant's sum exactly (as in Fong and Darve, 2009). Some shares are negative.
"""

import math
from typing import NamedTuple

import numpy as np

from streamsmc.math import exp, log, log1p, sqrt
from streamsmc.math.compiling import kernel
from streamsmc.nbody.kernels import GAUSSIAN, LAPLACE
from streamsmc.nbody.trees import Tree, distance_bounds

_LOG_ROUNDING = math.log(1e-15)


class Terms(NamedTuple):
    """A tree's sources, followed by room for the proxies of each node that is worth replacing."""

    points: np.ndarray  # [axis, term]
    log_weights: np.ndarray  # [term]: of the weight's size
    signs: np.ndarray  # [term]: 0 for a proxy that has not been made yet
    first: np.ndarray  # [node]: its first proxy, or 0 if it has none
    each: int  # the proxies of one node
    roots: np.ndarray  # the Chebyshev points in [-1, 1]
    scales: np.ndarray  # the leading coefficients of their Lagrange polynomials


def order_for(tolerance: float) -> int:
    """The Chebyshev points along each axis."""
    return math.ceil(3 - 1.1 * math.log10(max(tolerance, 1e-15)))


def reserve(tree: Tree, log_weights: np.ndarray, tolerance: float) -> Terms:
    """Make room for the proxies of each node that has at least twice as many sources."""
    order, (axes, count) = order_for(tolerance), tree.points.shape
    each = min(order**axes, count)
    worthwhile = tree.size >= 2 * each
    first = np.where(worthwhile, count + each * (np.cumsum(worthwhile) - 1), 0)
    room = np.zeros((axes, each * worthwhile.sum()))
    roots = np.cos(np.pi * (np.arange(order) + 0.5) / order)
    scales = 1 / (roots[:, None] - roots + np.eye(order)).prod(axis=1)
    points, signs = np.hstack([tree.points, room]), np.append(np.ones(count), room[0])
    return Terms(points, np.append(log_weights, room[0]), signs, first, each, roots, scales)


@kernel
def log_error(tails: np.ndarray, order: int, sources: Tree, s: int, targets: Tree, t: int) -> float:
    """A bound on the interpolant's error, as a share of the greatest kernel between two nodes.

    Over a half-width r the error is at most 2 (r / 2)**p max|k^(p)| / p!. By Cauchy's estimate
    that derivative is at most p! / radius**p times the most that |k| reaches within that radius in
    the complex plane, which is exp(growth) times k.
    """
    worst = _LOG_ROUNDING
    for axis in range(len(tails)):
        tail, (near, far) = tails[axis], distance_bounds(sources, s, targets, t, axis)
        if tail == GAUSSIAN:
            radius = 2 * order / (sqrt(far * far + 4 * order) + far)
            growth = radius * (far + radius / 2)
        elif tail == LAPLACE:
            if near == 0:
                return np.inf  # the kernel has a corner there
            radius = growth = float(order)
        else:
            radius = sqrt(near * near + tail) * order / (order + tail + 1)
            growth = (tail + 1) * log1p(order / (tail + 1))
        half = (sources.upper[s, axis] - sources.lower[s, axis]) / 2
        worst = max(worst, growth + order * log(half / (2 * radius)))
    # Each axis adds its error, magnified by the others' Lebesgue constants, which are under 3.
    return worst + log(2.0 * len(tails)) + (len(tails) - 1) * math.log(3)


@kernel
def fill_proxies(terms: Terms, tree: Tree, node: int, log_total: float) -> None:
    """Fill in a node's proxies. `log_total` is the log of its weight."""
    order, first = len(terms.roots), terms.first[node]
    weights, shares, basis = np.full(terms.each, 0.0), np.empty(terms.each), np.empty(order)
    for i in range(tree.start[node], tree.start[node] + tree.size[node]):
        shares[0], filled = exp(terms.log_weights[i] - log_total), 1
        for axis in range(len(tree.points)):
            lower, width = tree.lower[node, axis], tree.upper[node, axis] - tree.lower[node, axis]
            at = 2 * (tree.points[axis, i] - lower) / width - 1 if width > 1e-300 else 0.0
            before = after = 1.0
            for k in range(order):
                basis[k] = before * terms.scales[k]
                before *= at - terms.roots[k]
            for k in range(order - 1, -1, -1):
                factor = basis[k] * after
                after *= at - terms.roots[k]
                for m in range(filled):
                    shares[np.uint64(k * filled + m)] = shares[m] * factor
            filled *= order
        for m in range(filled):
            weights[m] += shares[m]
    for m in range(terms.each):
        terms.log_weights[first + m] = log_total + log(abs(weights[m]))
        terms.signs[first + m] = -1.0 if weights[m] < 0 else 1.0
        digits = m
        for axis in range(len(tree.points)):
            lower, width = tree.lower[node, axis], tree.upper[node, axis] - tree.lower[node, axis]
            terms.points[axis, first + m] = lower + width * (terms.roots[digits % order] + 1) / 2
            digits //= order
