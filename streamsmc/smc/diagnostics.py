"""The optional methods of an `Engine` that look inside a `SequentialMonteCarlo`."""

from typing import Any

import numpy as np

from streamsmc.core.diagnostics import covariances
from streamsmc.core.engine import STD
from streamsmc.core.ring import slot_of
from streamsmc.math.compiling import kernel
from streamsmc.modeling.compiled import INDEX
from streamsmc.smc.table import Table, call

_FORECAST, _VALUES = 112, 113


def forecast(engine: Any, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    t, count = int(step[INDEX]), engine.options.particles
    slot, readings = slot_of(engine.ring, t - 1), np.empty((engine.observation_size, count))
    parents, key = engine.ring.states[slot], engine.key(t, _FORECAST)
    _replicate(engine.forward.table, step, key, parents, readings)
    weights = engine.ring.weights[slot] if t else np.full(count, 1 / count)
    variances = covariances(readings.T[None], weights[None])[0].diagonal()
    return np.where(weights > 0, readings, 0.0) @ weights, np.sqrt(variances)


def particles(engine: Any, first: int, stop: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    clouds = _clouds(engine, first, stop, count)
    draws = [engine.values(t, cloud, engine.key(t, _VALUES)).T for t, cloud, _, _ in clouds]
    return np.array(draws), np.array([weights for _, _, weights, _ in clouds])


@np.errstate(all="ignore")
def diagnose(engine: Any, first: int, stop: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A mean errs by the few particles that it rests on, and by what the filter had wrong.

    The latter is half the difference between the halves. For a normal difference, whose mean size
    is `disagreement` times sqrt(2) stds, that has a variance of pi / 4 disagreement^2 variances.
    """
    covs, errors = [], []
    for t, cloud, weights, size in _clouds(engine, first, stop, count):
        drawn, means = (engine.values(t, cloud, key).T for key in (engine.key(t, _VALUES), None))
        cov, between = covariances(np.array([drawn, means]), np.array([weights, weights]))
        gaps = engine.ring.disagreement[t % len(engine.ring.steps)]
        gaps = gaps if len(gaps) == len(cov) else gaps.max()
        covs.append(cov)
        errors.append(np.sqrt(between.diagonal() * (1 / size + np.pi / 4 * gaps**2)))
    # The draws give the correlations. The stds are known better, where part is in closed form.
    found = np.array(covs)
    scales = engine.smooth(first, stop, count)[:, STD] / np.sqrt(found.diagonal(axis1=1, axis2=2))
    scales = np.where(np.isfinite(scales), scales, 1.0)
    return found * scales[:, None] * scales[..., None], np.array(errors)


def _clouds(engine: Any, first: int, stop: int, count: int) -> list[tuple]:
    """For each step: its index, its smoothed particles, their weights, and their effective size."""
    every, ring, found = engine.every, engine.ring, []
    oldest, newest = first // every, (count - 1) // every
    if oldest < newest:
        chosen, even, _, kept = engine.trajectories(first, count, (stop - 1) // every - oldest + 1)
    for t in range(first, stop):
        if t // every == newest:
            cloud, weights = ring.states[slot_of(ring, t)], ring.weights[slot_of(ring, t)]
            shares = weights
        else:
            cloud, weights = kept[t // every - oldest], even
            shares = np.bincount(chosen[t // every - oldest], even)
        found.append((t, cloud, weights, 1 / (shares @ shares)))
    return found


@kernel
def _replicate(
    table: Table, step: np.ndarray, key: int, parents: np.ndarray, readings: np.ndarray
) -> None:
    call(table.settings[0].replicate, table, (step, step[INDEX] == 0, key, parents, readings))
