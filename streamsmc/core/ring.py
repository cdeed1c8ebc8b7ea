"""The ring buffer of recent particle clouds."""

import os
from typing import NamedTuple

import numpy as np

from streamsmc.math.compiling import inline

# In `flags`, above the alarms: how a step's cloud came from the one before.
RESAMPLED = 32  # its ancestors were drawn by the weights alone
TIED = 64  # it was moved together with its ancestors, so no other parent will do
AFRESH = 128  # it was drawn from the initial law at this very step


class Ring(NamedTuple):
    """A cloud lasts for `every` steps, usually one. Step t is in row t % rows, and its cloud in
    slot t // every % slots.
    """

    steps: np.ndarray  # [row, field]
    states: np.ndarray  # [slot, field, particle]
    weights: np.ndarray  # [slot, particle]: the filter's, summing to one
    ancestors: np.ndarray  # [slot, particle]: each one's parent in the slot before
    restarted: np.ndarray  # [slot]: drawn afresh, so independent of the steps before
    flags: np.ndarray  # [row]
    disagreement: np.ndarray  # [row, component]: between the cloud's halves; see `smc.monitor`


def allocate(
    slots: int, every: int, step_size: int, fields: int, compared: int, particles: int
) -> Ring:
    require_memory(slots * particles * (8 * fields + 16))
    # One allocation, because NumPy asks for huge pages only from 4 MB, and faults are costly.
    cloud, rows = slots * particles, slots * every
    memory = np.zeros(cloud * (8 * fields + 12), np.uint8)
    return Ring(
        np.zeros((rows, step_size)),
        np.ndarray((slots, fields, particles), np.float64, memory),
        np.ndarray((slots, particles), np.float64, memory, 8 * cloud * fields),
        np.ndarray((slots, particles), np.uint32, memory, 8 * cloud * (fields + 1)),
        np.zeros(slots, np.bool_),
        np.zeros(rows, np.uint8),
        np.zeros((rows, compared)),
    )


@inline
def steps_per_cloud(ring: Ring) -> int:
    return len(ring.steps) // len(ring.states)


@inline
def slot_of(ring: Ring, t: int) -> int:
    return t % len(ring.steps) // steps_per_cloud(ring)


def require_memory(size: int) -> None:
    """Refuse a buffer that cannot fit. The system would grant it, then kill the process later."""
    if hasattr(os, "sysconf") and size > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"):
        raise ValueError(
            f"particles times the steps held would take {size / 1e9:,.0f} GB, more than this "
            "machine has; use fewer particles, or a Smoother with a shorter lag and block"
        )
