"""The alarms of a particle filter. Its effective sample size can look healthy while it is wrong.

Too few particles: the cloud's two halves are independent filters, so they differ by its Monte Carlo
error. `disagreement` is the running mean of min(3, |m1 - m2| / sqrt(s1^2 + s2^2)), from each half's
mean m and std s of a component.

A model that does not fit: if it did, a reading would fall outside the range of n others drawn from
its prediction with a chance of 2 / (n + 1), whatever the law. `misfits` is Page's (1954) cumulative
sum of the evidence that this happens a third of the time.
"""

import math

import numpy as np

from streamsmc.core.engine import ALARMS, Options
from streamsmc.core.health import EFFECTIVE_SIZE
from streamsmc.core.reliability import FEW_PARTICLES, MISFIT, UNRELIABLE
from streamsmc.core.ring import Ring, slot_of
from streamsmc.math import log, sqrt
from streamsmc.math.compiling import callee, kernel
from streamsmc.math.random import derive
from streamsmc.smc.selection import is_lopsided
from streamsmc.smc.state import REPLICATE, Filter
from streamsmc.smc.table import call, reading_in

_FARTHEST, _MEMORY = 3.0, 20
_AGREED = 0.35  # an alarm lasts until the disagreement is back under this
FEWEST_EFFECTIVE = 2.0

REPLICAS = 32  # fewer would take longer, outside the vectorised loop
_CHANCE = 2 / (REPLICAS + 1)
_OUTSIDE, _INSIDE = math.log(1 / 3 / _CHANCE), math.log(2 / 3 / (1 - _CHANCE))
_MOST_MISFIT = 12.0  # a model that fits gets there about once in a million readings
# One reading is enough if the cloud went after it, and its log density, in units of the replicas'
# range, is as low as that of 8 standard deviations.
_WILD, _WILD_SHARE = -32.0, 0.05

_HINDSIGHT = 16  # both alarms take some steps to rise, so they count against this many before


def most_disagreement(options: Options) -> float:
    """Halves that disagree widen the band. Whether that is enough shows in a sweep of some length,
    which has an alarm of its own, so then only a gross disagreement counts.
    """
    swept = options.longest_lag >= 8 and options.method.startswith(("backward", "genealogy"))
    return 1.5 if swept else 0.56


@callee
def watch(f: Filter, ring: Ring, t: int, fresh: bool, share: float, evidence: float) -> None:
    """Raise step t's alarms. Before any rescue, it left this `share` of the cloud effective."""
    row = t % len(ring.steps)
    settings = f.table.settings[0]
    if not settings.branches:  # thinning keeps the best candidates, which is no sample
        raised = t > 0 and ring.flags[(t - 1) % len(ring.steps)] & FEW_PARTICLES != 0
        few = _compare_halves(f, ring, t) > (_AGREED if raised else settings.most_disagreement)
        few |= f.totals[EFFECTIVE_SIZE] < FEWEST_EFFECTIVE
        ring.flags[row] |= FEW_PARTICLES * few
    ring.flags[row] |= MISFIT * _check_fit(f, ring.steps[row], t, fresh, share, evidence)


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
def spread_out(particles: np.ndarray, count: int, some: np.ndarray) -> None:
    """Take particles evenly from the first `count`. Ignoring their weights errs towards silence."""
    for field in range(len(particles)):
        for j in range(REPLICAS):
            some[field, j] = particles[field, (2 * j + 1) * count // (2 * REPLICAS)]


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
        weight, value = weights[i], values[i] - origin
        total, first, second = (
            total + weight,
            first + weight * value,
            second + weight * value * value,
        )
    if not np.isfinite(second):  # a particle with no weight may hold NaN
        first = second = 0.0
        for i in range(len(weights)):
            value = values[i] - origin if weights[i] > 0 else 0.0
            first, second = first + weights[i] * value, second + weights[i] * value * value
    return total, first / total, second / total - (first / total) ** 2


@callee
def _check_fit(
    f: Filter, step: np.ndarray, t: int, fresh: bool, share: float, evidence: float
) -> bool:
    reading, parents = step[reading_in(f.table)], f.parents
    some, replicas = f.replicas[: len(parents)], f.replicas[len(parents) :]
    spread_out(parents, len(f.log_weights), some)
    key = derive(f.seed[0], t, REPLICATE)
    call(f.table.settings[0].replicate, f.table, (step, fresh, key, some, replicas))
    wild = share < _WILD_SHARE
    for k in range(len(reading) if wild else 0):
        low, high = np.inf, -np.inf
        for value in replicas[k]:
            low, high = value if value < low else low, value if value > high else high
        wild &= not (reading[k] == reading[k] and high < low)  # nothing to compare it with
        evidence += log(high - low) if reading[k] == reading[k] and high > low else 0.0
    return is_misfit(reading, replicas, f.misfits) or (wild and evidence < _WILD)
