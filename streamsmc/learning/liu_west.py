"""Liu and West's (2001) filter, in which each particle carries parameters of its own.

After resampling, the parameters are shrunk towards their mean and jittered, which separates the
copies and keeps the mean and covariance. It runs beside the smoother's filter, which uses its mean.
"""

import numpy as np

from streamsmc.learning.position import PERIOD, Position
from streamsmc.math.arrays import assign
from streamsmc.math.compiling import kernel
from streamsmc.math.random import derive
from streamsmc.math.reductions import normalize
from streamsmc.modeling.kernels import run
from streamsmc.smc.draws import normals, resampled
from streamsmc.smc.resampling import effective_size

_SHRINK = 0.98
_FIRST_SPREAD, _LEAST_SPREAD = 1.0, 3.0
_DRAW, _SELECT, _JITTER = range(134, 137)


class LiuWest:
    def __init__(self, position: Position, memory: float) -> None:
        self.position, self.memory, self.source = position, memory, position.source
        space, count = position.space, self.source.options.particles
        if space.derives_values:
            raise ValueError('learn cannot be "liu-west": __post_init__ derives values of its own')
        self.points = np.tile(space.start, (count, 1))
        self.rows = space.unchecked(self.points)
        self.states = np.zeros((count, len(self.source.names)))
        self.log_weights, self.weights = np.zeros(count), np.full(count, 1 / count)
        names = ("points", "rows", "states", "log_weights", "weights")
        self.state = {f"cloud.{name}": getattr(self, name) for name in names}

    def restart(self, t: int) -> None:
        self._adopt(t)
        self.points[:] = self.position.point
        self._jitter(t, np.where(self.position.space.curved, 1, self._units()) * _FIRST_SPREAD)

    def observe(self, t: int) -> None:
        source, model, slot = self.source, self.source.compiled, t % self.source.options.capacity
        step = source.ring.steps[slot]
        y = step[-source.observation_size :]
        guided = model.has("proposal") and source.options.filter != "bootstrap"
        guided = guided and not np.isnan(y).any()
        move = model.address(*(("propose", "proposal") if guided else ("draw", "transition")))
        weigh = 0 if np.isnan(y).all() else model.address("density_at", "observation")
        _step(move, weigh, self.rows, step, y, source.key(t, _DRAW), self.states, self.log_weights)
        total = normalize(self.log_weights, self.weights)
        self.log_weights -= total
        if source.ring.restarted[slot] or not np.isfinite(total):
            self._adopt(t)
        elif effective_size(self.weights) < len(self.weights) / 2:
            chosen = self._select(t, self.weights)
            self.points[:], self.states[:] = self.points[chosen], self.states[chosen]
            # A spread that could only shrink would stop following changes. Readings say less of
            # scales than of means, so scales need more of it.
            least = _LEAST_SPREAD / np.sqrt(self.memory) * self._units()
            self._jitter(t, np.where(self.position.space.curved, least.clip(0, 0.3), least / 2))

    def update(self, t: int) -> None:
        self.position.measure(t, 0.2)
        averaged = PERIOD / min(t / 4, self.memory / 2)
        self.position.move(self.weights @ self.points - self.position.point, averaged)

    def _units(self) -> np.ndarray:
        return np.nan_to_num(self.position.information.diagonal() ** -0.5, posinf=0.1)

    def _adopt(self, t: int) -> None:
        """Take the states of the smoother's filter, which knows how to start and to recover."""
        ring, slot = self.source.ring, t % self.source.options.capacity
        self.states[:] = ring.states[slot].T[self._select(t, ring.weights[slot])]

    def _select(self, t: int, weights: np.ndarray) -> np.ndarray:
        chosen = resampled(weights, self.source.key(t, _SELECT))
        self.log_weights[:], self.weights[:] = 0.0, 1 / len(weights)
        return chosen

    def _jitter(self, t: int, least: np.ndarray) -> None:
        mean = self.points.mean(axis=0)
        offsets = self.points - mean
        cov = offsets.T @ offsets / len(offsets)
        cov = (1 - _SHRINK**2) * cov + np.diag((least**2 - cov.diagonal()).clip(0))
        noise = normals(self.source.key(t, _JITTER), *offsets.shape)
        factor = np.linalg.cholesky(cov + np.diag(1e-9 * cov.diagonal() + 1e-300))
        moved = mean + _SHRINK * offsets + (noise - noise.mean(axis=0)) @ factor.T
        self.points[:] = moved.clip(self.position.lowest, self.position.highest)
        self.rows[:] = self.position.space.unchecked(self.points)


@kernel
def _step(
    move: int,
    weigh: int,
    rows: np.ndarray,
    step: np.ndarray,
    y: np.ndarray,
    key: int,
    states: np.ndarray,
    log_weights: np.ndarray,
) -> None:
    """Move and weigh each particle under its own row of parameters."""
    moved, gain = np.empty(states.shape[1]), np.empty(1)
    for i in range(len(states)):
        gain[0] = 0.0
        run(move, rows[i], step, states[i], moved, gain, derive(key, i, 0))
        assign(states[i], moved)
        log_weights[i] += gain[0]
        if weigh:
            run(weigh, rows[i], step, moved, y, gain, 0)
            log_weights[i] += gain[0]
