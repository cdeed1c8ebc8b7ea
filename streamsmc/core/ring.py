"""The ring buffer of recent particle clouds."""

import os
from typing import NamedTuple

import numpy as np


class Ring(NamedTuple):
    """Step t is in slot t % capacity of each array."""

    steps: np.ndarray  # [slot, field]
    states: np.ndarray  # [slot, component, particle]
    weights: np.ndarray  # [slot, particle]: the filter's, summing to one
    ancestors: np.ndarray  # [slot, particle]: each one's parent in the slot before
    restarted: np.ndarray  # [slot]: drawn afresh, so independent of the steps before


def allocate(capacity: int, step_size: int, components: int, particles: int) -> Ring:
    require_memory(capacity * particles * (8 * components + 16))
    # One allocation, because NumPy asks for huge pages only from 4 MB, and faults are costly.
    cloud = capacity * particles
    memory = np.zeros(cloud * (8 * components + 12), np.uint8)
    states, weights, ancestors = np.split(memory, [8 * cloud * components, len(memory) - 4 * cloud])
    return Ring(
        np.zeros((capacity, step_size)),
        states.view(np.float64).reshape(capacity, components, particles),
        weights.view(np.float64).reshape(capacity, particles),
        ancestors.view(np.uint32).reshape(capacity, particles),
        np.zeros(capacity, np.bool_),
    )


def count_ancestors(ring: Ring, first: int, count: int) -> int:
    """How many particles of step `first` have a descendant with weight at step `count - 1`."""
    alive = ring.weights[(count - 1) % len(ring.steps)] > 0
    for slot in np.arange(count - 1, first, -1) % len(ring.steps):
        if ring.restarted[slot]:
            alive = ring.weights[slot - 1] > 0
        else:
            alive = np.bincount(ring.ancestors[slot, alive], minlength=len(alive)) > 0
    return int(alive.sum())


def require_memory(size: int) -> None:
    """Refuse a buffer that cannot fit. The system would grant it, then kill the process later."""
    if hasattr(os, "sysconf") and size > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"):
        raise ValueError(
            f"particles times the steps held would take {size / 1e9:,.0f} GB, more than this "
            "machine has; use fewer particles, or a Smoother with a shorter lag and block"
        )
