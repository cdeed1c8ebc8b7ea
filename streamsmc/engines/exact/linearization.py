"""Reading the matrices of a linear Gaussian model off the laws that its methods return.

A law is evaluated at the origin and at each unit vector, which gives its matrix, and at a few
other states, which checks that it is linear. So any model may have matrices that vary with `step`.
"""

from typing import Any, NamedTuple

import numpy as np

from streamsmc.math.compiling import kernel
from streamsmc.modeling.compiled import CompiledModel
from streamsmc.modeling.continuous import Normal, StudentT
from streamsmc.modeling.errors import mistake
from streamsmc.modeling.kernels import run
from streamsmc.modeling.laws import leaves
from streamsmc.modeling.multivariate import MultivariateNormal
from streamsmc.modeling.records import is_record

_MEAN, _STD, _COVARIANCE, _OTHER = range(4)


class LinearLaw(NamedTuple):
    address: int
    parameters: np.ndarray
    layout: np.ndarray  # for each of the law's fields: what it is, its row and its column
    size: int


def is_gaussian(law: Any) -> bool:
    return all(_layout(leaf, 0) is not None for leaf in leaves(law))


def linear_law(model: CompiledModel, role: str) -> LinearLaw:
    layout: list[tuple[int, int, int]] = []
    size = 0
    for leaf in leaves(model.outline.laws[role]):
        fields = _layout(leaf, size)
        if fields is None:
            raise not_linear(model, role)
        layout += fields
        size += sum(kind == _MEAN for kind, _, _ in fields)
    return LinearLaw(model.address("fields", role), model.parameters, np.array(layout), size)


def not_linear(model: CompiledModel, role: str) -> Exception:
    problem = "is not linear and Gaussian, and the states are not finite, so it has no exact method"
    return mistake(getattr(model.model, role), f'{problem}; use method="backward"')


def _layout(law: Any, first: int) -> list[tuple[int, int, int]] | None:
    mean, std = (_MEAN, first, first), (_STD, first, first)
    if isinstance(law, MultivariateNormal):
        rows = range(first, first + len(law.mean))
        return [(_MEAN, i, i) for i in rows] + [(_COVARIANCE, i, j) for i in rows for j in rows]
    if isinstance(law, StudentT) and law.df == np.inf:
        return [(_OTHER, first, first), mean, std]
    if isinstance(law, Normal):
        return [mean, std]
    return None if is_record(law) else [mean]


@kernel
def linearize(
    law: LinearLaw, step: np.ndarray, near: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """The law's mean at the state `near`, its matrix, its covariance, and whether it is linear."""
    size = len(near)
    points, fields = np.zeros((size, size + 4)), np.empty((len(law.layout), size + 4))
    for i in range(size):
        points[i, i], points[i, -4], points[i, -3] = 1.0, 3.7 * (i + 1), -41.3 / (i + 1)
        points[i, -2] = near[i]
    run(law.address, law.parameters, step, points, fields, np.empty(size + 4), 0)

    mean, matrix = np.empty(law.size), np.empty((law.size, size))
    cov, linear = np.zeros((law.size, law.size)), True
    for f in range(len(fields)):
        kind, i, j, origin = law.layout[f, 0], law.layout[f, 1], law.layout[f, 2], fields[f, -1]
        if kind == _MEAN:
            mean[i] = fields[f, -2]
            for k in range(size):
                matrix[i, k] = fields[f, k] - origin
        elif kind != _OTHER:
            cov[i, j] = origin * origin if kind == _STD else origin
        for p in range(size + 4):
            expected, scale = origin, abs(origin)
            for k in range(size if kind == _MEAN else 0):
                expected += matrix[i, k] * points[k, p]
                scale += (abs(matrix[i, k]) + 1e-6 * abs(origin)) * abs(points[k, p])
            linear &= fields[f, p] == expected or abs(fields[f, p] - expected) <= 1e-9 * scale
    return mean, matrix, cov, linear
