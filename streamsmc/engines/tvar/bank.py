"""Many independent series under one model, filtered and smoothed in step."""

import copy
import math
from typing import Any

import numpy as np

from streamsmc.engines.multirate.grid import control_weights
from streamsmc.engines.tvar.backward import Paths, sample_paths
from streamsmc.engines.tvar.forward import CONTROLS, SCORE, WEIGHT, Ring, Setup, run_filter
from streamsmc.engines.tvar.kalman import packed, state_size
from streamsmc.engines.tvar.walk import FORMS, add_log_density, move
from streamsmc.math.lanes import WIDTH, padded
from streamsmc.math.random import derive

_SERIES, _START = 3, 4


def _laws(model: Any) -> tuple[np.ndarray, np.ndarray]:
    """The laws (see `walk`) of the first control point and of each later one."""
    order, every = model.order, model.every
    centre = np.array([*(model.coefficients or [0] * order), 0, 0], float)
    centre[order] = math.log(model.excitation / model.noise)
    slope = np.array([*[model.persistence] * order, model.excitation_persistence, 1.0])
    step = np.array([*[model.drift] * order, model.excitation_drift, model.noise_drift])
    step *= np.sqrt(np.sum(slope[:, None] ** (2 * np.arange(every)), axis=1))
    jumps = np.zeros(order + 2)
    jumps[order] = 1 - (1 - model.jump_rate) ** every
    spread = [*[model.coefficient_std] * order, model.excitation_spread, model.noise_spread]
    none, stretch = np.zeros(order + 2), np.full(order + 2, model.jump_size)
    first = np.array([none, centre, spread, none, stretch])
    return first, np.array([slope**every, centre * (1 - slope**every), step, jumps, stretch])


def draw_controls(
    model: Any, count: int, particles: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The first `count` control points [point, component, particle], and their log densities."""
    (first, later), form = _laws(model), FORMS.index(model.form)
    controls = np.empty((count + 1, model.order + 2, particles), np.float32)
    controls[0], density = first[1, :, None], np.zeros(particles)
    for k in range(count):
        law = later if k else first
        move(law, form, controls[k], controls[k + 1], derive(seed, k, _START))
        add_log_density(law, form, controls[k], controls[k + 1], density)
    return controls[1:], density


class Bank:
    """Holds the last `capacity` steps. Readings and results are in units of the noise level."""

    def __init__(
        self,
        model: Any,
        series: int,
        particles: int,
        capacity: int,
        seed: int,
        resample_below: float = 0.5,
        scoring: bool = False,
    ) -> None:
        order, particles = model.order, padded(particles)
        grid = control_weights(model.every, model.interpolation).astype(np.float32)
        variance = (model.excitation / model.noise) ** 2
        form = FORMS.index(model.form)
        self.setup = Setup(order, form, _laws(model)[1], grid, variance, resample_below, scoring)
        self.first_state = CONTROLS + grid.shape[1] * (order + 2)
        slots, rows = capacity // model.every + 3, self.first_state + state_size(order)
        self.ring = ring = Ring(
            seeds=np.array([derive(seed, k, _SERIES) for k in range(series)]),
            readings=np.zeros((series, slots * model.every, 2), np.float32),
            clouds=_aligned((series, slots, rows, particles)),
            weights=np.full((series, slots, particles), 1 / particles),
            ancestors=np.zeros((series, slots, particles), np.uint32),
            totals=np.zeros((series, 3)),
        )
        self.count = np.zeros((), np.int64)
        for cloud, own in zip(ring.clouds[:, 0], ring.seeds, strict=True):
            controls, cloud[SCORE] = draw_controls(model, grid.shape[1], particles, own)
            cloud[WEIGHT] = -math.log(particles)
            cloud[CONTROLS : self.first_state] = controls.reshape(-1, particles)
            cloud[[self.first_state + order + packed(j, j) for j in range(order)]] = variance

    @property
    def state(self) -> dict[str, np.ndarray]:
        return self.ring._asdict() | {"count": self.count}

    @property
    def slot(self) -> int:
        """Where the latest cloud is."""
        return -(-int(self.count) // len(self.setup.grid)) % self.ring.clouds.shape[1]

    def filter(self, ys: np.ndarray, boosts: np.ndarray) -> None:
        """Take in ys[series, step], with a factor on the excitation variance of each."""
        ys, boosts = np.array(ys, float, order="C"), np.array(boosts, float, order="C")
        run_filter(self.setup, self.ring, int(self.count), ys, boosts)
        self.count += ys.shape[1]

    def sample(self, first: int, stop: int, moves: int | None, batch: int = 0) -> Paths:
        """Paths from the start of step `first`'s segment, to step `stop - 1`."""
        order, (every, span) = self.setup.order, self.setup.grid.shape
        steps = stop - first // every * every
        controls = (steps - 1) // every + span
        rows = (controls * (order + 2), steps * (order + 2), state_size(order), 2 * steps)
        paths = Paths(*(np.empty((len(self.ring.seeds), k, WIDTH), np.float32) for k in rows))
        sample_paths(self.setup, self.ring, first, int(self.count), moves, batch, paths)
        return paths

    def branch(self, first: int, end: np.ndarray, seed: int) -> "Bank":
        """A copy of one series, filtered again from step `first` with every particle at `end`.

        `end` is the control points of the step before, then the signal's latest samples, known
        exactly.
        """
        branched, size, every = copy.deepcopy(self), self.setup.order + 2, len(self.setup.grid)
        branched.count[...], branched.ring.seeds[:], branched.ring.totals[:] = first, seed, 0.0
        cloud, before = (
            branched.ring.clouds[0, branched.slot],
            branched.ring.clouds[0, branched.slot - 1],
        )
        cloud[:], branched.ring.weights[:] = 0.0, 1 / cloud.shape[1]
        cloud[WEIGHT], cloud[CONTROLS : CONTROLS + len(end)] = (
            -math.log(cloud.shape[1]),
            end[:, None],
        )
        before[:] = cloud  # the backward pass reads some control points from the segment before
        before[CONTROLS + size : self.first_state] = cloud[CONTROLS : self.first_state - size]
        readings = self.ring.readings.take(
            np.arange(first, int(self.count)) + every, 1, mode="wrap"
        )
        branched.filter(readings[..., 0], readings[..., 1])
        return branched


def _aligned(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros of which no sixteen lanes straddle two cache lines."""
    room = np.zeros(math.prod(shape) + WIDTH, np.float32)
    skip = -room.ctypes.data // 4 % WIDTH
    return room[skip : skip + math.prod(shape)].reshape(shape)
