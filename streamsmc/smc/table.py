"""The table of kernels by which an engine tells the shared loops what a particle is.

A particle is a column of `fields` numbers. Each kernel takes the `Table`, and then:

    propose(step, fresh, key, parents, states, gains, spare)
        Draw `states` from their `parents`, or afresh. `gains` is what that adds to the log weights.
    replicate(step, fresh, key, parents, readings)
        Draw the step's reading as each parent predicts it.
    describe(step, states, weights, out)
        Summarise a cloud into `out[statistic, component]`.
    join(ring, cloud, horizon, particles, futures, out)
        The log density of each trajectory's future, given a particle of this cloud. The future is
        what the backward sweep knows of the steps from the next cloud up to `horizon`.

These are optional:

    look(step, key, parents, spare, looks)
        A guess at each parent's log likelihood, for the auxiliary filter.
    join_one(ring, cloud, horizon, particles, future, out)
        A quicker `join` for one future and many particles.
    retreat(ring, cloud, particles, futures)
        Add this cloud's steps to the futures. Without it, a future is the next particle itself.
    fuse(ring, cloud, particles, futures)
        Condition what the particles hold in closed form on their futures.
    draw(ring, cloud, horizon, key, later, futures, current)
        Choose each trajectory's particle exactly, in place of Metropolis steps.

Kernels are reached by address, so the loops are compiled once for all engines.
"""

from typing import Any, NamedTuple

import numpy as np

from streamsmc.core.ring import allocate
from streamsmc.math.compiling import inline
from streamsmc.math.partials import Partial, invoke, partial

UNCOMPILED = -1  # as `rescue`, which is rare and slow to compile: ask for it when it is needed

_VECTOR, _MATRIX, _NUMBERS = np.empty(0), np.empty((0, 0)), np.empty(0, np.uint32)
EXAMPLE_RING = allocate(1, 1, 1, 1, 1, 1)
_ARGUMENTS = {
    "propose": (_VECTOR, True, 0, _MATRIX, _MATRIX, _VECTOR, _VECTOR),
    "replicate": (_VECTOR, True, 0, _MATRIX, _MATRIX),
    "describe": (_VECTOR, _MATRIX, _VECTOR, _MATRIX),
    "join": (EXAMPLE_RING, 0, 0, _MATRIX, _MATRIX, _VECTOR),
    "look": (_VECTOR, 0, _MATRIX, _MATRIX, _VECTOR),
    "join_one": (EXAMPLE_RING, 0, 0, _MATRIX, _VECTOR, _VECTOR),
    "retreat": (EXAMPLE_RING, 0, _MATRIX, _MATRIX),
    "fuse": (EXAMPLE_RING, 0, _MATRIX, _MATRIX),
    "draw": (EXAMPLE_RING, 0, 0, 0, _NUMBERS, _MATRIX, _NUMBERS),
}

SETTINGS = np.dtype(
    [
        *[(name, "i8") for name in _ARGUMENTS],  # addresses, or 0
        *[(name, "i8") for name in ("rescue", "thin", "move")],  # stages; see `forward`
        ("scheme", "i8"),  # as `resample` takes it
        ("branches", "i8"),  # above 0: a parent has this many children, and they are thinned
        ("future_size", "i8"),
        ("metropolis", "i8"),  # the most Metropolis steps for one draw of the backward sweep
        ("unguided", "f8"),  # the share of the plain weights in the auxiliary filter's chances
        ("collapse", "f8"),  # the log density below which no particle explains a reading
        *[(name, "i8") for name in ("moves", "observation_size")],
        *[(name, "f8") for name in ("resample_below", "tail", "least_share", "most_disagreement")],
    ]
)


class Table(NamedTuple):
    settings: np.ndarray  # one record of SETTINGS
    parameters: np.ndarray  # the model's
    own: np.ndarray  # int64: the addresses of the model's loops, and sizes, in the engine's order
    constants: np.ndarray  # [row, column]: whatever else the engine's kernels need


_ADDRESSES: dict[tuple, int] = {}


def address(kernel: Any, *examples: Any, role: str = "") -> int:
    """Where to `invoke` a kernel which, in this role, is only ever given arguments like these."""
    if (kernel, role) not in _ADDRESSES:
        _ADDRESSES[kernel, role] = partial(kernel, then=examples).address
    return _ADDRESSES[kernel, role]


def enter(table: Table, **kernels: Any) -> None:
    for name, kernel in kernels.items():
        table.settings[name] = address(kernel, table, *_ARGUMENTS[name], role=name)


@inline
def call(entry: int, table: Table, arguments: tuple) -> None:
    invoke(Partial(entry, (table,)), arguments)


@inline
def reading_in(table: Table) -> slice:
    """Where the reading is in a step."""
    return slice(-table.settings[0].observation_size, None)


@inline
def count_missing(table: Table, step: np.ndarray) -> int:
    count = 0
    for value in step[reading_in(table)]:
        count += value != value
    return count
