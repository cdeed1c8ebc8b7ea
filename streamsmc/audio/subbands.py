"""Denoising in white noise of a known level: a particle smoother of `tvar` in each band.

A band holds a harmonic or two, so a second-order model and few particles are enough. Each band is
scaled to unit noise. Speech starts and stops in many bands at once, so the model's input `gain` is
the loudness of the bands around; the band's own readings are left out, or they would count twice.
"""

from typing import Any, NamedTuple

import numpy as np

from streamsmc.audio.filterbank import FilterBank
from streamsmc.engines.tvar.bank import Bank
from streamsmc.math.compiling import kernel
from streamsmc.math.random import derive
from streamsmc.models.tvar import TVAR

# Times are in ticks, a tick being the whole number of samples in a millisecond.
HOP = 24
DELAY = 24  # from the end of a hop of input to the end of the hop of output that it completes
_GAIN_REACH, _GAIN_DECAY = 6, 2.5
_GAIN_WIDTH = 500  # Hz
_LEAST_BOOST = 0.04
_DYNAMIC_RANGE = 1e-10  # of the noise's power to the signal's: float32 can hold no less
_BAND: dict[str, Any] = {
    "order": 2,
    "coefficient_std": 0.5,
    "drift": 0.05,
    "persistence": 0.99,
    "excitation": 0.3,
    "excitation_spread": 1.0,
    "excitation_drift": 0.15,
    "excitation_persistence": 0.99,
    "jump_rate": 0.01,
    "noise": 1.0,
    "every": 4,
}


class Design(NamedTuple):
    """`steps` has the ticks between one band's readings at each resolution; each divides HOP."""

    model: TVAR = TVAR(**_BAND)
    steps: tuple[int, ...] = (2, 3, 4, 6)
    particles: int = 64
    moves: int | None = None  # backward moves double the cost, and add nothing to the gain
    guided: bool = True


class Resolutions:
    """The mean of the estimates at each resolution."""

    hop, delay = HOP, DELAY

    def __init__(
        self, design: Design, tick: int, noise_std: float, seed: int, channel: int
    ) -> None:
        self.banks = [
            Subbands(design, step, tick, noise_std, derive(seed, channel, step))
            for step in design.steps
        ]

    @property
    def state(self) -> dict[str, np.ndarray]:
        return {f"{n}.{k}": a for n, bank in enumerate(self.banks) for k, a in bank.state.items()}

    @property
    def power(self) -> np.ndarray:
        return self.banks[-1].power

    def process(self, hop: np.ndarray) -> np.ndarray:
        return np.mean([bank.process(hop) for bank in self.banks], axis=0)


class Subbands:
    def __init__(self, design: Design, step: int, tick: int, noise_std: float, seed: int) -> None:
        bands, reach = step * tick, _GAIN_REACH // step
        self.design, self.block = design, HOP // step
        self.lag = DELAY // step - reach - 1
        self.filters = FilterBank(bands)
        self.bank = Bank(design.model, bands, design.particles, self.lag + self.block, seed)
        self.bank.filter(np.full((bands, self.lag), np.nan), np.ones((bands, self.lag)))
        self.power = np.zeros(bands)  # the signal's, over the latest hop of output
        self._variance = np.full(bands, noise_std**2)
        self._values = np.full((bands, self.block + 2 * reach), np.nan)
        self._scales = np.zeros((bands, self.lag + self.block))
        self._over_time = np.exp(-np.abs(np.arange(-reach, reach + 1)) * step / _GAIN_DECAY)
        self._over_bands = np.exp(-500 / step / _GAIN_WIDTH)  # a band is about 500 / step Hz wide

    @property
    def state(self) -> dict[str, np.ndarray]:
        own: dict[str, np.ndarray] = {"values": self._values, "scales": self._scales}
        own |= {"earlier": self.filters.earlier, "overlap": self.filters.overlap}
        return own | self.bank.state

    def process(self, hop: np.ndarray) -> np.ndarray:
        """Take a hop of samples, and return the denoised hop that ended DELAY before."""
        fresh, reach = self.filters.analyse(hop), len(self._over_time) // 2
        _shift(self._values, fresh)
        peak = np.fmax.reduce(self._values**2, axis=None, initial=1e-200)
        scales = np.sqrt(np.maximum(self._variance, _DYNAMIC_RANGE * peak))[:, None]
        _shift(self._scales, scales.repeat(self.block, axis=1))

        values, boosts = self._values / scales, np.ones(fresh.shape)
        if self.design.guided:
            _loudness_around(values, self._over_time, self._over_bands, boosts)
        means, variances = self.smooth(values[:, reach : reach + self.block], boosts)
        scales = self._scales[:, : self.block]
        self.power = np.mean((means**2 + variances) * scales**2, axis=1)
        return self.filters.synthesise(means * scales)

    def smooth(self, values: np.ndarray, boosts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take a block [band, step], and return the signal's mean and variance `lag` before."""
        self.bank.filter(values, boosts)
        stop = int(self.bank.count) - self.lag
        signal = self.bank.sample(stop - self.block, stop, self.design.moves).signal
        moments = _mean_of_paths(signal)[:, -2 * self.block :]
        return moments[:, ::2], moments[:, 1::2]


def _shift(queue: np.ndarray, fresh: np.ndarray) -> None:
    queue[:] = np.concatenate([queue[:, fresh.shape[1] :], fresh], axis=1)


@kernel
def _mean_of_paths(signal: np.ndarray) -> np.ndarray:
    bands, rows, paths = signal.shape
    means = np.zeros((bands, rows))
    for band in range(bands):
        for row in range(rows):
            total = 0.0
            for path in range(paths):
                total += signal[band, row, path]
            means[band, row] = total / paths
    return means


@kernel
def _loudness_around(
    values: np.ndarray, over_time: np.ndarray, over_bands: float, boosts: np.ndarray
) -> None:
    """The power above the noise's in the other bands, with weights that decay with distance."""
    bands, steps = boosts.shape
    power, sums, weights = np.empty(bands), np.empty(bands), np.empty(bands)
    for t in range(steps):
        for band in range(bands):
            total = weight = 0.0
            for k in range(len(over_time)):
                if values[band, t + k] == values[band, t + k]:
                    total += over_time[k] * values[band, t + k] ** 2
                    weight += over_time[k]
            power[band], sums[band], weights[band] = total / weight if weight else 0.0, 0, 0
        for upward in (True, False):
            total = weight = 0.0
            for k in range(bands):
                band = k if upward else bands - 1 - k
                sums[band] += total
                weights[band] += weight
                total, weight = total * over_bands + power[band], weight * over_bands + 1
        for band in range(bands):
            boosts[band, t] = max(sums[band] / weights[band] - 1, 0.0) + _LEAST_BOOST
