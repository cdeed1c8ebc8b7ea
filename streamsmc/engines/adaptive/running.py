"""The loops over steps, on the flat array that holds a stream."""

from typing import Any

import numpy as np

from streamsmc.engines.adaptive.backward import BRANCHES
from streamsmc.engines.adaptive.layout import SETTINGS
from streamsmc.math.compiling import inline, kernel
from streamsmc.math.partials import invoke
from streamsmc.modeling.compiled import INDEX

_SETTINGS_SIZE = SETTINGS.itemsize


@inline
def views(stream: np.ndarray, layout: Any) -> tuple[Any, Any, Any]:
    """The settings, the memory and the ring, each as an array of records."""
    end = _SETTINGS_SIZE + layout.memory_size
    return (
        stream[:_SETTINGS_SIZE].view(SETTINGS),
        stream[_SETTINGS_SIZE:end].view(layout.memory),
        stream[end:].view(layout.step),
    )


@kernel
def run(take: int, smooth: int, stream: np.ndarray, steps: np.ndarray, out: np.ndarray) -> None:
    """As `Engine.filter`, given the addresses of a model's two kernels."""
    for row in range(len(steps)):
        invoke((take, (stream,)), (steps[row],))
        if len(out):
            index = int(steps[row, INDEX])
            invoke((smooth, (stream,)), (index, index + 1, out[row : row + 1]))


@inline
def room(layout: Any, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Empty branches, candidates and estimates for a backward pass."""
    return (
        np.empty((2, BRANCHES), layout.branch),
        np.empty(2 * BRANCHES, layout.candidate),
        np.empty(steps, layout.estimate),
    )
