"""The engine that `Smoother` drives: a bank of one series, in the model's own units."""

import copy
import math
from statistics import NormalDist
from typing import Any

import numpy as np

from streamsmc.core.engine import ALARMS, Options, new_summaries
from streamsmc.core.refusals import restrict
from streamsmc.engines.tvar.backward import MOST_PROBABLE
from streamsmc.engines.tvar.bank import Bank
from streamsmc.engines.tvar.forward import COLLAPSES, CONTROLS, EARLIER, LATEST
from streamsmc.engines.tvar.realisations import continue_paths
from streamsmc.engines.tvar.summaries import alarms_of, describe_cloud, describe_paths
from streamsmc.math.lanes import WIDTH, padded
from streamsmc.modeling.compiled import INPUTS

_MOVES = {"backward": 3, "genealogy": 0, "map": MOST_PROBABLE, "map-reverse": MOST_PROBABLE}


def excitation_gains(inputs: np.ndarray) -> np.ndarray:
    """The input `gain`: 1 where it is missing, and within what float32 can square."""
    return np.where(np.isnan(inputs), 1.0, np.abs(inputs).clip(1e-6, 1e6))


class TVARSmoother:
    observation_size = 1

    def __init__(self, model: Any, options: Options, seed: int) -> None:
        options = restrict(options, "the tvar model")
        self.method = options.method
        self.model, self.options = model, options
        self.names: tuple[str, ...] = model.state_names
        self.input_names: tuple[str, ...] = model.input_names
        self.behaviour: list[float] = []
        self._moves = _MOVES[options.method]
        scoring, below = self._moves == MOST_PROBABLE, float(options.resample_below)
        self._bank = Bank(model, 1, options.particles, options.capacity, seed, below, scoring)
        self._observed = np.zeros((), np.int64)
        self._path_ends = np.zeros((options.paths, self._bank.first_state - CONTROLS + model.order))
        self._band = options.tail, -NormalDist().inv_cdf(options.tail) if options.tail else 0.0
        self._units = np.full(len(self.names), model.noise)
        self._units[1 : 1 + model.order] = 1
        # A path costs several times what a particle does, and paths share ancestors anyway.
        paths = min(options.particles, max(64, options.particles // 4))
        self._batches = 1 if scoring else padded(paths) // WIDTH

    @property
    def state(self) -> dict[str, np.ndarray]:
        return self._bank.state | {"observed": self._observed, "path_ends": self._path_ends}

    @property
    def health(self) -> tuple[float, float, int]:
        totals, weights = self._bank.ring.totals[0], self._bank.ring.weights[0, self._bank.slot]
        fit = totals[EARLIER] + totals[LATEST] - self._observed * math.log(self.model.noise)
        return float(fit), float(1 / (weights @ weights)), int(totals[COLLAPSES])

    def filter(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        self._filter(self._bank, steps, summaries)
        self._observed += np.isfinite(steps[:, -1]).sum()

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        bank, skip = self._bank, first % self.model.every
        out = new_summaries(skip + stop - first, len(self.names))
        newest = stop == count and self._moves != MOST_PROBABLE  # the filter has it exactly
        if stop - first > newest:
            drawn = (bank.sample(first, stop, self._moves, b) for b in range(self._batches))
            controls, signal = zip(
                *((paths.controls[0], paths.signal[0]) for paths in drawn), strict=True
            )
            describe_paths(bank.setup, np.hstack(controls), np.hstack(signal), self._band, out)
        if newest:
            self._describe(bank, out[-1])
        out[:, :ALARMS] *= self._units
        weights, every = bank.ring.weights[0], self.model.every
        for start in range(0, len(out), every):
            slot = ((first + start) // every + 1) % len(weights)
            out[start : start + every, ALARMS, 0] = alarms_of(weights[slot])
        return out[skip:]

    def paths(self, first: int, stop: int, count: int) -> np.ndarray:
        moves = _MOVES["backward"] if self._moves == MOST_PROBABLE else self._moves
        paths = continue_paths(self._bank, self._path_ends, first, stop, moves)
        return paths[..., : len(self.names)] * self._units

    def predict(self, steps: np.ndarray) -> np.ndarray:
        summaries = new_summaries(len(steps), len(self.names))
        self._filter(copy.deepcopy(self._bank), steps, summaries)
        return summaries

    def _filter(self, bank: Bank, steps: np.ndarray, summaries: np.ndarray) -> None:
        ys = steps[None, :, -1] / self.model.noise
        boosts = excitation_gains(steps[None, :, INPUTS]) ** 2
        if not len(summaries):
            bank.filter(ys, boosts)
        for t, out in enumerate(summaries):
            bank.filter(ys[:, t : t + 1], boosts[:, t : t + 1])
            self._describe(bank, out)
        summaries[:, :ALARMS] *= self._units

    def _describe(self, bank: Bank, out: np.ndarray) -> None:
        cloud, weights = bank.ring.clouds[0, bank.slot], bank.ring.weights[0, bank.slot]
        describe_cloud(bank.setup, cloud, weights, int(bank.count) - 1, self._band, out)
