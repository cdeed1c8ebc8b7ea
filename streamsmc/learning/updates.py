"""One iteration of each way to fit: from a point, its log-likelihood and a better point."""

from collections.abc import Callable
from itertools import chain, combinations

import numpy as np

from streamsmc.learning.kinds import is_plain
from streamsmc.learning.series import Series
from streamsmc.learning.statistics import Statistics
from streamsmc.learning.terms import Pairs, expected_log_density, expected_scores, terms_of

_LONGEST_STEP = 2.0  # in a curved coordinate


def newton_step(gradient: np.ndarray, information: np.ndarray, longest: np.ndarray) -> np.ndarray:
    """Solve for the step, damped so that no coordinate moves much more than `longest`."""
    damped = information + np.diag(np.abs(gradient) / longest)
    scale = np.sqrt(damped.diagonal()) + 1e-150
    unit = damped / scale / scale[:, None] + 1e-9 * np.eye(len(scale))
    return np.linalg.solve(unit, gradient / scale) / scale


class Gradient:
    """A step along the log-likelihood's gradient, scaled by the complete data's information."""

    momentum = True

    def __init__(self, series: Series) -> None:
        self.series, self.space, self.terms = series, series.space, terms_of(series.compiled)

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        log_likelihood, pairs = self.series.infer(point)
        return log_likelihood, point if pairs is None else self.improve(point, pairs)

    def applies(self, point: np.ndarray) -> bool:
        """False if a parameter moves the edge of a law, so that drawn states would pin it down."""
        if not self.series.compiled.outline.has_transition_density:
            return False
        pairs = self.series.infer(point)[1]
        variants = self.space.variants(point, 1e3 * self.space.nudges(point))[0]
        return pairs is not None and all(
            expected_log_density(self.terms, variant, pairs) > -1e100
            for variant in chain(*variants)
        )

    def improve(self, point: np.ndarray, pairs: Pairs) -> np.ndarray:
        return self.ascend(point, pairs, self.objective(point, pairs))[0]

    def objective(self, point: np.ndarray, pairs: Pairs) -> float:
        parameters = self.space.parameters(point)
        return (
            -np.inf if parameters is None else expected_log_density(self.terms, parameters, pairs)
        )

    def ascend(self, point: np.ndarray, pairs: Pairs, height: float) -> tuple[np.ndarray, float]:
        variants, gaps = self.space.variants(point, self.space.nudges(point))
        gradient, information = expected_scores(self.terms, variants, gaps, pairs)
        step = newton_step(
            gradient, information, np.where(self.space.curved, _LONGEST_STEP, np.inf)
        )
        for _ in range(20):
            there = self.space.clip(point + step)
            # Asking for a share of the promised rise rules out overshoots, which momentum feeds.
            if (found := self.objective(there, pairs)) >= height + 0.35 * gradient @ step:
                return there, found
            step = step / 2
        return point, height


class ExpectationMaximization(Gradient):
    """The M-step starts from the model's closed form, if any, and climbs the rest of the way.

    So it stays right where a closed form is not: at bounds, with some parameters fixed, or when
    the initial law depends on the parameters.
    """

    def __init__(self, series: Series) -> None:
        super().__init__(series)
        closed = hasattr(self.space.origin, "statistics") and is_plain(self.space.origin)
        self.statistics = Statistics(series.compiled, self.space) if closed else None

    def improve(self, point: np.ndarray, pairs: Pairs) -> np.ndarray:
        start = height = self.objective(point, pairs)
        if self.statistics:
            means = self.statistics.means(self.series.compiled.parameters, pairs)
            solved = self.statistics.maximize(point, means)
            if (found := self.objective(solved, pairs)) > height:
                point, height = solved, found
        for _ in range(10):
            before = height
            point, height = self.ascend(point, pairs, height)
            if height - before <= 0.01 * (height - start):
                break
        return point


class Direct:
    """Newton's method on differences of the log-likelihood itself, for where the others fail.

    The differences are taken far enough apart to stand clear of the Monte Carlo noise.
    """

    momentum = False

    def __init__(self, series: Series, point: np.ndarray) -> None:
        self.series, self.space, self.noise = series, series.space, series.noise(point)
        self.reach = 1e3 * self.space.nudges(point)

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        height = self.series.log_likelihood(point)
        gradient, curvature = self._slopes(lambda move: self._at(point + move) - height)
        values, axes = np.linalg.eigh(curvature)
        information = axes * np.abs(values).clip(self.noise) @ axes.T
        longest = np.where(self.space.curved, _LONGEST_STEP / self.reach, np.inf)
        step = self.reach * newton_step(gradient, information, longest)
        for _ in range(10):
            if self._at(point + step) >= height - 3 * self.noise:
                return height, self.space.clip(point + step)
            step = step / 2
        return height, point

    def _at(self, point: np.ndarray) -> float:
        return self.series.log_likelihood(self.space.clip(point))

    def _slopes(self, rise: Callable[[np.ndarray], float]) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and minus the Hessian, in units of `reach`, which is first adjusted."""
        axes, wanted = np.eye(len(self.reach)), 1e-3 + 8 * self.noise
        sides = np.zeros((len(axes), 2))
        for k, axis in enumerate(axes):
            for attempt in range(8):
                sides[k] = rise(axis * self.reach), rise(-axis * self.reach)
                factor = np.sqrt(wanted / np.clip(abs(sides[k].sum()), wanted / 25, wanted * 25))
                widest = 1 / self.reach[k] if self.space.curved[k] else np.inf
                if 0.5 < min(factor, widest) < 2 or attempt == 7:
                    break
                self.reach[k] *= min(factor, widest)
        sides[~np.isfinite(sides)] = -wanted
        curvature = -np.diag(sides.sum(axis=1))
        for j, k in combinations(range(len(axes)), 2):
            move = (axes[j] + axes[k]) * self.reach
            mixed = -(rise(move) + rise(-move) + curvature[j, j] + curvature[k, k]) / 2
            curvature[j, k] = curvature[k, j] = mixed if np.isfinite(mixed) else 0.0
        return (sides[:, 0] - sides[:, 1]) / 2, curvature
