"""A weighted sum of Gaussian smoothers, each of which starts from a part of the initial law.

With the initial law N(m, L L'), member k starts from N(m + sqrt(1 - h^2) L z[k], h^2 L L'), where
the z are spread evenly over a standard normal. Its weight grows with its likelihood (Alspach and
Sorenson, 1972). A law bends less across a part than across the whole, and the parts find different
modes, so the sum can follow a posterior that is curved or has several.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from statistics import NormalDist

import numpy as np

from streamsmc.core.circular import fold, whole_turns
from streamsmc.core.engine import ALARMS, LOWER, MEAN, STATISTICS, STD, UPPER, new_summaries
from streamsmc.core.sliding import Kernels
from streamsmc.engines.gaussian.engine import GaussianSmoother
from streamsmc.engines.gaussian.iteration import HINDSIGHT, LOG_LIKELIHOOD
from streamsmc.engines.gaussian.stages import EVIDENCE, READING_STRAIN, RESTARTED
from streamsmc.math.compiling import kernel
from streamsmc.math.partials import invoke
from streamsmc.math.pinning import Pin, pinned
from streamsmc.math.random import derive
from streamsmc.modeling.compiled import INDEX
from streamsmc.modeling.errors import ModelError
from streamsmc.smc.draws import numpy_generator

_MEMBERS = 32
_HOPELESS = 12.0  # a member whose log weight is this far behind the best is dropped
_FLAGS = 1 << np.arange(8)


class Mixture:
    """It takes up to `span` steps from the first, one at a time. It may end up with no members."""

    def __init__(self, whole: GaussianSmoother, first_step: np.ndarray, span: int) -> None:
        self.whole, self.circles = whole, whole.compiled.outline.circles
        offsets, width, self.log_shares = _parts(len(whole.names))
        options = replace(whole.options, lag=span, block=1)
        self.members = [GaussianSmoother(whole.compiled, options, whole.seed[0]) for _ in offsets]
        mean, factor = self.members[0].initial_moments(first_step)
        for member, offset in zip(self.members, offsets, strict=True):
            member.suppose(mean + factor @ offset, width * factor)
        self.weights, self.evidence = np.exp(self.log_shares), 0.0
        self._example = whole.bound_kernels
        self._pins = [Pin(member.bound_kernels) for member in self.members]
        self._addresses = np.array([pin.address for pin in self._pins])

    @property
    def best(self) -> GaussianSmoother:
        return self.members[self.weights.argmax()]

    def heir(self, count: int) -> GaussianSmoother:
        """The best member after `count` steps, but with the whole initial law.

        That counts from its next sweep back to step 0, which an infinite strain there calls for.
        """
        heir = GaussianSmoother(self.whole.compiled, self.best.options, self.whole.seed[0])
        heir.copy(self.best, count)
        heir.history.notes[0, READING_STRAIN] = np.inf
        return heir

    def take(self, step: np.ndarray) -> None:
        """Filter a step. `evidence` is then its reading's log density."""
        densities, totals = np.full((2, len(self.members)), -np.inf)
        cursor = np.zeros(1, np.int64)
        while cursor[0] < len(self.members):
            with suppress(ModelError):  # that member's part lies outside the model's domain
                _filter_each(self._example, self._addresses, cursor, step, densities, totals)
        totals += self.log_shares
        self.evidence = np.logaddexp.reduce(np.log(self.weights) + densities)
        kept = np.flatnonzero(totals > totals.max() - _HOPELESS)
        if len(kept) < len(self.members):
            self.members = [self.members[k] for k in kept]
            self._pins = [self._pins[k] for k in kept]
            self.log_shares, self._addresses = self.log_shares[kept], self._addresses[kept]
        self.weights = np.exp(totals[kept] - np.logaddexp.reduce(totals[kept]))

    def alarms(self, count: int, steps: int) -> int:
        return self.best.alarms(count, steps)

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        each = np.zeros((len(self.members), stop - first, STATISTICS, len(self.whole.names)))
        _smooth_each(self._example, self._addresses, first, count, each)
        return self._summarize(each)

    def predict(self, steps: np.ndarray) -> np.ndarray:
        return self._summarize(np.array([member.predict(steps) for member in self.members]))

    def forecast(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means, stds = np.stack([member.forecast(step) for member in self.members], axis=1)
        mean = self.weights @ means
        return mean, np.sqrt(self.weights @ (stds**2 + (means - mean) ** 2))

    def diagnose(self, first: int, stop: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        means, covs = self._moments(first, stop, count)
        gaps = means - np.tensordot(self.weights, means, 1)
        cov = np.tensordot(self.weights, covs + gaps[..., None] * gaps[..., None, :], 1)
        return cov, np.zeros(cov.shape[:2])

    def particles(self, first: int, stop: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        size = self.whole.options.particles
        owners = np.cumsum(self.weights)[:-1].searchsorted((np.arange(size) + 0.5) / size)
        draws = _gather(owners, lambda k: self.members[k].particles(first, stop, count)[0])
        return draws, np.full(draws.shape[:2], 1 / size)

    def paths(self, first: int, stop: int, count: int) -> np.ndarray:
        """Each follows one member, which is drawn given where the path has got to."""
        ends = self.whole.ends
        chances = np.log(self.weights)[:, None] + np.zeros(len(ends))
        if first:
            means, covs = self._moments(first - 1, first, count)
            variances, axes = np.linalg.eigh(covs[:, 0])
            variances = np.maximum(variances, 1e-13 * variances.max() + 1e-200)[:, None]
            gaps = ends - means
            gaps = (gaps - whole_turns(gaps, self.circles[0])) @ axes
            chances -= (gaps**2 / variances + np.log(variances)).sum(axis=2) / 2
        rng = numpy_generator(derive(self.whole.seed[0], first, 2))

        def along(k: int) -> np.ndarray:
            self.members[k].ends[:] = ends
            return self.members[k].paths(first, stop, count)

        return _gather((chances + rng.gumbel(size=chances.shape)).argmax(axis=0), along)

    def _moments(self, first: int, stop: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        found = [member.moments(first, count) for member in self.members]
        means, covs = (np.array(part)[:, : stop - first] for part in zip(*found, strict=True))
        return self._on_one_turn(means), covs

    def _on_one_turn(self, means: np.ndarray) -> np.ndarray:
        return means - whole_turns(means - means[self.weights.argmax()], self.circles[0])

    def _summarize(self, each: np.ndarray) -> np.ndarray:
        """A flag is raised if the members that raise it have most of the weight."""
        each[:, :, MEAN] = self._on_one_turn(each[:, :, MEAN])
        summaries = new_summaries(each.shape[1], each.shape[3])
        _blend(each, self.weights, self.whole.options.tail, summaries)
        raised = each[:, :, ALARMS, :1].astype(int) & _FLAGS > 0
        summaries[:, ALARMS, 0] = (raised.T @ self.weights > 0.5).T @ _FLAGS
        fold(summaries, self.circles)
        return summaries


def _gather(owners: np.ndarray, draw: Callable[[int], np.ndarray]) -> np.ndarray:
    """Draws [step, draw, component], each from its owner's."""
    first, *others = np.unique(owners)
    draws = draw(first)
    for k in others:
        draws[:, owners == k] = draw(k)[:, owners == k]
    return draws


@cache
def _parts(size: int) -> tuple[np.ndarray, float, np.ndarray]:
    """The centres, the std and the log weights of the parts of a standard normal.

    The centres are a Kronecker sequence and its mirror image. They are spread wider than their law,
    and weighted back to it, so that the tails have members too.
    """
    ratio = 2.0
    for _ in range(50):
        ratio = (1 + ratio) ** (1 / (size + 1))
    uniform = np.outer(np.arange(_MEMBERS // 2) + 0.5, ratio ** -np.arange(1.0, size + 1)) % 1
    half = np.vectorize(NormalDist().inv_cdf)(uniform)
    points, wider = _whitened(np.r_[half, -half], np.full(_MEMBERS, 1 / _MEMBERS)), 1 + 1.2 / size
    log_shares = (points**2).sum(axis=1) * (1 - wider**2) / 2
    log_shares -= np.logaddexp.reduce(log_shares)
    width = math.sqrt(size / (size + 7))
    return _whitened(points, np.exp(log_shares)) * math.sqrt(1 - width**2), width, log_shares


def _whitened(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    variances, axes = np.linalg.eigh(points.T * weights @ points)
    return points @ (axes / np.sqrt(variances)) @ axes.T


@kernel
def _filter_each(
    example: Kernels,
    addresses: np.ndarray,
    cursor: np.ndarray,
    step: np.ndarray,
    densities: np.ndarray,
    merits: np.ndarray,
) -> None:
    """Give a step to the members from `cursor[0]` on. One that had to start again gets no marks."""
    t, nothing = int(step[0, INDEX]), np.empty((0, 0, 0))
    for k in range(cursor[0], len(addresses)):
        cursor[0], advance = k + 1, pinned(example, addresses[k]).filter
        invoke(advance, (step, nothing))
        notes, totals = advance.arguments[0].history.notes, advance.arguments[0].totals
        merit = totals[LOG_LIKELIHOOD] + totals[HINDSIGHT]
        if math.isfinite(merit) and not (t and notes[t, RESTARTED]):
            densities[k], merits[k] = notes[t, EVIDENCE], merit


@kernel
def _smooth_each(
    example: Kernels, addresses: np.ndarray, first: int, count: int, each: np.ndarray
) -> None:
    for k in range(len(addresses)):
        invoke(pinned(example, addresses[k]).smooth, (first, count, each[k]))


@kernel
def _blend(each: np.ndarray, weights: np.ndarray, tail: float, out: np.ndarray) -> None:
    """The summaries of a sum of Gaussians, from `each[member]`. Bisection finds the band's ends."""
    for row in range(len(out)):
        for i in range(out.shape[2]):
            mean = spread = 0.0
            for k in range(len(each)):
                mean += weights[k] * each[k, row, MEAN, i]
            for k in range(len(each)):
                gap = each[k, row, MEAN, i] - mean
                spread += weights[k] * (each[k, row, STD, i] ** 2 + gap**2)
            out[row, MEAN, i], out[row, STD, i] = mean, math.sqrt(spread)
            for end in range(LOWER, UPPER + 1 if tail else 0):
                side, inner = (-1.0 if end == LOWER else 1.0), -math.sqrt(spread)
                outer = math.sqrt(spread / tail)  # by Cantelli's inequality, it lies between these
                for _ in range(20):
                    middle, beyond = (inner + outer) / 2, 0.0
                    for k in range(len(each)):
                        gap = middle - side * (each[k, row, MEAN, i] - mean)
                        scale = math.sqrt(2) * each[k, row, STD, i] + 1e-300
                        beyond += weights[k] * math.erfc(gap / scale) / 2
                    inner, outer = (middle, outer) if beyond > tail else (inner, middle)
                out[row, end, i] = mean + side * (inner + outer) / 2
