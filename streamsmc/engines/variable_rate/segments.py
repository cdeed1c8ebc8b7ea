"""Drawing and scoring a segment: two neighbouring knots as an array [knot, (time, *value)].

The posterior of a chain of knots is the product of its segments' links,

    link(a, b) = p(b.time - a.time | a) p(b.value | a, b.time) prod_t g(y_t | a, b),

over the readings with a.time <= t < b.time. A chain ends at the first knot after the last reading.
"""

import numpy as np

from streamsmc.engines.variable_rate.compiled import Laws
from streamsmc.math.compiling import inline, kernel
from streamsmc.math.random import derive
from streamsmc.modeling.compiled import DT, TIME
from streamsmc.modeling.kernels import run

_ATTEMPTS = 16


@kernel
def draw_value(laws: Laws, segment: np.ndarray, key: int) -> None:
    """Draw the second knot's value, given its time."""
    one = laws.scratch[:1]
    run(laws.loops[0].draw_value, laws.parameters, laws.scratch, segment, segment[1, 1:], one, key)


@kernel
def draw_next(laws: Laws, segment: np.ndarray, key: int) -> None:
    """Draw the second knot. It is put at infinity if the law gives no gap above zero."""
    loops, gap = laws.loops[0], laws.scratch[:1]
    address = loops.draw_initial_gap if segment[0, 0] == laws.origin[0] else loops.draw_gap
    for attempt in range(_ATTEMPTS):
        run(address, laws.parameters, laws.scratch, segment, gap, gap, derive(key, attempt, 1))
        segment[1, 0] = segment[0, 0] + gap[0]
        if segment[1, 0] > segment[0, 0]:
            draw_value(laws, segment, key)
            return
    segment[1, 0] = np.inf


@kernel
def log_gap(laws: Laws, segment: np.ndarray) -> float:
    """The log density of the time between the two knots."""
    loops, gap, out = laws.loops[0], laws.scratch[:1], laws.scratch[1:2]
    gap[0] = segment[1, 0] - segment[0, 0]
    if not gap[0] > 0:
        return -np.inf
    address = loops.initial_gap if segment[0, 0] == laws.origin[0] else loops.gap
    run(address, laws.parameters, laws.scratch, segment, gap, out, 0)
    return out[0]


@kernel
def log_value(laws: Laws, segment: np.ndarray) -> float:
    """The log density of the second knot's value."""
    out = laws.scratch[:1]
    run(laws.loops[0].value, laws.parameters, laws.scratch, segment, segment[1, 1:], out, 0)
    return out[0]


@kernel
def link(laws: Laws, steps: np.ndarray, segment: np.ndarray, since: float) -> float:
    """The log of the link, leaving out the readings before the time `since`.

    Where no reading depends on the value of a knot that is yet to come, it is integrated out.
    """
    total = log_gap(laws, segment)
    if laws.loops[0].looks_ahead or segment[1, 0] <= steps[-1, TIME]:
        total += log_value(laws, segment)
    return total + log_likelihood(laws, steps, segment, since) if total > -np.inf else -np.inf


@kernel
def links(laws: Laws, steps: np.ndarray, chain: np.ndarray, since: float) -> float:
    """The sum of `link` along a chain."""
    total = 0.0
    for k in range(len(chain) - 1):
        total += link(laws, steps, chain[k : k + 2], since)
    return total


@kernel
def log_likelihood(laws: Laws, steps: np.ndarray, segment: np.ndarray, since: float) -> float:
    """The log density of the segment's readings from the time `since` on."""
    total, first = 0.0, count_before(steps, max(since, segment[0, 0]))
    out = laws.scratch[: max(count_before(steps, segment[1, 0]) - first, 0)]
    run(laws.loops[0].readings, laws.parameters, steps[first:], segment, out, out, 0)
    for i in range(len(out)):
        total += out[i]
    return total


@kernel
def count_before(steps: np.ndarray, time: float) -> int:
    """How many steps come before `time`."""
    low, high = 0, len(steps)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if steps[middle, TIME] < time else (low, middle)
    return low


@kernel
def knot_at(chain: np.ndarray, time: float) -> int:
    """The number of the last knot at or before `time`, or -1."""
    low, high = 0, len(chain)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if chain[middle, 0] <= time else (low, middle)
    return low - 1


@inline
def covers(laws: Laws, steps: np.ndarray, time: float) -> bool:
    """Whether `steps` has every reading from `time` on."""
    return time > steps[0, TIME] - steps[0, DT] or steps[0, TIME] <= laws.origin[0]


@inline
def copy_knot(target: np.ndarray, row: int, source: np.ndarray, source_row: int) -> None:
    """Copy one knot."""
    for field in range(source.shape[1]):
        target[row, field] = source[source_row, field]


@inline
def read_segment(cloud: np.ndarray, particle: int, segment: np.ndarray) -> None:
    """Copy one particle's segment out of a cloud, which is an array [knot, field, particle]."""
    for field in range(cloud.shape[1]):
        segment[0, field] = cloud[0, field, particle]
        segment[1, field] = cloud[1, field, particle]


@inline
def write_segment(cloud: np.ndarray, particle: int, segment: np.ndarray) -> None:
    for field in range(cloud.shape[1]):
        cloud[0, field, particle] = segment[0, field]
        cloud[1, field, particle] = segment[1, field]


@kernel
def describe(laws: Laws, step: np.ndarray, cloud: np.ndarray, states: np.ndarray) -> None:
    """Each particle's state at a step, then whether a knot has just passed, and the knot's age."""
    knot, age = states[-2], states[-1]
    run(laws.loops[0].state, laws.parameters, step, cloud, states, age, 0)
    for i in range(len(age)):
        age[i] = step[TIME] - cloud[0, 0, i]
        knot[i] = age[i] < step[DT]
