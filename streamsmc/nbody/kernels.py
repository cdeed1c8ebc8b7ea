"""The kernels: products over the axes of functions that fall with distance.

Points are arrays `[axis, point]`, already divided by the kernel's scale. `tails[axis]` picks that
axis's log kernel, which is 0 at no distance:

    GAUSSIAN          -z**2 / 2
    LAPLACE           -|z|
    any other df > 0  -(df + 1) / 2 * log(1 + z**2 / df), which is Student's t
"""

import numpy as np

from streamsmc.math import log1p
from streamsmc.math.compiling import inline, kernel

GAUSSIAN = np.inf
LAPLACE = 0.0


@inline
def _student(df: float, z: float) -> float:
    return -0.5 * (df + 1) * log1p(z * z * (1 / df))


@kernel
def log_kernel(tail: float, z: float) -> float:
    """The log kernel of one axis at the scaled distance z."""
    if tail == GAUSSIAN:
        return -0.5 * z * z
    return -abs(z) if tail == LAPLACE else _student(tail, z)


@kernel
def tile(
    tails: np.ndarray, rows: np.ndarray, picks: np.ndarray, columns: np.ndarray, out: np.ndarray
) -> None:
    """out[r, c] is the log kernel between the points rows[:, picks[r]] and columns[:, c]."""
    count = columns.shape[1]
    for axis in range(len(tails)):
        tail = tails[axis]
        for r in range(len(picks)):
            at = rows[axis, picks[r]]
            if tail == GAUSSIAN:
                for c in range(count):
                    z = columns[axis, c] - at
                    out[r, c] = (out[r, c] if axis else 0.0) - 0.5 * z * z
            elif tail == LAPLACE:
                for c in range(count):
                    out[r, c] = (out[r, c] if axis else 0.0) - abs(columns[axis, c] - at)
            else:
                for c in range(count):
                    out[r, c] = (out[r, c] if axis else 0.0) + _student(tail, columns[axis, c] - at)
