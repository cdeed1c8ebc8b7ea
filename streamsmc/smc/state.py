"""What the forward loop carries from step to step, beside the ring, and what it works in."""

from typing import NamedTuple

import numpy as np

from streamsmc.smc.table import SETTINGS, Table

# In `totals`, after those of `health`: whether any reading has come, and the running mean of the
# log of the share of the particles that a reading leaves effective.
OBSERVED, USUAL_SHARE = 4, 5
# What each random key is for. Other modules' purposes start at 100.
SELECT, DRAW, LOOK, REPLICATE, MOVE, RESCUE = range(6)


class Filter(NamedTuple):
    table: Table
    seed: np.ndarray  # one int64
    totals: np.ndarray
    log_weights: np.ndarray  # of the latest cloud, normalised
    misfits: np.ndarray  # for each component of the reading; see `monitor`
    lineage: np.ndarray  # the rest is scratch, with a column for each candidate
    parents: np.ndarray
    children: np.ndarray
    scratch: np.ndarray  # [5, candidate]
    replicas: np.ndarray  # [fields of a parent, then components of a reading; replica]


_ROW, _ROWS = np.empty(0), np.empty((0, 0))
_TABLE = Table(np.zeros(1, SETTINGS), _ROW, np.empty(0, np.int64), _ROWS)
# It has the type of every `Filter`.
EXAMPLE = Filter(_TABLE, _TABLE.own, _ROW, _ROW, _ROW, np.empty(0, np.uint32), *[_ROWS] * 4)


class Candidates(NamedTuple):
    """The next cloud. Unless the candidates are to be thinned, they are already in the ring."""

    lineage: np.ndarray  # each one's parent in the cloud before
    parents: np.ndarray  # [field, candidate]
    states: np.ndarray
    priors: np.ndarray  # log weights before the step
    gains: np.ndarray
    log_weights: np.ndarray  # after it, not normalised
    weights: np.ndarray
    spare: np.ndarray
