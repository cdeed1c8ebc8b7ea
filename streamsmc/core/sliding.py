"""The window's loop as one kernel, for an engine whose filter and backward pass are kernels.

Driven from Python, each reading would give up the GIL and queue for it again several times, and
two threads would be slower than one.
"""

from typing import Any, NamedTuple

import numpy as np

from streamsmc.core.lags import Wait, ripe, room
from streamsmc.math.compiling import kernel
from streamsmc.math.partials import Partial, invoke, partial
from streamsmc.modeling.compiled import TIME

COUNT, EMITTED = range(2)
_STEPS, _SUMMARIES = np.empty((0, 0)), np.empty((0, 0, 0))


class Kernels(NamedTuple):
    filter: Partial
    smooth: Partial


def bind(filter: tuple[Any, ...], smooth: tuple[Any, ...]) -> Kernels:
    """Each is a kernel, followed by its first arguments.

    `filter(..., steps, summaries)` is as `Engine.filter`. It may stop short at a step that needs
    Python, and return how many are left. `smooth(..., first, count, summaries)` fills in the
    summaries of steps from `first`, given `count` steps.
    """
    return Kernels(
        partial(*filter, then=(_STEPS, _SUMMARIES)), partial(*smooth, then=(0, 0, _SUMMARIES))
    )


@kernel
def slide(
    engine: Kernels,
    wait: Wait,
    times: np.ndarray,
    position: np.ndarray,
    steps: np.ndarray,
    filtered: np.ndarray,
    final: np.ndarray,
    final_times: np.ndarray,
) -> None:
    """Take in steps, and make final what ripens. `position` says how far it got, even on error."""
    first, done, left = position[EMITTED], 0, 0
    while done < len(steps) and not left:
        count, emitted = position[COUNT], position[EMITTED]
        stop = min(done + room(wait, emitted, count), len(steps))
        left = invoke(engine.filter, (steps[done:stop], filtered[done:stop]))
        for row in range(done, stop - left):
            times[count % len(times)] = steps[row, TIME]
            count += 1
        position[COUNT], done = count, stop
        due = ripe(wait, times, emitted, count)
        if due >= wait.block:
            invoke(engine.smooth, (emitted, count, final[emitted - first :][:due]))
            for t in range(emitted, emitted + due):
                final_times[t - first] = times[t % len(times)]
            position[EMITTED] += due
