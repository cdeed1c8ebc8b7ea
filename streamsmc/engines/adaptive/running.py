"""The loops over steps, on the flat array that holds a stream."""

from typing import Any

import numpy as np

from streamsmc.engines.adaptive import forward, report
from streamsmc.engines.adaptive.backward import BRANCHES
from streamsmc.engines.adaptive.layout import SETTINGS
from streamsmc.math.compiling import inline
from streamsmc.modeling.compiled import DT, INDEX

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


@inline
def take(stream: np.ndarray, layout: Any, step: np.ndarray, z: Any, accuracy: float) -> None:
    """Take in one step, whose reading is `z`."""
    settings, memories, ring = views(stream, layout)
    forward.advance(settings[0], memories, ring, int(step[INDEX]), step[DT], z, accuracy)


@inline
def estimate(stream: np.ndarray, layout: Any, first: int, stop: int, count: int) -> np.ndarray:
    """Estimates of the steps from `first` to `stop - 1`, given `count` steps."""
    settings, memories, ring = views(stream, layout)
    branches, candidates, found = room(layout, stop - first)
    report.estimate(settings[0], memories[0], ring, first, count, branches, candidates, found)
    return found


@inline
def room(layout: Any, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Empty branches, candidates and estimates for a backward pass."""
    return (
        np.empty((2, BRANCHES), layout.branch),
        np.empty(2 * BRANCHES, layout.candidate),
        np.empty(steps, layout.estimate),
    )
