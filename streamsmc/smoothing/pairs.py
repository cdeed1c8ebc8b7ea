"""Sums and maxima over all pairs for any transition, through the model's own density."""

from typing import NamedTuple

import numpy as np

from streamsmc.math.compiling import kernel
from streamsmc.math.reductions import largest
from streamsmc.modeling.kernels import run
from streamsmc.nbody.direct import add_row


class Pairs(NamedTuple):
    density_at: int  # the address of the transition's loop
    parameters: np.ndarray
    step: np.ndarray
    parents: np.ndarray  # [component, particle]
    children: np.ndarray  # [particle, component]


@kernel
def sums(p: Pairs, log_weights: np.ndarray, shares: np.ndarray, received: np.ndarray) -> np.ndarray:
    """As `nbody.direct.sums`, with the parents as sources."""
    out, row = np.empty(len(p.children)), np.empty(len(log_weights))
    for j in range(len(out)):
        run(p.density_at, p.parameters, p.step, p.parents, p.children[j], row, 0)
        out[j] = add_row(row, log_weights, shares[j], received)
    return out


@kernel
def best_parents(p: Pairs, scores: np.ndarray, best: np.ndarray, chosen: np.ndarray) -> None:
    row = np.empty(len(scores))
    for j in range(len(best)):
        run(p.density_at, p.parameters, p.step, p.parents, p.children[j], row, 0)
        for i in range(len(row)):
            row[i] += scores[i]
        top, found = largest(row), 0
        for i in range(len(row)):
            found = max(found, i if row[i] == top else 0)
        best[j], chosen[j] = top, found


@kernel
def best_children(p: Pairs, scores: np.ndarray, best: np.ndarray, chosen: np.ndarray) -> None:
    row = np.empty(len(best))
    for j in range(len(scores)):
        run(p.density_at, p.parameters, p.step, p.parents, p.children[j], row, 0)
        score = scores[j]
        for i in range(len(row)):
            value, held, holder = row[i] + score, best[i], chosen[i]
            chosen[i] = j if value > held else holder
            best[i] = value if value > held else held
