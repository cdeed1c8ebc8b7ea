"""Drawing the linear state too, which leaves a particle whose Gaussian has no variance."""

from typing import Any

import numpy as np

from streamsmc.core.steps import series_steps
from streamsmc.engines.marginalized.compiled import CompiledLinear
from streamsmc.math.compiling import kernel
from streamsmc.math.random import derive, generator
from streamsmc.modeling.compiled import INDEX
from streamsmc.modeling.kernels import run

_STATE, _LINEAR, _OBSERVATION = range(121, 124)


def simulate(owner: Any, times: Any, inputs: Any, seed: int) -> tuple[np.ndarray, np.ndarray]:
    model = CompiledLinear(owner)
    steps = series_steps(owner, model.outline.linear, None, times, inputs)
    particles = np.zeros((len(steps), model.particle_size, 1))
    observations = np.zeros((len(steps), model.outline.linear.observation_size))
    loops = [(name, first) for name in ("draw", "advance") for first in (False, True)]
    addresses = np.array([model.address(*loop) for loop in [*loops, ("observe",)]])
    _simulate(addresses, model.parameters, model.sizes, steps, seed, particles, observations)
    return model.states(particles[:, :, 0].T), observations


@kernel
def realize(sizes: tuple[int, int], particles: np.ndarray, key: int) -> None:
    """Replace each particle's Gaussian by a draw from it, through its Cholesky factor."""
    first, size = sizes
    factor = np.empty((size, size))
    for i in range(particles.shape[1]):
        rng = generator(key, i)
        for j in range(size):
            noise = rng.normal()
            for k in range(j, size):
                place = size + j if k == j else 2 * size + k * (k - 1) // 2 + j
                entry = total = particles[first + place, i]
                for earlier in range(j):
                    entry -= factor[k, earlier] * factor[j, earlier]
                if k == j:
                    factor[j, j] = np.sqrt(entry) if entry > 1e-14 * abs(total) else 0.0
                else:
                    factor[k, j] = entry / factor[j, j] if factor[j, j] else 0.0
                particles[first + k, i] += factor[k, j] * noise
                particles[first + place, i] = 0.0


@kernel
def _simulate(
    loops: np.ndarray,
    parameters: np.ndarray,
    sizes: tuple[int, int],
    steps: np.ndarray,
    seed: int,
    particles: np.ndarray,
    observations: np.ndarray,
) -> None:
    one = np.empty(1)
    for t in range(len(steps)):
        step, particle, first = steps[t], particles[t], int(steps[t, INDEX] == 0)
        parent = particles[t - 1].copy()
        run(loops[first], parameters, step, parent, particle, one, derive(seed, t, _STATE))
        run(loops[2 + first], parameters, step, parent, particle, one, seed)
        realize(sizes, particle, derive(seed, t, _LINEAR))
        key = derive(seed, t, _OBSERVATION)
        run(loops[4], parameters, step, particle, observations[t], one, key)
