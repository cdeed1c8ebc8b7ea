"""Unconstrained coordinates for each kind of parameter.

`decode` takes points [..., size] to the parameter's numbers [..., count], so any point gives a
valid value. A coordinate is `curved` if it is a logarithm or log odds, in which a step of 1 is
large whatever the units. `limit` keeps it where floats can tell the value from its bound.
"""

from typing import Protocol

import numpy as np

MOST_ODDS, _MOST_LOG = 18.0, 100.0


class Coordinates(Protocol):
    curved: np.ndarray
    limit: np.ndarray

    def encode(self, values: np.ndarray) -> np.ndarray: ...

    def decode(self, points: np.ndarray) -> np.ndarray: ...


class Interval:
    """Numbers that each lie between two bounds, which may be infinite."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self.lower, self.upper = lower, upper
        self._both = np.isfinite(lower) & np.isfinite(upper)
        self.curved = np.isfinite(lower) | np.isfinite(upper)
        self.limit = np.where(self._both, MOST_ODDS, np.where(self.curved, _MOST_LOG, np.inf))

    def encode(self, values: np.ndarray) -> np.ndarray:
        above = np.where(np.isfinite(self.lower), values - self.lower, 1.0)
        below = np.where(np.isfinite(self.upper), self.upper - values, 1.0)
        with np.errstate(divide="ignore"):
            odds = np.log(above.clip(0)) - np.log(below.clip(0))
        return np.where(self.curved, odds, values)

    def decode(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            odds = np.exp(points)
            one_sided = np.where(np.isfinite(self.lower), self.lower + odds, self.upper - 1 / odds)
            between = self.lower + (self.upper - self.lower) * (odds / (1 + odds))
        return np.where(self._both, between, np.where(self.curved, one_sided, points))


class Probabilities:
    """Rows that sum to one, as log odds against each row's largest entry. Zeros stay zero."""

    def __init__(self, start: np.ndarray) -> None:
        rows = np.atleast_2d(start)
        self._reference = np.arange(rows.shape[1]) == rows.argmax(axis=1)[:, None]
        self._free = (rows > 0) & ~self._reference
        self.curved = np.ones(self._free.sum(), bool)
        self.limit = np.full(self._free.sum(), MOST_ODDS)

    def encode(self, values: np.ndarray) -> np.ndarray:
        rows = values.reshape(self._free.shape)
        with np.errstate(all="ignore"):
            return np.log(rows / rows[self._reference][:, None])[self._free]

    def decode(self, points: np.ndarray) -> np.ndarray:
        odds = np.zeros(points.shape[:-1] + self._free.shape) + self._reference
        odds[..., self._free] = np.exp(points)
        return (odds / odds.sum(axis=-1, keepdims=True)).reshape(*points.shape[:-1], -1)


class Covariance:
    """L D L': the logs of D, then L's entries below its unit diagonal. Zero rows stay zero."""

    def __init__(self, start: np.ndarray) -> None:
        self._size, self._rows = len(start), np.flatnonzero(start.diagonal() > 0)
        self._below = np.tril_indices(len(self._rows), -1)
        self.curved = np.arange(len(self._rows) + len(self._below[0])) < len(self._rows)
        self.limit = np.where(self.curved, _MOST_LOG, np.inf)

    def encode(self, values: np.ndarray) -> np.ndarray:
        cov = values.reshape(self._size, self._size)[np.ix_(self._rows, self._rows)]
        try:
            factor = np.linalg.cholesky(cov + 1e-12 * np.diag(cov.diagonal()))
        except np.linalg.LinAlgError:
            return np.full(len(self.curved), np.nan)
        return np.append(2 * np.log(factor.diagonal()), (factor / factor.diagonal())[self._below])

    def decode(self, points: np.ndarray) -> np.ndarray:
        rows, count = self._rows, len(self._rows)
        factor = np.zeros((*points.shape[:-1], self._size, count))
        factor[..., rows, np.arange(count)] = 1.0
        factor[..., rows[self._below[0]], self._below[1]] = points[..., count:]
        factor *= np.exp(points[..., None, :count] / 2)
        cov = factor @ factor.swapaxes(-1, -2)
        return ((cov + cov.swapaxes(-1, -2)) / 2).reshape(*points.shape[:-1], -1)
