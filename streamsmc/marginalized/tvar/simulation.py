"""Drawing signals: from the model, and from the posterior along sampled paths."""

from typing import Any

import numpy as np

from streamsmc.marginalized.multirate import interpolate, knot_weights
from streamsmc.marginalized.tvar.backward import Paths
from streamsmc.marginalized.tvar.bank import draw_knots
from streamsmc.marginalized.tvar.kalman import at
from streamsmc.math.compiling import kernel
from streamsmc.math.random import derive, fill_normal

_SIMULATION = 5


def levinson(parcor: np.ndarray) -> np.ndarray:
    """AR coefficients from partial correlations, both along the last axis."""
    found = np.array(parcor, float)
    for m in range(1, found.shape[-1]):
        found[..., :m] -= found[..., m : m + 1] * found[..., m - 1 :: -1]
    return found


def simulate(model: Any, gains: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """States [step, (signal, coefficients, excitation, noise)] and readings."""
    order, count, seed = model.order, len(gains), derive(seed, 0, _SIMULATION)
    grid = knot_weights(model.every, model.interpolation)
    knots = draw_knots(model, count // model.every + grid.shape[1] + 1, 1, seed)[0]
    parameters = interpolate(knots[1:, :, 0], grid, 0, count)
    parameters[:, order:] = model.noise * np.exp(parameters[:, order:])
    coefficients = parameters[:, :order]
    coefficients = levinson(coefficients) if model.form == "parcor" else coefficients.copy()
    start = model.excitation * _normal(derive(seed, 0, 0), order)
    excitation, noise = parameters[:, order:].T * _normal(derive(seed, 1, 0), 2, count)
    signal = _recur(start, coefficients, excitation * gains)
    return np.column_stack([signal, parameters]), (signal + noise)[:, None]


def draw_signals(order: int, paths: Paths, key: int) -> np.ndarray:
    """One signal [step, path] along each path of the first series."""
    starts = paths.start[0].T.astype(float)
    laws = paths.posterior[0].T.astype(float).reshape(len(starts), -1, order + 2)
    entries = [[order + at(i, j) for j in range(order)] for i in range(order)]
    noises = _normal(key, len(starts), order + laws.shape[1])
    signals = []
    for start, law, noise in zip(starts, laws, noises, strict=True):
        variances, axes = np.linalg.eigh(start[entries])
        earlier = start[:order] + axes @ (np.sqrt(variances.clip(0)) * noise[:order])
        drive = law[:, order + 1] + np.sqrt(law[:, order]) * noise[order:]
        signals.append(_recur(earlier, law[:, :order].copy(), drive))
    return np.column_stack(signals)


def _normal(key: int, *shape: int) -> np.ndarray:
    out = np.empty(shape)
    fill_normal(key, out.reshape(-1))
    return out


@kernel
def _recur(start: np.ndarray, coefficients: np.ndarray, drive: np.ndarray) -> np.ndarray:
    """Run an autoregression on from the samples `start`, which are newest first."""
    signal = drive.copy()
    for t in range(len(signal)):
        for j in range(len(start)):
            signal[t] += coefficients[t, j] * (signal[t - 1 - j] if j < t else start[j - t])
    return signal
