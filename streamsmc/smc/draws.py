"""Random arrays from a key, for code that is not compiled."""

import numpy as np

from streamsmc.math.random import fill_normal, fill_uniform
from streamsmc.smc.resampling import systematic


def uniforms(key: int, *shape: int) -> np.ndarray:
    fill_uniform(key, (out := np.empty(shape)).reshape(-1))
    return out


def normals(key: int, *shape: int) -> np.ndarray:
    fill_normal(key, (out := np.empty(shape)).reshape(-1))
    return out


def resampled(weights: np.ndarray, key: int, count: int | None = None) -> np.ndarray:
    """The numbers of `count` equally likely particles, in order; by default as many as before."""
    systematic(weights, key, chosen := np.empty(count or len(weights), np.uint32))
    return chosen


def numpy_generator(key: int) -> np.random.RandomState:
    """The old kind, because NumPy promises never to change its sequence."""
    return np.random.RandomState(key % 2**32)
