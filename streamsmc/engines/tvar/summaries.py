"""Estimates from clouds and from sampled paths. The signal's band is that of a Gaussian."""

import numpy as np

from streamsmc.core.engine import ALARMS, LOWER, MEAN, STD, UPPER
from streamsmc.core.reliability import FEW_PARTICLES
from streamsmc.core.summaries import summarize
from streamsmc.engines.marginalized.mixtures import mixture_moments
from streamsmc.engines.tvar.forward import CONTROLS, Setup, state_row
from streamsmc.math import exp
from streamsmc.math.compiling import kernel
from streamsmc.smc.monitor import FEWEST_EFFECTIVE
from streamsmc.smc.resampling import effective_size


@kernel
def describe_cloud(
    setup: Setup,
    cloud: np.ndarray,
    weights: np.ndarray,
    step: int,
    band: tuple[float, float],
    out: np.ndarray,
) -> None:
    """Fill `out[statistic, component]`. `band` is its tail probability, and the z-score of that."""
    first = state_row(setup)
    _describe_signal(cloud[first], cloud[first + setup.order], weights, band[1], out)
    _describe_parameters(setup, cloud[CONTROLS:], weights, step % len(setup.grid), band[0], out)
    out[ALARMS, 0] = alarms_of(weights)


@kernel
def alarms_of(weights: np.ndarray) -> int:
    return FEW_PARTICLES * (effective_size(weights) < FEWEST_EFFECTIVE)


@kernel
def describe_paths(
    setup: Setup,
    controls: np.ndarray,
    signal: np.ndarray,
    band: tuple[float, float],
    out: np.ndarray,
) -> None:
    """Fill `out[step, statistic, component]` from those two arrays of `Paths`."""
    weights = np.full(controls.shape[1], 1 / controls.shape[1])
    for t in range(len(out)):
        segment, phase = divmod(t, len(setup.grid))
        if phase and setup.grid.shape[1] == 1:
            for statistic in range(4):
                for component in range(out.shape[2]):
                    out[t, statistic, component] = out[t - 1, statistic, component]
        else:
            window = controls[segment * (setup.order + 2) :]
            _describe_parameters(setup, window, weights, phase, band[0], out[t])
        _describe_signal(signal[2 * t], signal[2 * t + 1], weights, band[1], out[t])


@kernel
def _describe_signal(
    means: np.ndarray, variances: np.ndarray, weights: np.ndarray, reach: float, out: np.ndarray
) -> None:
    mean, between, within = mixture_moments(means, variances, weights)
    std = np.sqrt(between + within)
    out[MEAN, 0], out[STD, 0] = mean, std
    out[LOWER, 0], out[UPPER, 0] = mean - reach * std, mean + reach * std


@kernel
def _describe_parameters(
    setup: Setup,
    controls: np.ndarray,
    weights: np.ndarray,
    phase: int,
    tail: float,
    out: np.ndarray,
) -> None:
    shown, size = out.shape[1] - 1, setup.order + 2
    values, found = np.zeros((shown, len(weights))), np.empty((4, shown))
    for c in range(shown):
        for k in range(setup.grid.shape[1]):
            for i in range(len(weights)):
                values[c, i] += setup.grid[phase, k] * controls[k * size + c, i]
        if c >= setup.order:
            for i in range(len(weights)):
                values[c, i] = exp(values[c, i])
    summarize(values, weights, tail, found)
    for statistic in range(4):
        for c in range(shown):
            out[statistic, c + 1] = found[statistic, c]
