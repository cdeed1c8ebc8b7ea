"""The variable-rate particle filter (Godsill, Vermaak, Ng and Li, 2007).

A particle is a chain of knots that ends at the first one after the latest reading. A step extends
each chain from the model's laws until that holds again, and weighs it by the reading. After
resampling, reversible-jump moves on the recent knots pull the copies apart.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.core.engine import ALARMS
from streamsmc.core.health import COLLAPSE, EFFECTIVE_SIZE, tally
from streamsmc.core.reliability import MISFIT
from streamsmc.core.summaries import summarize
from streamsmc.engines.variable_rate.compiled import Laws
from streamsmc.engines.variable_rate.segments import (
    copy_knot,
    describe,
    draw_next,
    read_segment,
    write_segment,
)
from streamsmc.engines.variable_rate.tree import Tree, grow, room
from streamsmc.math import log
from streamsmc.math.arrays import borrow
from streamsmc.math.bits import to_bits
from streamsmc.math.compiling import allocating_callee, kernel
from streamsmc.math.random import derive
from streamsmc.math.reductions import normalize
from streamsmc.modeling.compiled import INDEX, TIME
from streamsmc.modeling.kernels import run
from streamsmc.smc.monitor import REPLICAS, is_misfit, spread_out
from streamsmc.smc.resampling import effective_size, resample

# What `advance` stopped for.
FINISHED, FULL, COLLAPSED, RESAMPLED = range(4)
_EXTEND, _SELECT, _REPLICATE = 300, 301, 320
MOST_KNOTS = 100_000  # between two steps of a prediction or a simulation

SETTINGS = np.dtype(
    [(name, "i8") for name in ("scheme", "observation_size")]
    + [(name, "f8") for name in ("resample_below", "tail")]
)


class Filter(NamedTuple):
    settings: np.ndarray  # one record of SETTINGS
    seed: np.ndarray
    totals: np.ndarray
    cloud: np.ndarray  # [knot, field, particle]: each particle's current segment
    log_weights: np.ndarray  # normalised
    weights: np.ndarray
    states: np.ndarray  # scratch, [component, particle]
    flags: np.ndarray  # a ring of each step's alarms
    misfits: np.ndarray  # see `smc.monitor`


@kernel
def advance(
    f: Filter, laws: Laws, tree: Tree, steps: np.ndarray, summaries: np.ndarray
) -> tuple[int, int]:
    """Take steps until one needs the caller. Returns how many are complete, and the reason.

    After FULL or COLLAPSED the step is to be tried again. RESAMPLED asks for moves.
    """
    f, laws, tree = borrow((f, laws, tree))
    settings, count, gains = f.settings[0], len(f.weights), f.states[0]
    for row in range(len(steps)):
        step, t = steps[row], int(steps[row, INDEX])
        if not _extend(f, laws, tree, step[TIME], t):
            return row, FULL
        y, observed = step[len(step) - settings.observation_size :], False
        for value in y:
            observed |= value == value
        if observed:
            run(laws.loops[0].weigh, laws.parameters, step, f.cloud, y, gains, 0)
            for i in range(count):
                gains[i] += f.log_weights[i]
            evidence = normalize(gains, f.states[1])
            if not COLLAPSE <= evidence < np.inf:
                return row, COLLAPSED
            for i in range(count):
                f.log_weights[i], f.weights[i] = gains[i] - evidence, f.states[1, i]
            tally(f.totals, evidence)
        size = f.totals[EFFECTIVE_SIZE] = effective_size(f.weights)
        misfit = len(f.misfits) > 0 and _is_misfit(
            f, laws, step, y, derive(f.seed[0], t, _REPLICATE)
        )
        alarms = f.flags[t % len(f.flags)] = MISFIT * misfit
        if size < settings.resample_below * count or settings.resample_below == 1:
            _resample(f, tree, derive(f.seed[0], t, _SELECT))
            return row + 1, RESAMPLED
        if len(summaries):
            describe(laws, step, f.cloud, f.states)
            summarize(f.states, f.weights, settings.tail, summaries[row])
            summaries[row, ALARMS, 0] = alarms
    return len(steps), FINISHED


@kernel
def _extend(f: Filter, laws: Laws, tree: Tree, time: float, t: int) -> bool:
    """Pass each knot up to `time`. If the tree fills first, a later call goes on from there."""
    segment, key = np.empty(f.cloud.shape[:2]), derive(f.seed[0], t, _EXTEND)
    for i in range(len(f.weights)):
        while f.cloud[1, 0, i] <= time:
            if not room(tree):
                return False
            read_segment(f.cloud, i, segment)
            tree.leaves[i] = grow(tree, tree.leaves[i], segment, 1, t, f.weights[i])
            copy_knot(segment, 0, segment, 1)
            draw_next(laws, segment, derive(key, i, to_bits(segment[0, 0])))
            write_segment(f.cloud, i, segment)
    return True


@allocating_callee
def _is_misfit(f: Filter, laws: Laws, step: np.ndarray, y: np.ndarray, key: int) -> bool:
    segments = f.cloud.reshape(-1, len(f.weights))
    some, replicas = np.empty((len(segments), REPLICAS)), np.empty((len(y), REPLICAS))
    spread_out(segments, len(f.weights), some)
    run(laws.loops[0].observe, laws.parameters, step, some, replicas, replicas[0], key)
    return is_misfit(y, replicas, f.misfits)


@kernel
def _resample(f: Filter, tree: Tree, key: int) -> None:
    count, spare = len(f.weights), f.states[0]
    ancestors = np.empty(count, np.uint32)
    resample(f.settings[0].scheme, f.weights, 1.0, key, ancestors)
    for values in f.cloud.reshape(-1, count):
        for i in range(count):
            spare[i] = values[ancestors[i]]
        for i in range(count):
            values[i] = spare[i]
    for i in range(count):
        spare[i] = tree.leaves[ancestors[i]]
    for i in range(count):
        tree.leaves[i], f.weights[i], f.log_weights[i] = spare[i], 1 / count, -log(count)


@kernel
def begin(laws: Laws, cloud: np.ndarray, key: int) -> None:
    """Draw the second knot of chains that have only their first."""
    segment = np.empty(cloud.shape[:2])
    for i in range(cloud.shape[2]):
        read_segment(cloud, i, segment)
        draw_next(laws, segment, derive(key, i, 0))
        write_segment(cloud, i, segment)


@kernel
def project(laws: Laws, cloud: np.ndarray, time: float, key: int) -> bool:
    """Extend chains to `time` and keep no past. False if that takes too many knots."""
    segment = np.empty(cloud.shape[:2])
    for i in range(cloud.shape[2]):
        read_segment(cloud, i, segment)
        passed = 0
        while segment[1, 0] <= time:
            passed += 1
            if passed > MOST_KNOTS:
                return False
            copy_knot(segment, 0, segment, 1)
            draw_next(laws, segment, derive(key, i, passed))
        write_segment(cloud, i, segment)
    return True
