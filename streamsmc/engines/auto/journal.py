"""The recent steps, kept so that the Gaussian smoother can catch up when it is first needed."""

from typing import NamedTuple

import numpy as np

from streamsmc.core.health import LOG_LIKELIHOOD
from streamsmc.core.ring import Ring
from streamsmc.core.summaries import summarize
from streamsmc.math.arrays import assign, borrow
from streamsmc.math.compiling import kernel
from streamsmc.math.partials import Partial, invoke
from streamsmc.modeling.compiled import INDEX

STRIDE = 16


class Journal(NamedTuple):
    """Rings in which step t has row t % their length."""

    steps: np.ndarray
    evidence: np.ndarray  # the particles' log density of each reading
    summaries: np.ndarray  # of the cloud, at the steps that are multiples of STRIDE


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

    From step `alert_from[0]` on, it stops once the halves disagree by more than `threshold`.
    """
    advance, ring, journal, steps, summaries = borrow((advance, ring, journal, steps, summaries))
    for k in range(len(steps)):
        t, before = int(steps[k, INDEX]), totals[LOG_LIKELIHOOD]
        for score in ring.disagreement[(t - 1) % len(ring.steps)]:
            if t >= alert_from[0] and score > threshold:
                return len(steps) - k
        if invoke(advance, (steps[k : k + 1], summaries[k : k + 1])):
            return len(steps) - k
        row, slot = t % len(journal.steps), t % len(ring.states)
        assign(journal.steps[row], steps[k])
        journal.evidence[row] = totals[LOG_LIKELIHOOD] - before
        if t % STRIDE == 0:
            summarize(ring.states[slot], ring.weights[slot], 0.0, journal.summaries[row])
    return 0
