"""The alarms of a particle filter. Its effective sample size can look healthy while it is wrong.

Too few particles: the cloud's two halves are independent filters, so they differ by its Monte Carlo
error. `disagreement` is the running mean of min(3, |m1 - m2| / sqrt(s1^2 + s2^2)), from each half's
mean m and std s of a component.

A model that does not fit: if it did, a reading would fall outside the range of n others drawn from
its prediction with a chance of 2 / (n + 1), whatever the law. `misfits` is Page's (1954) cumulative
sum of the evidence that this happens half of the time.
"""

import math

import numpy as np

from streamsmc.core.engine import ALARMS
from streamsmc.core.health import EFFECTIVE_SIZE
from streamsmc.core.reliability import FEW_PARTICLES, MISFIT, UNRELIABLE
from streamsmc.core.ring import Ring, slot_of
from streamsmc.math import sqrt
from streamsmc.math.compiling import callee, kernel
from streamsmc.math.random import derive
from streamsmc.smc.selection import is_lopsided
from streamsmc.smc.state import REPLICATE, Filter
from streamsmc.smc.table import call, reading_in

_MOST_DISAGREEMENT, _FARTHEST, _MEMORY = 0.5, 3.0, 20
_FEWEST_EFFECTIVE = 2.0

REPLICAS = 16
_CHANCE = 2 / (REPLICAS + 1)
_OUTSIDE, _INSIDE = math.log(0.5 / _CHANCE), math.log(0.5 / (1 - _CHANCE))
_MOST_MISFIT = 12.0  # a model that fits gets there about once in a million readings
_WILD, _WILD_SHARE = 3.0, 0.01  # ranges outside the replicas, and the share left effective

_HINDSIGHT = 16  # both alarms take some steps to rise, so they count against this many before


@callee
def watch(f: Filter, ring: Ring, t: int, fresh: bool, share: float, parents: np.ndarray) -> None:
    """Raise step t's alarms. Before any rescue, it left this `share` of the cloud effective."""
    row = t % len(ring.steps)
    if not f.table.settings[0].branches:  # thinning keeps the best candidates, which is no sample
        disagreement = _compare_halves(f, ring, t)
        few = disagreement > _MOST_DISAGREEMENT or f.totals[EFFECTIVE_SIZE] < _FEWEST_EFFECTIVE
        ring.flags[row] |= FEW_PARTICLES * few
    ring.flags[row] |= MISFIT * _check_fit(f, ring.steps[row], t, fresh, share, parents)


@kernel
def mark(flags: np.ndarray, first: int, count: int, out: np.ndarray) -> None:
    """Add the alarms in a ring of flags to the summaries from `first`, given `count` steps."""
    next_few = next_misfit = count + _HINDSIGHT
    for t in range(min(first + len(out) + _HINDSIGHT, count) - 1, first - 1, -1):
        alarms = flags[t % len(flags)] & UNRELIABLE
        next_few = t if alarms & FEW_PARTICLES else next_few
        next_misfit = t if alarms & MISFIT else next_misfit
        if t - first < len(out):
            alarms |= FEW_PARTICLES * (next_few - t <= _HINDSIGHT)
            alarms |= MISFIT * (next_misfit - t <= _HINDSIGHT)
            out[t - first, ALARMS, 0] = alarms | int(out[t - first, ALARMS, 0])


@callee
def is_misfit(reading: np.ndarray, replicas: np.ndarray, misfits: np.ndarray) -> bool:
    """Bring `misfits` up to date, from draws [component, REPLICAS] of the reading's prediction."""
    alarm = False
    for k in range(len(reading)):
        if reading[k] == reading[k]:
            below = above = 0
            for j in range(REPLICAS):
                below += replicas[k, j] < reading[k]
                above += replicas[k, j] > reading[k]
            evidence = _OUTSIDE if max(below, above) == REPLICAS else _INSIDE
            misfits[k] = min(max(misfits[k] + evidence, 0.0), 1.5 * _MOST_MISFIT)
        alarm |= misfits[k] > _MOST_MISFIT
    return alarm


@callee
def _compare_halves(f: Filter, ring: Ring, t: int) -> float:
    """Bring `disagreement` up to step t, and return its largest component."""
    states, weights = ring.states[slot_of(ring, t)], ring.weights[slot_of(ring, t)]
    now, before = (
        ring.disagreement[t % len(ring.steps)],
        ring.disagreement[(t - 1) % len(ring.steps)],
    )
    half, worst = len(weights) // 2, 0.0
    for k in range(len(now)):
        origin = states[k, 0] if np.isfinite(states[k, 0]) else 0.0
        share, mean, variance = _moments(states[k, :half], weights[:half], origin)
        _, other_mean, other_variance = _moments(states[k, half:], weights[half:], origin)
        gap = abs(mean - other_mean)
        score = (
            gap / sqrt(max(variance + other_variance, 0.0)) if gap > 1e-14 * abs(origin) else 0.0
        )
        score = score if score < _FARTHEST and not is_lopsided(f.table, share) else _FARTHEST
        past = before[k] if t else 0.0
        now[k] = past + (score - past) / min(t + _MEMORY // 2, _MEMORY)
        worst = max(worst, now[k])
    return worst


@kernel
def _moments(values: np.ndarray, weights: np.ndarray, origin: float) -> tuple[float, float, float]:
    """The total weight, the mean less `origin`, and the variance."""
    total = first = second = 0.0
    for i in range(len(weights)):
        value = values[i] - origin
        value = value if weights[i] > 0 else 0.0
        total += weights[i]
        first += weights[i] * value
        second += weights[i] * value * value
    return total, first / total, second / total - (first / total) ** 2


@callee
def _check_fit(
    f: Filter, step: np.ndarray, t: int, fresh: bool, share: float, parents: np.ndarray
) -> bool:
    """The replicas' parents are taken without their weights, which errs towards silence."""
    reading = step[reading_in(f.table)]
    some, replicas = f.replicas[: len(parents)], f.replicas[len(parents) :]
    for field in range(len(parents)):
        for j in range(REPLICAS):
            some[field, j] = parents[field, (2 * j + 1) * len(f.log_weights) // (2 * REPLICAS)]
    key = derive(f.seed[0], t, REPLICATE)
    call(f.table.settings[0].replicate, f.table, (step, fresh, key, some, replicas))
    alarm = is_misfit(reading, replicas, f.misfits)
    for k in range(len(reading) if share < _WILD_SHARE else 0):  # the cloud went after one reading
        low, high = np.inf, -np.inf
        for value in replicas[k]:
            low, high = value if value < low else low, value if value > high else high
        alarm |= max(low - reading[k], reading[k] - high) > _WILD * (high - low) > 0
    return alarm
