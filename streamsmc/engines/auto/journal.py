"""The recent steps, kept so that the Gaussian smoother can catch up when it is first needed."""

from typing import NamedTuple

import numpy as np

from streamsmc.core.health import LOG_LIKELIHOOD
from streamsmc.core.ring import Ring
from streamsmc.core.summaries import summarize
from streamsmc.math.arrays import assign, borrow
from streamsmc.math.compiling import inline, kernel
from streamsmc.math.partials import Partial, invoke
from streamsmc.modeling.compiled import INDEX

STRIDE = 16
GAP, RISES = range(2)


class Journal(NamedTuple):
    """The first three are rings, in which step t has row t % their length."""

    steps: np.ndarray
    evidence: np.ndarray  # the particles' log density of each reading
    summaries: np.ndarray  # of the cloud, at the steps that are multiples of STRIDE
    trend: np.ndarray  # the latest GAP between the halves, and its RISES in a row past a threshold


@inline
def is_alarming(journal: Journal, threshold: float) -> bool:
    """For a scalar state, healthy halves differ now and then for a step, and the gap soon fades."""
    is_lasting = journal.summaries.shape[2] > 1 or journal.trend[RISES] >= 3
    return journal.trend[GAP] > (threshold if is_lasting else 3 * threshold)


@kernel
def follow(
    advance: Partial,
    ring: Ring,
    totals: np.ndarray,
    journal: Journal,
    alert_from: np.ndarray,
    threshold: float,
    steps: np.ndarray,
    summaries: np.ndarray,
) -> int:
    """Run a particle filter's `advance`, and keep the journal. Returns how many steps are left.

    From step `alert_from[0]` on, it stops once the gap between the halves `is_alarming`.
    """
    advance, ring, journal, steps, summaries = borrow((advance, ring, journal, steps, summaries))
    for k in range(len(steps)):
        t, before = int(steps[k, INDEX]), totals[LOG_LIKELIHOOD]
        if t >= alert_from[0] and is_alarming(journal, threshold):
            return len(steps) - k
        if invoke(advance, (steps[k : k + 1], summaries[k : k + 1])):
            return len(steps) - k
        row, slot = t % len(journal.steps), t % len(ring.states)
        assign(journal.steps[row], steps[k])
        journal.evidence[row] = totals[LOG_LIKELIHOOD] - before
        gap, trend = 0.0, journal.trend
        for score in ring.disagreement[t % len(ring.steps)]:
            gap = max(gap, score)
        trend[RISES] = trend[RISES] + 1 if gap > max(trend[GAP], threshold) else 0
        trend[GAP] = gap
        if t % STRIDE == 0:
            summarize(ring.states[slot], ring.weights[slot], 0.0, journal.summaries[row])
    return 0
