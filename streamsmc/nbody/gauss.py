"""The fast Gauss transform, on a grid, in up to three dimensions.

A unit Gaussian is the convolution of three: two narrow windows of variance s**2, and one of
variance 1 - 2 s**2 between them. So we spread the sources onto a grid through one window, blur the
grid along each axis, and read it at the targets through the other (the gridding of Greengard and
Lee, 2004). That sums two Gaussian integrals by the trapezoid rule. Unlike a series expansion it has
no negative term, and its error is relative for each pair that is within `reach`. Pairs further
apart may be lost, so a sum that they could matter to is left for the caller to find another way.
"""

import math
from typing import NamedTuple

import numpy as np

from streamsmc.math import exp
from streamsmc.math.compiling import kernel

MOST_AXES = 3
_WINDOWS = (0.15, 0.3, 0.5)  # a wider one needs fewer cells in all, but more for each point
_DEPTH = 16.0  # sums down to about exp(-_DEPTH) of the total weight are within the tolerance
_BATCH, _CHUNK = 128, 1024


class Grid(NamedTuple):
    """The box, spacing and filter widths of one transform."""

    lower: np.ndarray  # the box that holds every pair within reach
    upper: np.ndarray
    reach: float
    window: float  # s
    spacing: float
    width: int  # a window's cells along one axis
    blur: int  # the blur's cells on each side
    shape: tuple[int, ...]
    cost: float  # rough nanoseconds


def plan(sources: np.ndarray, targets: np.ndarray, tolerance: float) -> Grid | None:
    """The cheapest grid, or None if the points are spread too thinly for one."""
    axes, count = len(sources), sources.shape[1] + targets.shape[1]
    # Each axis has six aliases and four cut-off tails, each of a size under exp(-digits).
    digits = math.log(20 * axes / max(tolerance, 1e-14))
    reach = math.sqrt(2 * (digits + _DEPTH))
    lows = sources.min(axis=1), targets.min(axis=1)
    highs = sources.max(axis=1), targets.max(axis=1)
    lower = np.maximum(np.minimum(*lows), np.maximum(*lows) - reach)
    upper = np.minimum(np.maximum(*highs), np.minimum(*highs) + reach)
    sides = (upper - lower).tolist()
    if not all(0 <= side < 1e9 for side in sides):
        return None
    grids = []
    for window in _WINDOWS:
        # A pair's integrand has this std, and its peak is drawn window**2 of the way across.
        std = window * math.sqrt(1 - window**2)
        spacing = math.pi * std * math.sqrt(2 / digits)
        width = math.ceil(2 * (std * math.sqrt(2 * digits) + window**2 * reach) / spacing)
        blur = math.ceil((reach + 2 * window * math.sqrt(digits)) / spacing)
        shape = tuple(int(side / spacing) + width + 1 for side in sides)
        cells, patch = math.prod(shape), width**axes
        cost = 1e5 + count * (60 * axes + 0.15 * patch) + min(count, cells / 4) * patch * 0.5
        cost += cells * sum(0.2 * min(2 * blur, side) + 2 for side in shape)
        if cells <= min(2**24, 2**18 + 256 * count):
            grids.append(Grid(lower, upper, reach, window, spacing, width, blur, shape, cost))
    return min(grids, key=lambda grid: grid.cost, default=None)


