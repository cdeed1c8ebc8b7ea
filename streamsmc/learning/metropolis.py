"""`posterior`: particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

A random walk proposes parameters, and a filter's unbiased estimate stands in for their likelihood.
The chain still has the exact posterior as its limit. During the warm-up the walk learns its
covariance from the chain (Haario, Saksman and Tamminen, 2001), and then it stays as it is.
"""

import numbers
import os
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import count, islice
from typing import Any

import numpy as np

from streamsmc.core.reliability import AccuracyWarning
from streamsmc.core.steps import series_steps
from streamsmc.learning import mixing
from streamsmc.learning.priors import Prior
from streamsmc.learning.series import ParticleSeries, Series, series_for
from streamsmc.math.random import derive, resolve_seed
from streamsmc.modeling.definition import check_model, require_plain
from streamsmc.modeling.outline import outline
from streamsmc.smc.draws import numpy_generator

_STARTS = 32  # draws from the prior, of which a chain starts at the best
_ACCEPTANCE = 0.3  # that the early warm-up aims at, less what the likelihood's noise takes
_MIXED = 1.1


@dataclass(frozen=True)
class Posterior:
    """Each mapping is by parameter. `arviz.convert_to_inference_data` reads `draws`."""

    draws: dict[str, np.ndarray]  # (chains, draws)
    r_hat: dict[str, float]
    effective_size: dict[str, float]
    acceptance: np.ndarray  # (chains,)


def posterior(
    model: Any,
    ys: Any,
    times: Any = None,
    *,
    prior: Mapping[str, Any],
    inputs: Any = None,
    particles: int | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    seed: int | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Draws of the parameters that have a `prior`, given the readings. The others stay fixed.

    >>> import streamsmc as smc
    >>> _, ys = smc.simulate(smc.models.Level(drift=0.1, noise=3), 300, seed=1)
    >>> found = posterior(smc.models.Level(0.1), ys, prior={"noise": smc.Uniform(0, 50)}, seed=1)
    >>> found.draws["noise"].shape, round(float(found.draws["noise"].mean()))
    ((4, 1000), 3)

    Args:
        prior: a distribution for each parameter to be drawn, by name.
        particles: by default none where the likelihood is exact, and otherwise as for `Smoother`.
        chains: how many run, on threads. Each drops `warmup` draws, and then keeps `draws`.
        progress: whether to show a bar on standard error; by default, if that is a terminal.
    """
    from rich.console import Console
    from rich.progress import Progress

    check_model(model)
    require_plain(model, "posterior")
    for name, value, least in (("chains", chains, 1), ("draws", draws, 4), ("warmup", warmup, 0)):
        if not isinstance(value, numbers.Integral) or value < least:
            raise ValueError(f"{name} is {value!r}; it must be a whole number, {least} or more")
    density, root = Prior(model, prior), resolve_seed(seed)
    steps = series_steps(model, outline(model), ys, times, inputs)
    keys = [derive(root, chain, 0) for chain in range(chains)]
    series = [series_for(density.space, steps, particles, key) for key in keys]
    shown, stop = sys.stderr.isatty() if progress is None else progress, threading.Event()
    bar = Progress(console=Console(stderr=True), disable=not shown, transient=True)
    task = bar.add_task("Drawing", total=chains * (warmup + draws))

    @np.errstate(all="ignore")
    def run(own: Series, key: int) -> np.ndarray:
        points = []
        for point in islice(_walk(density, own, key, warmup), warmup + draws):
            if stop.is_set():
                break
            points.append(point)
            bar.advance(task)
        return np.array(points[warmup:])

    with bar, ThreadPoolExecutor(min(chains, os.cpu_count() or 1)) as pool:
        try:
            points = np.array(list(pool.map(run, series, keys)))
        finally:
            stop.set()  # or Ctrl-C would wait for every chain
    return _summarize(density, points)


def _walk(prior: Prior, series: Series, key: int, warmup: int) -> Iterator[np.ndarray]:
    """A chain's points, without end."""
    if isinstance(series, ParticleSeries):
        series.make_unbiased()

    def height_at(point: np.ndarray) -> float:
        series.reseed()
        density = prior.log_density(point)
        found = density + series.log_likelihood(point) if density > -np.inf else density
        return found if found < np.inf else -np.inf

    rng, starts = numpy_generator(key), np.vstack([prior.space.start, prior.draw(key, _STARTS)])
    heights = [height_at(start) for start in starts]
    point, height = starts[np.argmax(heights)], max(heights)
    if height == -np.inf:
        name = type(prior.space.origin).__name__
        raise ValueError(f"{name} cannot explain the readings at any value tried from the prior")
    factor, past = np.diag(0.1 * np.maximum(starts.std(axis=0), 1e-3)), []
    aim = _ACCEPTANCE if series.exact else _ACCEPTANCE / 2
    for turn in count(1):
        offer = point + factor @ rng.normal(size=len(point))
        offered = height_at(offer)
        chance = np.exp(min(offered - height, 0.0))
        if rng.uniform() < chance:
            point, height = offer, offered
        yield point
        if turn <= warmup:
            past.append(point)
            factor = factor * np.exp((chance - aim) * min(0.5, 10 / turn))
            if turn % 50 == 0 and turn >= 150:
                factor = _fitted(np.array(past[turn // 2 :]), factor)


def _fitted(points: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The best walk for a Gaussian like these points. If few differ, it leans on the last."""
    size, distinct = points.shape[1], len(np.unique(points[:, 0]))
    trust = distinct / (distinct + 2 * size)
    fitted = 2.38**2 / size * np.atleast_2d(np.cov(points.T))
    return np.linalg.cholesky(trust * fitted + (1 - trust) * factor @ factor.T)


def _summarize(prior: Prior, points: np.ndarray) -> Posterior:
    values = prior.space.values(points.reshape(-1, points.shape[2])).reshape(points.shape)
    draws = dict(zip(prior.space.names, np.moveaxis(values, 2, 0), strict=True))
    r_hats = {name: mixing.r_hat(found) for name, found in draws.items()}
    if unmixed := [f"{name} ({value:.2f})" for name, value in r_hats.items() if value > _MIXED]:
        advice = "take more warmup and draws, or more particles"
        message = f"the chains disagree, by R-hat, on {', '.join(unmixed)}; {advice}"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    sizes = {name: mixing.effective_size(found) for name, found in draws.items()}
    return Posterior(draws, r_hats, sizes, (np.diff(points[..., 0]) != 0).mean(axis=1))
