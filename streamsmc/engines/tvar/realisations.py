"""Joint realisations that join across blocks.

A path's end is the control points of its last step's segment, then its last `order` samples, newest
first. It goes on as one draw from a smoother that starts with all its particles at that end.
Choosing among the bank's own paths would not do: none of them passes through the very same samples.
"""

from functools import lru_cache, partial

import numpy as np

from streamsmc.engines.multirate.grid import interpolate
from streamsmc.engines.tvar.bank import Bank
from streamsmc.engines.tvar.forward import CONTROLS, LARGEST_READING
from streamsmc.engines.tvar.kalman import packed
from streamsmc.engines.tvar.simulation import autoregress
from streamsmc.engines.tvar.walk import STEP
from streamsmc.math.lanes import WIDTH
from streamsmc.math.random import derive
from streamsmc.smc.draws import normals

_PATHS = 6
_MOST_SPREADS = 5.0  # times the cloud's spread and the walk's step together


def continue_paths(bank: Bank, ends: np.ndarray, first: int, stop: int, moves: int) -> np.ndarray:
    """Realisations [step, path, component] of a bank's one series. `ends` are moved along."""
    order, grid, (every, span) = bank.setup.order, bank.setup.grid, bank.setup.grid.shape
    skip, out = first % every, np.empty((stop - first, len(ends), order + 3))
    batch = lru_cache(1)(partial(bank.sample, first, stop, moves))
    for number, end in enumerate(ends):
        key = derive(derive(bank.ring.seeds[0], first, _PATHS), number, 0)
        joined = first > 0 and _is_plausible(bank, first, end)
        paths = bank.branch(first, end, key).sample(first, stop, moves) if joined else None
        controls, laws, start, _ = (
            part[0, :, number % WIDTH].astype(float) for part in paths or batch(number // WIDTH)
        )
        controls, laws = (
            controls.reshape(-1, order + 2),
            laws.reshape(-1, order + 2)[skip * joined :],
        )
        before = end[-order:] if joined else _draw_start(order, start, derive(key, 0, 0))
        drive = laws[:, -1] + np.sqrt(laws[:, order]) * normals(derive(key, 0, 1), len(laws))
        signal = np.append(before[::-1], autoregress(before, laws[:, :order].copy(), drive))
        out[:, number, 0] = signal[first - stop :]
        out[:, number, 1:] = interpolate(controls, grid, skip, skip + stop - first)
        end[:] = np.append(controls[-span:], signal[::-1][:order])
    out[..., 1 + order :] = np.exp(out[..., 1 + order :])
    return out


def _is_plausible(bank: Bank, first: int, end: np.ndarray) -> bool:
    """Whether a path's end is near the filter's cloud, so that it can be continued.

    Later readings may rule out where a path has got to, as after a long gap.
    """
    every, span = bank.setup.grid.shape
    slot = -(-first // every) % bank.ring.clouds.shape[1]
    controls, weights = (
        bank.ring.clouds[0, slot, CONTROLS : bank.first_state],
        bank.ring.weights[0, slot],
    )
    mean = controls @ weights
    spread = np.sqrt((controls - mean[:, None]) ** 2 @ weights) + np.tile(
        bank.setup.law[STEP], span
    )
    near = np.abs(end[: len(mean)] - mean) <= _MOST_SPREADS * spread + 1e-4
    return bool(near.all() and (np.abs(end) < LARGEST_READING).all())


def _draw_start(order: int, state: np.ndarray, key: int) -> np.ndarray:
    """The samples before the first, from their Kalman state."""
    entries = [[order + packed(i, j) for j in range(order)] for i in range(order)]
    variances, axes = np.linalg.eigh(state[entries])
    return state[:order] + axes @ (np.sqrt(variances.clip(0)) * normals(key, order))
