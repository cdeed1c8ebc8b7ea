"""Maximum likelihood from a whole series.

After a rough search, EM or gradient steps are repeated with Nesterov's momentum, because both crawl
where the readings say little of the states. With particles the steps are noisy, so once they have
stopped heading anywhere, the answer is the average of the last ones (Polyak and Juditsky, 1992).
If `verdict` then finds a likelier point, Newton's method on the log-likelihood goes on from there.
"""

import numbers
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np

from streamsmc.learning.curvature import Peak, standard_errors
from streamsmc.learning.iterated import IteratedFiltering, keep_signs
from streamsmc.learning.kinds import (
    has_densities,
    is_plain,
    is_simulated,
    require_learnable,
    usual_particles,
)
from streamsmc.learning.recordings import read_recordings
from streamsmc.learning.search import search
from streamsmc.learning.series import Series, series_for
from streamsmc.learning.space import Space
from streamsmc.learning.updates import Direct, ExpectationMaximization, Gradient
from streamsmc.learning.verdict import judge
from streamsmc.math.random import resolve_seed

METHODS = {"em": ExpectationMaximization, "gradient": Gradient}
_WINDOW = 20  # iterations over which progress is judged, and noise averaged
_NOISY_MOMENTUM = 0.9


@dataclass(frozen=True)
class Fit:
    """What `fit` found.

    `trace` maps "log_likelihood" and each learned parameter to an array with a row an iteration.
    The first row is the start, and the last is `model`. `converged` is False if the iterations ran
    out first, or if there are `unmoved` parameters: those that the readings say nothing of, and
    those that could not be brought to their likeliest values. `collapses` counts the readings that
    `model` cannot explain, which were left out.
    """

    model: Any
    log_likelihood: float
    converged: bool
    collapses: int
    trace: dict[str, np.ndarray] = field(repr=False)
    unmoved: tuple[str, ...] = ()

    @cached_property
    def standard_errors(self) -> dict[str, Any]:
        """For each learned parameter, a number or an array, from the observed information.

        It is NaN for one at a bound, or that the readings do not determine. They are worked out
        when first asked for, which takes some hundreds of runs of the filter.
        """
        return vars(self).get("_find_errors", dict)()


def fit(
    model: Any,
    ys: Any,
    times: Any = None,
    *,
    method: str = "em",
    seed: int | None = None,
    inputs: Any = None,
    fixed: Iterable[str] = (),
    free: Iterable[str] = (),
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    particles: int | None = None,
    iterations: int = 500,
    progress: bool | None = None,
) -> Fit:
    """The parameters under which the readings are likeliest, starting from the model's own.

    >>> import streamsmc as smc
    >>> _, ys = smc.simulate(smc.models.Level(drift=3, noise=20), 2000, seed=1)
    >>> round(smc.fit(smc.models.Level(), ys).model.noise)
    20

    A model may speed up EM with sufficient statistics, as `Volatility` does. Its compiled method
    `statistics(self, previous, x, y, step)` returns a tuple for one particle, whose states are
    floats; `previous` is NaN at the first step, and `y` where it is missing. Its plain method
    `maximize(self, means)` gets each one's smoothed mean over the steps at which it is not NaN, and
    returns parameters by name. `fit` checks those and climbs on from them, so they may ignore
    bounds, fixed parameters and the initial law. Online EM uses them if they are just the learned
    parameters, and otherwise a quadratic approximation.

    Args:
        ys: one series; or a list or dict of several, with `times` and `inputs` in the same form.
        method: "em" or "gradient". A simulator is fitted by iterated filtering instead.
        fixed: parameters to leave as they are. So are whole numbers, infinite ones, those that
            only `initial` reads, and those in the model's `fixed_parameters`.
        free: parameters of the last two kinds to learn all the same.
        bounds: (lower, upper) by name, with None for no bound. The model's own limits need none,
            and probabilities and covariances take none. A start beyond one is moved inside it.
        particles: by default none for a model that is linear and Gaussian or has a few states,
            which is fitted exactly; 200 if it is conditionally linear; otherwise as for `Smoother`.
        iterations: the most to run.
        progress: whether to report on standard error; by default, if that is a terminal.
    """
    require_learnable(model, "fit")
    if method not in tuple(METHODS):
        raise ValueError(f"method is {method!r}; it must be one of {', '.join(METHODS)}")
    if not isinstance(iterations, numbers.Integral) or iterations < 1:
        raise ValueError(f"iterations is {iterations!r}; it must be a whole number, 1 or more")
    recordings, readings = read_recordings(model, ys, times, inputs)
    _require_variety(readings)
    problem = Space(model, fixed, free, bounds), recordings, particles, resolve_seed(seed)
    series = series_for(*problem, smooths=has_densities(model))
    with _Trace(series.space, progress) as trace, np.errstate(all="ignore"):
        point, height = series.space.start, series.log_likelihood(series.space.start)
        trace.add(point, height)
        rough = search(series, point, lambda value: trace.show("searching", value))
        point = rough if series.log_likelihood(rough) > height else point
        if series.log_likelihood(point) == -np.inf or series.collapses > len(readings) / 2:
            raise ValueError(
                f"no parameters were found with which {type(model).__name__} explains the "
                "readings; check its observation and initial laws, and what is fixed or bounded"
            )
        point = keep_signs(series, point) if is_simulated(model) else point
        update = _update(method, series, point, *problem[2:])
        spare = iterations // 10  # for Newton's method, should the steps crawl or stop short
        point, converged = _converge(series, update, point, iterations - spare, trace)
        if isinstance(update, IteratedFiltering):  # its swarm never quite stops wandering
            point = Peak(series, point).top()
        unmoved, better = judge(series, point) if converged else ((), point)
        if better is not None and spare:
            point, converged = _converge(series, Direct(series, better), better, spare, trace)
            unmoved = judge(series, point).unmoved if converged else ()
        trace.add(point, series.log_likelihood(point))
    found = trace.result(converged and not unmoved, series.collapses, unmoved)
    vars(found)["_find_errors"] = partial(standard_errors, *problem, point)
    return found


