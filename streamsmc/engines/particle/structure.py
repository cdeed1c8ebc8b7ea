"""Reads from a transition's law whether it is a kernel of the distance from a predicted mean."""

from typing import Any, NamedTuple

import numpy as np

from streamsmc.math.compiling import kernel
from streamsmc.modeling.compiled import DT, INDEX, TIME, CompiledModel
from streamsmc.modeling.continuous import Laplace, Normal, StudentT
from streamsmc.modeling.laws import leaves
from streamsmc.modeling.multivariate import MultivariateNormal
from streamsmc.nbody.gauss import MOST_AXES
from streamsmc.nbody.kernels import GAUSSIAN, LAPLACE
from streamsmc.nbody.solve import suits_fgt

_KNOWN = (Normal, MultivariateNormal, StudentT, Laplace)
_NO_SCALE = 1e-100


class Shape(NamedTuple):
    """At one step, the next state is means[:, parent] + factor @ (unit noise with these tails)."""

    means: np.ndarray
    factor: np.ndarray | None  # lower triangular; None if some direction has no noise
    tails: np.ndarray


class Structure:
    """Raises ValueError where `summation` names a way that the transition does not allow."""

    def __init__(self, model: CompiledModel, summation: str, step_size: int) -> None:
        self.model, self.summation = model, summation
        self.laws = leaves(model.outline.laws["transition"])
        self.others = [type(law).__name__ for law in self.laws if type(law) not in _KNOWN]
        if summation in ("auto", "direct"):
            return
        # A short simulation shows most scales that depend on the state.
        step = np.ones(step_size)
        states = model.draw("initial", step, np.zeros((len(model.outline.names), 256)), 0)
        for index in range(1, 9):
            step[[INDEX, TIME, DT]] = index, index, 1.0
            self.read(step, states)
            states = model.draw("transition", step, states, index)

    def read(self, step: np.ndarray, parents: np.ndarray) -> Shape | None:
        """The transition's shape at this step, or None if it has none."""
        if self.others:
            known = ", ".join(law.__name__ for law in _KNOWN)
            self._refuse(f"gives {self.others[0]}, which is not one of {known}")
            return None
        fields = self.model.fields("transition", step, parents)
        defined = np.isfinite(parents).all(axis=0) & ~np.isnan(fields).any(axis=0)
        example = fields[:, defined.argmax()]
        means, factor, tails = _parse(self.laws, example)
        for row in set(range(len(fields))) - set(means):
            differs = defined & (fields[row] != example[row])
            if differs.any() and not np.allclose(fields[row, differs], example[row], 1e-13, 0):
                self._refuse(f"has a scale or df that depends on the state at step {step[0]:.0f}")
                return None
        if self.summation == "fgt" and defined.any() and not suits_fgt(tails):
            self._refuse(f"is not Gaussian in at most {MOST_AXES} dimensions")
        has_density = np.isfinite(factor).all() and (factor.diagonal() > _NO_SCALE).all()
        return Shape(
            np.where(defined, fields[means], np.nan), factor if has_density else None, tails
        )

    def _refuse(self, reason: str) -> None:
        if self.summation not in ("auto", "direct"):
            name = type(self.model.model).__name__
            raise ValueError(
                f"summation is {self.summation!r}, but {name}.transition {reason}; use 'auto'"
            )


def _parse(laws: list[Any], fields: np.ndarray) -> tuple[list[int], np.ndarray, np.ndarray]:
    """Which of one particle's fields are its means, and the factor and tails that the rest give."""
    size = sum(len(law.mean) if isinstance(law, MultivariateNormal) else 1 for law in laws)
    factor, tails = np.zeros((size, size)), np.full(size, GAUSSIAN)
    means: list[int] = []
    at = 0
    for law in laws:
        axis = len(means)
        if isinstance(law, MultivariateNormal):
            width = len(law.mean)
            cov = fields[at + width : at + width + width**2].reshape(width, width)
            factor[axis : axis + width, axis : axis + width] = _cholesky(cov)
            means += range(at, at + width)
            at += width + width**2
            continue
        if isinstance(law, StudentT):
            tails[axis], at = fields[at] if fields[at] < 1e20 else GAUSSIAN, at + 1
        elif isinstance(law, Laplace):
            tails[axis] = LAPLACE
        means.append(at)
        factor[axis, axis], at = fields[at + 1], at + 2
    return means, factor, tails


def _cholesky(cov: np.ndarray) -> np.ndarray:
    """Zeros if `cov` is singular, or so nearly that the law's own density treats it as such."""
    try:
        factor = np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        return np.zeros_like(cov)
    return factor * (factor.diagonal() ** 2 > 1e-13 * cov.diagonal()).all()


@kernel
def whiten(points: np.ndarray, origin: np.ndarray, factor: np.ndarray) -> None:
    """Replace each point by the z with factor @ z = point - origin."""
    for axis in range(len(points)):
        row, shift, scale = points[axis], origin[axis], 1 / factor[axis, axis]
        for i in range(len(row)):
            row[i] -= shift
        for earlier in range(axis):
            done, weight = points[earlier], factor[axis, earlier]
            for i in range(len(row)):
                row[i] -= weight * done[i]
        for i in range(len(row)):
            row[i] *= scale
