"""The running `totals` that say how a particle filter is doing.

A collapse is a reading that no particle explains. It is counted and treated as missing. After more
than `PATIENCE` in a row, it is the filter that is doubted, and it may start again.
"""

import numpy as np

from streamsmc.math.compiling import inline

COLLAPSE = -700.0  # a predictive log density below this is a density that float64 calls zero
PATIENCE = 2
LOG_LIKELIHOOD, EFFECTIVE_SIZE, COLLAPSES, COLLAPSES_IN_A_ROW = range(4)


def new_totals(particles: int) -> np.ndarray:
    return np.array([0.0, particles, 0.0, 0.0])


@inline
def collapse_level(components: int) -> float:
    """The log density of a long reading is a long sum, which may be low and still be usual."""
    return COLLAPSE * max(components / 8, 1.0)


@inline
def tally(totals: np.ndarray, evidence: float, level: float = COLLAPSE) -> bool:
    """Count a reading with this predictive log density. Returns whether it is a collapse."""
    collapsed = not level <= evidence < np.inf
    totals[COLLAPSES] += collapsed
    totals[COLLAPSES_IN_A_ROW] = totals[COLLAPSES_IN_A_ROW] + 1 if collapsed else 0
    totals[LOG_LIKELIHOOD] += level if collapsed else evidence
    return collapsed


def health_of(totals: np.ndarray) -> tuple[float, float, int]:
    """As `Engine.health`."""
    log_likelihood, effective_size, collapses, *_ = totals.tolist()
    return log_likelihood, effective_size, int(collapses)
