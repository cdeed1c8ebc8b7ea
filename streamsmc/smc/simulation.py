"""Drawing a series from a model whose engine has a table: one particle, with no readings."""

from typing import Any

import numpy as np

from streamsmc.core.engine import Options
from streamsmc.core.steps import series_steps
from streamsmc.math.compiling import kernel
from streamsmc.math.random import derive
from streamsmc.smc.table import Table, call

_DRAW = 114


def simulate_one(model: Any, times: Any, inputs: Any, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """As `simulate`. A particle must begin with the state, which `replicate` must draw as `propose`
    does under the same key.
    """
    engine = model._engine(Options(lag=0, particles=1, method="genealogy"), seed)
    steps = series_steps(model, engine, None, times, inputs)
    particles = np.zeros((len(steps), engine.ring.states.shape[1], 1))
    readings = np.zeros((len(steps), engine.observation_size, 1))
    if (stopped := _simulate(engine.forward_table(), steps, seed, particles, readings)) >= 0:
        raise ValueError(f"{type(model).__name__} has no state to go to at step {stopped}")
    return particles[:, : len(engine.names), 0].copy(), readings[..., 0]


@kernel
def _simulate(
    table: Table, steps: np.ndarray, seed: int, particles: np.ndarray, readings: np.ndarray
) -> int:
    settings, gains, spare = table.settings[0], np.empty(1), np.empty(1)
    parents = particles[0].copy() if len(steps) else np.empty((0, 0))
    for t in range(len(steps)):
        given = steps[t], t == 0, derive(seed, t, _DRAW), parents
        call(settings.propose, table, (*given, particles[t], gains, spare))
        if not gains[0] > -np.inf:
            return t
        call(settings.replicate, table, (*given, readings[t]))
        parents = particles[t]
    return -1