def sums(
    grid: Grid,
    sources: np.ndarray,
    log_weights: np.ndarray,
    targets: np.ndarray,
    tolerance: float,
    floors: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log sum at each target, and a mask of those that may miss the tolerance.

    Those are the sums so small that sources beyond the grid's reach could matter to them.
    """
    axes, peak = len(sources), log_weights.max()
    weights = np.exp(np.maximum(log_weights - peak, -200.0))
    cells, out = np.zeros((1,) * (MOST_AXES - axes) + grid.shape), np.zeros(targets.shape[1])
    _transfer(grid, cells, sources, weights, spread=True)
    variance = 1 - 2 * grid.window**2
    taps = np.exp(-((np.arange(-grid.blur, grid.blur + 1) * grid.spacing) ** 2) / (2 * variance))
    taps *= grid.spacing**2 / (2 * math.pi * grid.window**2 * math.sqrt(variance))
    for axis in range(axes):
        stride = math.prod(grid.shape[axis + 1 :])
        slabs = cells.reshape(-1, grid.shape[axis] * stride)
        cells = np.zeros(cells.shape)
        _blur(slabs, taps, stride, cells.reshape(slabs.shape))
    _transfer(grid, cells, targets, out, spread=False)
    with np.errstate(divide="ignore"):
        out = peak + np.log(out)
    lost = peak + math.log(weights.sum()) - grid.reach**2 / 2
    return out, np.maximum(out, floors) + math.log(tolerance / 2) < lost


def _transfer(
    grid: Grid, cells: np.ndarray, points: np.ndarray, values: np.ndarray, spread: bool
) -> None:
    """Spread `values` onto the cells or read them from there, for the points inside the grid."""
    lower, upper = grid.lower[:, None], grid.upper[:, None]
    inside = np.flatnonzero(((lower <= points) & (points <= upper)).all(axis=0))
    places = (points.take(inside, axis=1) - lower) / grid.spacing
    corners = np.ravel_multi_index(tuple(places.astype(np.int64)), grid.shape)
    order = np.argsort(corners)
    inside = inside[order]
    found, sharpness = values[inside], (grid.spacing / grid.window) ** 2 / 2
    _transfer_sorted(
        cells, grid.width, sharpness, places.take(order, axis=1), corners[order], found, spread
    )
    values[inside] = found


@kernel
def _transfer_sorted(
    cells: np.ndarray,
    width: int,
    sharpness: float,
    places: np.ndarray,
    corners: np.ndarray,
    values: np.ndarray,
    spread: bool,
) -> None:
    """The loop of `_transfer`, over points sorted by the first cell (corner) that they touch.

    Points with the same corner touch the same cells. They work on one contiguous copy of those, the
    `patch`, whose long rows vectorise.
    """
    unused = MOST_AXES - len(places)
    deep, high = 1 if unused > 0 else width, 1 if unused > 1 else width
    windows = np.full((MOST_AXES, width, _BATCH), 1.0)
    patch, plane = np.full((deep, high * width), 0.0), np.empty(high * width)
    for first in range(0, len(values), _BATCH):
        count = min(_BATCH, len(values) - first)
        for axis in range(len(places)):
            some = places[axis, first : first + count]
            for k in range(width):
                for n in range(count):
                    gap = some[n] - np.floor(some[n]) + (width / 2 - 1 - k)
                    windows[unused + axis, k, n] = exp(-sharpness * gap * gap)
        for n in range(count):
            i = first + n
            for c in range(width):
                plane[c] = windows[2, c, n]
            for b in range(high - 1, -1, -1):
                factor = windows[1, b, n]
                for c in range(width):
                    plane[np.uint64(b * width + c)] = factor * plane[c]
            if spread:
                for a in range(deep):
                    factor = values[i] * windows[0, a, n]
                    for m in range(len(plane)):
                        patch[a, m] += factor * plane[m]
                if i + 1 == len(values) or corners[i + 1] != corners[i]:
                    _transfer_patch(cells, corners[i], width, patch, spread)
            else:
                if i == 0 or corners[i - 1] != corners[i]:
                    _transfer_patch(cells, corners[i], width, patch, spread)
                for a in range(deep):
                    total = 0.0
                    for m in range(len(plane)):
                        total += patch[a, m] * plane[m]
                    values[i] += total * windows[0, a, n]


@kernel
def _transfer_patch(
    cells: np.ndarray, corner: int, width: int, patch: np.ndarray, spread: bool
) -> None:
    """Add the patch to the cells from `corner` on and clear it; or, to read, fill it from them."""
    line, z = divmod(corner, cells.shape[2])
    x, y = divmod(line, cells.shape[1])
    for a in range(len(patch)):
        for b in range(patch.shape[1] // width):
            for c in range(width):
                here, there = np.uint64(b * width + c), np.uint64(z + c)
                if spread:
                    cells[x + a, y + b, there] += patch[a, here]
                    patch[a, here] = 0.0
                else:
                    patch[a, here] = cells[x + a, y + b, there]


@kernel
def _blur(slabs: np.ndarray, taps: np.ndarray, stride: int, out: np.ndarray) -> None:
    """Convolve each slab with taps that are `stride` apart, a cache's worth at a time."""
    length = slabs.shape[1]
    for slab in range(len(slabs)):
        for first in range(0, length, _CHUNK):
            for k in range(len(taps)):
                shift, tap = (k - len(taps) // 2) * stride, taps[k]
                start, stop = max(first, -shift), min(first + _CHUNK, length, length - shift)
                for m in range(stop - start):
                    here = np.uint64(start + m)
                    out[slab, here] += tap * slabs[slab, np.uint64(start + shift + m)]
