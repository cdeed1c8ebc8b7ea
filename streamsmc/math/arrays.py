"""Array operations that Numba's own versions do slowly."""

import numpy as np

from streamsmc.math.compiling import kernel


@kernel
def assign(target: np.ndarray, source: np.ndarray) -> None:
    """`target[:] = source` for contiguous arrays. Slice assignment takes seconds to compile."""
    for i in range(source.size):
        target.flat[i] = source.flat[i]


@kernel
def rotate(values: np.ndarray) -> None:
    """Move each entry one place down, in place, and the first to the end."""
    first = values[0]
    for i in range(len(values) - 1):
        values[i] = values[i + 1]
    values[-1] = first
