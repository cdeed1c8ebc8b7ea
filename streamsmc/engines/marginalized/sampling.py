"""Drawing the linear state too: joint realisations given the readings, and simulation.

A realisation is a particle whose Gaussian has no variance. One filter step, and for a smoothed
path the evidence of later readings, gives the law of its next x.
"""

from typing import Any

import numpy as np

from streamsmc.core.ring import Ring
from streamsmc.core.steps import series_steps
from streamsmc.engines.marginalized.compiled import CompiledLinear
from streamsmc.engines.particle.stitching import CANDIDATES, continuations
from streamsmc.math.compiling import kernel
from streamsmc.math.random import derive, generator
from streamsmc.modeling.compiled import INDEX
from streamsmc.modeling.kernels import run
from streamsmc.smc.draws import numpy_generator

_STATE, _LINEAR, _OBSERVATION, _STITCH = range(121, 125)


def simulate(owner: Any, times: Any, inputs: Any, seed: int) -> tuple[np.ndarray, np.ndarray]:
    model = CompiledLinear(owner)
    steps = series_steps(owner, model.outline.linear, None, times, inputs)
    particles = np.zeros((len(steps), model.particle_size, 1))
    observations = np.zeros((len(steps), model.outline.linear.observation_size))
    loops = [(name, first) for name in ("draw", "advance") for first in (False, True)]
    addresses = np.array([model.address(*loop) for loop in [*loops, ("observe",)]])
    sizes = model.sampled_size, model.size
    _simulate(addresses, model.parameters, sizes, steps, seed, particles, observations)
    return model.states(particles[:, :, 0].T), observations


def continue_paths(
    model: CompiledLinear, ring: Ring, trail: np.ndarray, steps: range, ends: np.ndarray, seed: int
) -> np.ndarray:
    """Realisations [step, path, component] that go on from `ends`, which are moved along.

    `trail` is from `backward.smooth`, and starts at the first of `steps`.
    """
    sizes, capacity = (model.sampled_size, model.size), len(ring.steps)
    rng = numpy_generator(derive(seed, steps[0], _STITCH))
    picks, paths = _stitch(model, ring, trail[0], steps[0], ends, rng), []
    for k, t in enumerate(steps):
        children, fresh = np.zeros_like(ends), bool(ring.restarted[t % capacity])
        children[: sizes[0]] = trail[k][: sizes[0], picks]
        model.run(("advance", fresh), ring.steps[t % capacity], ends, children)
        if k + 1 < len(trail) and not ring.restarted[(t + 1) % capacity]:
            futures = trail[k + 1].take(picks, axis=1)
            model.run(("join",), ring.steps[(t + 1) % capacity], children, futures)
        _realize(sizes, children, derive(seed, t, _LINEAR))
        ends[:] = children
        paths.append(model.states(ends))
    return np.array(paths)


def _stitch(
    model: CompiledLinear,
    ring: Ring,
    futures: np.ndarray,
    first: int,
    ends: np.ndarray,
    rng: np.random.RandomState,
) -> np.ndarray:
    """For each path, which trajectory continues it, judged by the density of its whole future."""
    slot, before, paths = first % len(ring.steps), (first - 1) % len(ring.steps), ends.shape[1]
    order, both = rng.permutation(futures.shape[1]), np.hstack([ring.states[before], ends])
    candidates = (
        model.run(
            ("join",), ring.steps[slot], both.copy(), futures[:, [j]].repeat(both.shape[1], 1)
        )
        for j in (() if ring.restarted[slot] else order[: max(CANDIDATES, paths)])
    )
    picks = continuations(ring.weights[before], paths, candidates, rng)
    return np.where(picks < 0, np.resize(order, paths), order[picks])


@kernel
def _realize(sizes: tuple[int, int], particles: np.ndarray, key: int) -> None:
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
        _realize(sizes, particle, derive(seed, t, _LINEAR))
        key = derive(seed, t, _OBSERVATION)
        run(loops[4], parameters, step, particle, observations[t], one, key)
