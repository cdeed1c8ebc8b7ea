"""`posterior`: draws of a model's parameters, and how far to trust them."""

import numbers
import os
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsmc.core.reliability import AccuracyWarning
from streamsmc.learning import mixing
from streamsmc.learning.kinds import require_learnable
from streamsmc.learning.metropolis import Chain, run_chains
from streamsmc.learning.priors import Prior
from streamsmc.learning.recordings import read_recordings
from streamsmc.learning.series import series_for
from streamsmc.math.random import derive, resolve_seed

_MIXED, _FEWEST_EFFECTIVE = 1.1, 50


@dataclass(frozen=True)
class Posterior:
    """Each mapping is by parameter. ArviZ's functions take `draws` as it is."""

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
        ys: one series, or several as for `fit`.
        prior: a distribution for each parameter to be drawn, by name.
        particles: by default none where the likelihood is exact, and otherwise as for `Smoother`.
        chains: how many run, on threads. Each drops `warmup` draws, and then keeps `draws`.
        progress: whether to show a bar on standard error; by default, if that is a terminal.
    """
    from rich.console import Console
    from rich.progress import Progress

    require_learnable(model, "posterior")
    for name, value, least in (("chains", chains, 1), ("draws", draws, 4), ("warmup", warmup, 0)):
        if not isinstance(value, numbers.Integral) or value < least:
            raise ValueError(f"{name} is {value!r}; it must be a whole number, {least} or more")
    recordings = read_recordings(model, ys, times, inputs)[0]
    density, root, stop = Prior(model, prior), resolve_seed(seed), threading.Event()
    shown = bool(sys.stderr) and sys.stderr.isatty() if progress is None else progress
    bar = Progress(console=Console(stderr=True), disable=not shown, redirect_stdout=False)
    task = bar.add_task("Drawing", total=chains * (warmup + draws))

    def tick() -> None:
        if stop.is_set():
            raise CancelledError
        bar.advance(task)

    walkers = [
        Chain(density, series_for(density.space, recordings, particles, key, False), key, tick)
        for key in (derive(root, chain, 0) for chain in range(chains))
    ]
    with bar, ThreadPoolExecutor(min(chains, os.cpu_count() or 1)) as pool:
        try:
            run_chains(walkers, warmup, draws, pool)
        finally:
            stop.set()  # or Ctrl-C would wait for every chain
    found = _summarize(density, np.array([chain.points[warmup:] for chain in walkers]))
    for doubt in _doubts(found, walkers, warmup):
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return found


def _summarize(prior: Prior, points: np.ndarray) -> Posterior:
    values = prior.space.values(points.reshape(-1, points.shape[2])).reshape(points.shape)
    draws = dict(zip(prior.space.names, np.moveaxis(values, 2, 0), strict=True))
    r_hats = {name: mixing.r_hat(found) for name, found in draws.items()}
    sizes = {name: mixing.effective_size(found) for name, found in draws.items()}
    return Posterior(draws, r_hats, sizes, (np.diff(points[..., 0]) != 0).mean(axis=1))


def _doubts(found: Posterior, chains: list[Chain], warmup: int) -> Iterator[str]:
    advice = "take more warmup and draws"
    if not chains[0].series.exact and (noise := chains[0].series.noise(chains[0].point)) > 1.5:
        advice = f"use more particles, as the log-likelihood has an error of about {noise:.2g}"
    unmixed = [f"{name} ({value:.2f})" for name, value in found.r_hat.items() if value > _MIXED]
    few = [
        f"{k} ({size:.0f})" for k, size in found.effective_size.items() if size < _FEWEST_EFFECTIVE
    ]
    if unmixed:
        yield f"the chains disagree, by R-hat, on {', '.join(unmixed)}; {advice}"
    elif few:
        yield f"there are few effective draws of {', '.join(few)}; {advice}"
    if lost := max(max(chain.collapses[warmup:]) for chain in chains):
        yield f"no particle explained {lost:,} of the readings, so the draws leave them out"
