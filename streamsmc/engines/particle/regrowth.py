"""Joint realisations of a simulator, each step of which the simulator itself has taken.

With no density, a path cannot be joined to another particle's future, and far back the filter's
own trajectories all have one ancestor. So each path grows a block at a time. A small filter of its
own starts from the path's end and runs some readings past the block, and one of that filter's
trajectories is kept.
"""

import numpy as np

from streamsmc.engines.particle.filter import ParticleFilter
from streamsmc.smc.draws import numpy_generator, uniforms

_BLOCK, _AHEAD = 16, 24
_FEWEST, _MOST_IN_ALL = 64, 2**17  # particles of one path's filter, and of all the paths'
_ASTRAY = 25.0  # how far a reading's log density may be below what it is for the whole cloud
_CHOOSE, _GROW, _RESAMPLE = 120, 121, 122


def simulated_paths(engine: ParticleFilter, first: int, stop: int, count: int) -> np.ndarray:
    """As `Engine.paths`."""
    blocks = [] if first else [_opening(engine, stop, count)]
    for start in range(first or len(blocks[0]), stop, _BLOCK):
        end, ends = min(start + _BLOCK, stop), blocks[-1][-1].T if blocks else engine.path_ends
        blocks.append(_grow(engine, ends, start, end, min(end + _AHEAD, count)))
    engine.path_ends[:] = blocks[-1][-1].T
    return np.concatenate(blocks)


def effective_ancestors(engine: ParticleFilter, first: int, count: int) -> float:
    """How many equally likely particles of step `first` the trajectories are worth."""
    chosen = engine.trajectories(first, count).chosen[0]
    return len(chosen) ** 2 / np.square(np.bincount(chosen)).sum()


def _opening(engine: ParticleFilter, stop: int, count: int) -> np.ndarray:
    """The filter's trajectories if they are diverse, or else just their first states."""
    enough = min(2 * engine.options.particles**0.5, engine.options.paths)
    if effective_ancestors(engine, 0, count) >= enough:
        return _inherited(engine, 0, stop, count)
    count = min(count, 4 * _AHEAD)
    while count > 2 and effective_ancestors(engine, 0, count) < enough:
        count = count * 2 // 3
    return _inherited(engine, 0, 1, count)


def _inherited(engine: ParticleFilter, first: int, stop: int, count: int) -> np.ndarray:
    """Some of the filter's own trajectories [step, path, component], given `count` steps."""
    chosen = engine.trajectories(first, count).chosen[: stop - first]
    order = numpy_generator(engine.key(first, _CHOOSE)).permutation(chosen.shape[1])
    slots = np.arange(first, stop)[:, None] % len(engine.ring.states)
    return engine.ring.states[slots, :, chosen[:, np.resize(order, engine.options.paths)]]


@np.errstate(all="ignore")
def _grow(
    engine: ParticleFilter, ends: np.ndarray, first: int, stop: int, count: int
) -> np.ndarray:
    """A path from whose end the readings cannot be reached jumps to one of the filter's."""
    model, ring, paths = engine.compiled, engine.ring, ends.shape[1]
    size = max(min(engine.options.particles // 4, _MOST_IN_ALL // paths), _FEWEST)
    states, astray, clouds, parents = ends.repeat(size, axis=1), np.zeros(paths, bool), [], []
    for t in range(first, count):
        slot, key = t % len(ring.steps), engine.key(t, _GROW) ^ engine.key(first, _CHOOSE)
        step = ring.steps[slot]
        states, y = model.draw("transition", step, states, key), step[-engine.observation_size :]
        fits = np.fmax(model.log_density("observation", step, states, y), -np.inf)
        fits = np.where(np.isfinite(states).all(axis=0), fits, -np.inf).reshape(paths, size)
        usual = model.log_density("observation", step, ring.states[slot], y)
        astray |= ~(fits.max(axis=1) > usual[ring.weights[slot].argmax()] - _ASTRAY)
        parents.append(_resample_each(fits, uniforms(key + _RESAMPLE, paths, 1)))
        states = states.take(parents[-1], axis=1)
        clouds.append(states if t < stop else None)

    picks = (uniforms(engine.key(first, _RESAMPLE), paths) * size).astype(int)
    picks, grown = picks + size * np.arange(paths), np.empty((stop - first, paths, len(ends)))
    for row in reversed(range(count - first)):
        if (cloud := clouds[row]) is not None:
            grown[row] = cloud[:, picks].T
        picks = parents[row][picks]
    if astray.any():
        grown[:, astray] = _inherited(engine, first, stop, count)[:, astray]
    return grown


def _resample_each(log_weights: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Systematic resampling within each row. Returns places in the flattened array."""
    totals = np.exp(np.nan_to_num(log_weights - log_weights.max(axis=1, keepdims=True))).cumsum(1)
    size = totals.shape[1]
    edges = np.minimum(totals / totals[:, -1:] * size + offsets, size).astype(int)
    return np.arange(totals.size).repeat(np.diff(edges, prepend=0).ravel())
