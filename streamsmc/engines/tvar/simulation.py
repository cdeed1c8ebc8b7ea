"""Drawing a series from the model."""

from typing import Any

import numpy as np

from streamsmc.engines.multirate.grid import control_weights, interpolate
from streamsmc.engines.tvar.bank import draw_controls
from streamsmc.math.compiling import kernel
from streamsmc.math.random import derive
from streamsmc.smc.draws import normals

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
    grid = control_weights(model.every, model.interpolation)
    controls = draw_controls(model, count // model.every + grid.shape[1] + 1, 1, seed)[0]
    parameters = interpolate(controls[1:, :, 0], grid, 0, count)
    parameters[:, order:] = model.noise * np.exp(parameters[:, order:])
    coefficients = parameters[:, :order]
    coefficients = levinson(coefficients) if model.form == "parcor" else coefficients.copy()
    start = model.excitation * normals(derive(seed, 0, 0), order)
    excitation, noise = parameters[:, order:].T * normals(derive(seed, 1, 0), 2, count)
    signal = autoregress(start, coefficients, excitation * gains)
    return np.column_stack([signal, parameters]), (signal + noise)[:, None]


@kernel
def autoregress(start: np.ndarray, coefficients: np.ndarray, drive: np.ndarray) -> np.ndarray:
    """Run an autoregression on from the samples `start`, which are newest first."""
    signal = drive.copy()
    for t in range(len(signal)):
        for j in range(len(start)):
            signal[t] += coefficients[t, j] * (signal[t - 1 - j] if j < t else start[j - t])
    return signal