def _update(
    method: str, series: Series, point: np.ndarray, particles: int | None, seed: int
) -> Any:
    """The method that was asked for, or else the best that the model allows."""
    model = series.space.origin
    if has_densities(model) and (update := METHODS[method](series)).applies(point):
        return update
    if is_plain(model) and is_simulated(model) and not series.space.derives_values:
        return IteratedFiltering(series, point, particles or usual_particles(model), seed)
    return Direct(series, point)


def _require_variety(ys: np.ndarray) -> None:
    seen = (~np.isnan(ys).all(axis=1)).sum()
    if seen < 2:
        raise ValueError(f"fitting needs 2 or more readings that are not missing, not {seen}")
    if np.all(np.nan_to_num(np.fmax.reduce(ys) - np.fmin.reduce(ys)) == 0):
        raise ValueError("the readings are all the same, so there is nothing to fit")


def _converge(
    series: Series, update: Any, point: np.ndarray, iterations: int, trace: "_Trace"
) -> tuple[np.ndarray, bool]:
    heights, targets, moves = [], [], []
    stop = None
    for height, here, target in islice(_iterate(series, update, point), iterations):
        trace.add(here, height)
        heights.append(height)
        targets.append(target)
        moves.append(target - here)
        if series.exact:
            if len(heights) > 10 and height - heights[-11] < 1e-8 * len(heights) ** 2:
                return target, True
        elif len(heights) == stop:
            break
        elif not stop and len(heights) >= _WINDOW and _adrift(heights, moves):
            stop = len(heights) + _WINDOW
    if series.exact:
        return targets[-1], False
    average = np.mean(targets[-min(_WINDOW * 3 // 2, (len(targets) + 1) // 2) :], axis=0)
    return targets[-1] if series.space.model(average) is None else average, stop is not None


def _iterate(
    series: Series, update: Any, point: np.ndarray
) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
    """Yields a log-likelihood, the point that has it, and where the update goes from there."""
    anchor, run, floor, noise = point, 0, -np.inf, 0.0
    while True:
        series.reseed()
        height, target = update(point)
        if run > 1 and not height > floor:  # momentum has carried it too far
            point, run = anchor, 0
            continue
        yield height, point, target
        if run % _WINDOW == 0:
            noise = series.noise(point)
        momentum = min(run / (run + 3), 1 if series.exact else _NOISY_MOMENTUM) * update.momentum
        point = series.space.clip(target + momentum * (target - anchor))
        anchor, run, floor = target, run + 1, height - 6 * noise - (not series.exact)


def _adrift(heights: list[float], moves: list[np.ndarray]) -> bool:
    """Whether the latest steps are no more than noise, or have long stopped gaining anything."""
    recent = np.array(moves[-_WINDOW:])
    if np.all(np.abs(recent.mean(axis=0)) <= recent.std(axis=0) / np.sqrt(_WINDOW)):
        return True
    span = 2 * _WINDOW
    return len(heights) >= 2 * span and bool(
        np.mean(heights[-span:]) - np.mean(heights[-2 * span : -span]) < 0.02
    )


class _Trace:
    def __init__(self, space: Space, progress: bool | None) -> None:
        self.space, self.models, self.heights = space, list[Any](), list[float]()
        self.live = bool(sys.stderr) and sys.stderr.isatty()
        self.shown = self.live if progress is None else progress

    def __enter__(self) -> "_Trace":
        return self

    def __exit__(self, *_: object) -> None:
        if self.shown and self.live:
            print(file=sys.stderr)

    def add(self, point: np.ndarray, height: float) -> None:
        self.show(f"iteration {len(self.heights)}", height)
        self.models.append(self.space.model(point))
        self.heights.append(height)

    def show(self, stage: str, height: float) -> None:
        if self.shown:
            line = f"{stage}: log-likelihood {height:.8g}"
            print(f"\r{line:50}" if self.live else f"{line}\n", end="", file=sys.stderr, flush=True)

    def result(self, converged: bool, collapses: int, unmoved: tuple[str, ...]) -> Fit:
        trace = {name: [getattr(model, name) for model in self.models] for name in self.space.names}
        arrays = {k: np.array(v) for k, v in ({"log_likelihood": self.heights} | trace).items()}
        return Fit(self.models[-1], self.heights[-1], converged, collapses, arrays, unmoved)
