"""A mixture fitted to pairs of successive states: the two-filter smoother's default guide.

Its marginal for the later state is the artificial prior, and its conditional for the earlier state
is the backward proposal. A few components each cover one part of the cloud, so that it can follow
several modes and curved dynamics; two more cover all of it. All have Student-t tails, so that the
backward filter's weights stay bounded where the fit is poor.

A whole-number component is spread evenly over the unit interval around it, and rounded back.
"""

import numpy as np

from streamsmc.math.random import derive
from streamsmc.smc.draws import normals, uniforms

_DF = 4  # `_unit_t` draws for this value only
_WHOLE, _UNRELATED = 0.2, 0.05  # the shares of the two components that cover everything


class Mixture:
    def __init__(
        self, earlier: np.ndarray, later: np.ndarray, whole: np.ndarray, blur: float, key: int
    ) -> None:
        """`whole` marks the whole-number axes. Each part takes on `blur` of the overall spread."""
        self.size, self.whole = len(whole), whole
        joint = np.vstack([self.dither(later, key), self.dither(earlier, derive(key, 0, 1))])
        defined = np.isfinite(joint).all(axis=0)
        if defined.any():
            joint, earlier = joint[:, defined], earlier[:, defined]
        self.centre = joint.mean(axis=1, keepdims=True)
        self.scale = np.tile(joint.std(axis=1).reshape(2, -1).max(axis=0), 2)[:, None] + 1e-150
        joint = np.nan_to_num((joint - self.centre) / self.scale, posinf=0, neginf=0)

        cells = _cells(earlier / self.scale[: self.size], whole)
        members = np.vstack([np.ones((2, joint.shape[1])), cells])
        counts = members.sum(axis=1)
        self.means = (members @ joint.T / counts[:, None])[:, :, None]
        gaps = joint - self.means
        covs = (gaps * members[:, None]) @ gaps.transpose(0, 2, 1) / counts[:, None, None]
        covs[1, : self.size, self.size :] = covs[1, self.size :, : self.size] = 0.0
        covs[2:] += np.maximum(blur, (2 * self.size / counts[2:, None, None]) ** 2) * covs[0]
        self.factors = np.linalg.cholesky(covs + 1e-12 * np.eye(len(joint)))
        self.inverses = np.linalg.inv(self.factors)
        shares = np.append([_WHOLE, _UNRELATED], (1 - _WHOLE - _UNRELATED) * counts[2:] / counts[0])
        log_scales = np.log(self.factors.diagonal(axis1=1, axis2=2))
        self.log_shares = (np.log(shares) - log_scales[:, : self.size].sum(axis=1))[:, None]
        self.log_spreads = log_scales[:, self.size :].sum(axis=1)[:, None]

    def dither(self, points: np.ndarray, key: int) -> np.ndarray:
        if not self.whole.any():
            return points
        return points + self.whole[:, None] * (uniforms(key, *points.shape) - 0.5)

    def log_prior(self, later: np.ndarray) -> np.ndarray:
        """Of dithered points, up to a constant."""
        return _log_sum(self.log_shares + _log_t(self._surprises(later)))

    def propose(self, later: np.ndarray, key: int) -> tuple[np.ndarray, np.ndarray]:
        """An earlier state for each dithered point, and its log density up to a constant."""
        d, surprises = self.size, self._surprises(later)
        gates = self.log_shares + _log_t(surprises)
        gates -= _log_sum(gates)
        below = np.exp(gates[:-1]).cumsum(axis=0) < uniforms(derive(key, 0, 0), later.shape[1])
        picks, noise = below.sum(axis=0), _unit_t(key, later.shape)
        centres = self.means[:, d:] + self.factors[:, d:, :d] @ surprises
        drawn = np.empty(later.shape)
        for k, factor in enumerate(self.factors):
            drawn[:, picks == k] = centres[k][:, picks == k] + factor[d:, d:] @ noise[:, picks == k]
        densities = _log_t(self.inverses[:, d:, d:] @ (drawn - centres)) - self.log_spreads
        earlier = self.centre[d:] + self.scale[d:] * drawn
        earlier[self.whole] = np.round(earlier[self.whole])
        return earlier, _log_sum(gates + densities)

    def _surprises(self, later: np.ndarray) -> np.ndarray:
        """The points as each component whitens them, [component, axis, point]."""
        d = self.size
        standard = (later - self.centre[:d]) / self.scale[:d]
        return self.inverses[:, :d, :d] @ (standard - self.means[:, :d])


def _cells(points: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Masks [cell, point], from cuts at the mean: across whole numbers first, then the widest."""
    cells = [np.ones(points.shape[1], bool)]
    for _ in range(3 if whole.any() else 2):
        halves = []
        for cell in cells:
            members = points[:, cell]
            varied = whole & (np.ptp(members, axis=1) > 0)
            axis = (members.var(axis=1) * (varied if varied.any() else 1)).argmax()
            low = points[axis] <= members[axis].mean()
            halves += [half for half in (cell & low, cell & ~low) if half.any()]
        cells = halves
    return np.array(cells)


def _log_t(white: np.ndarray) -> np.ndarray:
    return -(_DF + white.shape[1]) / 2 * np.log1p(np.einsum("kan,kan->kn", white, white) / _DF)


def _unit_t(key: int, shape: tuple[int, ...]) -> np.ndarray:
    chi_squared = -2 * np.log(uniforms(derive(key, 0, 2), 2, shape[1]).prod(axis=0))
    return normals(derive(key, 0, 1), *shape) * np.sqrt(_DF / chi_squared)


def _log_sum(terms: np.ndarray) -> np.ndarray:
    peak = terms.max(axis=0)
    return peak + np.log(np.exp(terms - peak).sum(axis=0))
