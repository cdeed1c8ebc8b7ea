"""Standard errors, from how fast the log-likelihood falls away around its peak.

Their covariance is the inverse of the observed information, which is minus the Hessian. That is
fitted to pairs of points on opposite sides of the peak: close by if the likelihood is exact, and
otherwise far enough out, and often enough, to stand clear of its noise. A first fit finds the
principal axes, and a second along those is accurate even if parameters are strongly correlated.
"""

from itertools import combinations
from typing import Any

import numpy as np

from streamsmc.learning.kinds import usual_particles
from streamsmc.learning.series import Series, series_for
from streamsmc.learning.space import Space

_EXACT_FALL, _LEAST_NOISY_FALL = 0.005, 1.0  # in nats; 0.5 is one standard error out
_FARTHEST = 4.0  # in a curved coordinate
_PAIRS, _MOST_FITS = 64, 4
_NOISE, _MOST_MORE = 0.4, 16  # particles are multiplied to get this noise, but by no more than this


@np.errstate(all="ignore")
def standard_errors(
    space: Space, recordings: list[np.ndarray], particles: int | None, seed: int, point: np.ndarray
) -> dict[str, Any]:
    """By parameter. NaN for one at a bound, or that the readings do not determine."""
    peak = Peak(series_for(space, recordings, particles, seed, smooths=False), point)
    if peak.noise > 1.2 * _NOISE:  # noise lowers the log-likelihood, and not evenly
        more = (particles or usual_particles(space.origin)) * min(
            (peak.noise / _NOISE) ** 2, _MOST_MORE
        )
        peak = Peak(series_for(space, recordings, int(more), seed, smooths=False), point)
    moves, length = np.diag(space.nudges(point)), np.sqrt(2 * peak.fall)
    axes, flat = peak.principal_axes(_PAIRS)
    changes = space.values(point + moves) - space.values(point - moves)
    slopes = changes / (2 * moves.sum(axis=1, keepdims=True))
    found = np.linalg.norm(axes @ slopes, axis=0) / length
    loose = np.linalg.norm(flat @ slopes, axis=0)
    return space.by_name(np.where(loose > min(length, 0.5) * found, np.nan, found))


class Peak:
    """The log-likelihood around a point that is at or near its top."""

    def __init__(self, series: Series, point: np.ndarray) -> None:
        self.series, self.point = series, point
        heights = [self._at(0 * point) for _ in range(1 if series.exact else 24)]
        self.height, self.noise = np.mean(heights), float(np.std(heights))
        self.fall = _EXACT_FALL if series.exact else max(_LEAST_NOISY_FALL, 2 * self.noise)

    def principal_axes(self, pairs: int) -> tuple[np.ndarray, np.ndarray]:
        """Moves that each lose `fall`, independently of each other; and those that are flat."""
        shape = -1, len(self.point)
        axes, flat = 1e3 * np.diag(self.series.space.nudges(self.point)), []
        for turn in range(_MOST_FITS):
            scaled = [self._scale(axis) for axis in axes]
            flat += [axis for axis, is_quadratic in scaled if not is_quadratic]
            axes = np.reshape([axis for axis, is_quadratic in scaled if is_quadratic], shape)
            information = self._information(axes, pairs if turn else 1) / (2 * self.fall)
            values, turns = np.linalg.eigh(information)
            axes = (turns / np.sqrt(values.clip(1e-4))).T @ axes
            if turn and np.all(values > 0.4):
                break
        return axes[values >= 0.15], np.reshape([*flat, *axes[values < 0.15]], shape)

    def top(self) -> np.ndarray:
        """A Newton step, whose slopes are averaged until little of their noise is left."""
        top = self.point
        for axis in self.principal_axes(_PAIRS // 4)[0]:
            rise = np.median([self._at(axis / 2) - self._at(-axis / 2) for _ in range(_PAIRS // 2)])
            top = top + np.clip(np.nan_to_num(rise) / (2 * self.fall), -1, 1) * axis
        return self.point if self.series.space.model(top) is None else self.series.space.clip(top)

    def _scale(self, axis: np.ndarray) -> tuple[np.ndarray, bool]:
        """The move along an axis that loses about `fall`, and whether a parabola describes that."""
        curved = self.series.space.curved
        for _ in range(16):
            drop = self._drop(axis, 2)
            factor = np.sqrt(self.fall / np.clip(drop, self.fall / 16, self.fall * 16))
            if 0.7 < factor < 1.4:
                on_ridge = self.series.exact and not 3 < self._drop(2 * axis, 1) / drop < 6
                return axis * factor, not on_ridge
            room = _FARTHEST / np.abs(axis[curved]).max(initial=1e-300)
            if factor > 1 and room < 1.01:
                break
            axis = axis * min(factor, room)
        else:  # it never falls, or noise or a wall kept it from settling
            return axis, not self.series.exact and self.fall / 4 < self._drop(axis, 9) < np.inf
        return axis, False

    def _information(self, axes: np.ndarray, pairs: int) -> np.ndarray:
        """Minus the Hessian in units of the axes, by least squares."""
        unit, upper = np.eye(len(axes)), np.triu_indices(len(axes))
        if not len(axes):
            return unit
        diagonals = [
            (a + sign * b) / np.sqrt(2) for a, b in combinations(unit, 2) for sign in (1, -1)
        ]
        design = np.array([*unit, *diagonals])
        drops = np.array([self._drop(row @ axes, -(-pairs // len(design))) for row in design])
        terms = design[:, upper[0]] * design[:, upper[1]]
        half, usable = np.zeros_like(unit), np.isfinite(drops)
        half[upper] = np.linalg.lstsq(terms[usable], drops[usable])[0]
        return half + half.T

    def _drop(self, move: np.ndarray, repeats: int) -> float:
        """How far below the peak the two points at this distance are, on average."""
        repeats = 1 if self.series.exact else repeats
        sums = [self._at(move) + self._at(-move) for _ in range(repeats)]
        return float(np.nan_to_num(self.height - np.median(sums) / 2, nan=np.inf, posinf=np.inf))

    def _at(self, move: np.ndarray) -> float:
        self.series.reseed()
        return self.series.log_likelihood(self.point + move)
