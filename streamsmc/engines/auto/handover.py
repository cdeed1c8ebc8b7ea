"""Particles that hand over to the Gaussian smoother while they fail and it fits.

The Gaussian smoother sleeps, at no cost, until the particles' two halves disagree. It then catches
up from the journal, and both take in each reading. `lead` is a running sum of how much better it
forecasts them. It answers while that is not far below zero, and sleeps again when it is very far.
If the particles are quite lost it may answer even from behind, but then says that it is unreliable.
Every decision is made at a step, from the steps before, so cutting the stream changes nothing.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from streamsmc.core.engine import ALARMS, MEAN, STD, Options, new_summaries
from streamsmc.core.reliability import LOST_TRACK, MISFIT, NOT_GAUSSIAN
from streamsmc.core.sliding import Kernels
from streamsmc.engines.auto.ancestors import particles_for
from streamsmc.engines.auto.journal import STRIDE, Journal, follow
from streamsmc.engines.gaussian.engine import GaussianSmoother
from streamsmc.engines.gaussian.iteration import DEPTH
from streamsmc.math.partials import Partial
from streamsmc.modeling.compiled import INDEX, CompiledModel
from streamsmc.modeling.errors import ModelError
from streamsmc.smc import forward
from streamsmc.smc.table import address

_FAILING, _LOST = 0.15, 0.5  # disagreements of the halves
_MOST_A_READING, _MEMORY = 3.0, 0.99  # of `lead`
_BEHIND, _MOST_LEAD = -5.0, 20.0
_CALM = 8  # steps without an alarm of its own, after which it may take over with no lead
_RUN_UP = 160  # steps in the journal before those that may be pending
_WIDENING = 2.0  # of a cloud that the Gaussian smoother starts from, which may be too narrow
_REST = 256  # steps that it sleeps at least, once it has proved hopeless

ASLEEP, WATCHING, ANSWERING = range(3)
_STEPS, _SUMMARIES = np.empty((0, 0)), np.empty((0, 0, 0))


class Handover:
    """Its state holds both engines', so a migration of either needs one here too."""

    def __init__(self, compiled: CompiledModel, options: Options, seed: int) -> None:
        self.model, self.options = compiled.model, options
        self.sampler = sampler = particles_for(compiled, options, seed)
        self.gaussian = GaussianSmoother(compiled, replace(options, method="gaussian"), seed)
        self.names, self.input_names = sampler.names, sampler.input_names
        self.observation_size, self.behaviour = sampler.observation_size, sampler.behaviour

        rows = options.capacity + _RUN_UP
        steps = np.zeros((rows, sampler.ring.steps.shape[1]))
        self.journal = Journal(steps, np.zeros(rows), new_summaries(rows, len(self.names)))
        # The step from which the Gaussian smoother may be woken, and that up to which it answered.
        self.mode, self.alert_from, self.answered = np.zeros((3, 1), np.int64)
        # What it has added to the particles' log-likelihood and collapses, and has yet to add.
        self.lead, self.gained, self.spared, self.owed = np.zeros((4, 1))
        # Ancestors soon run out, so without a density the particles never count as healthy.
        # A simulator's do, because the Gaussian smoother is slow to find its moments.
        traces = sampler.method == "genealogy" and options.capacity > 2
        traces &= not compiled.outline.is_simulated
        self._threshold = -1.0 if traces else _FAILING
        self.alert_from[0] = _CALM if traces else 1

    @property
    def method(self) -> str:
        return self._answering.method

    @property
    def state(self) -> dict[str, np.ndarray]:
        names = ("mode", "alert_from", "answered", "lead", "gained", "spared", "owed")
        parts = {
            "particles": self.sampler.state,
            "gaussian": self.gaussian.state,
            "journal": self.journal._asdict(),
        }
        named = {f"{part}.{k}": array for part in parts for k, array in parts[part].items()}
        return named | {name: getattr(self, name) for name in names}

    @property
    def health(self) -> tuple[float, float, int]:
        log_likelihood, size, collapses = self.sampler.health
        size = np.inf if self.mode[0] == ANSWERING else size
        return log_likelihood + float(self.gained[0]), size, collapses - int(self.spared[0])

    def filter(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        while len(steps):
            if self.mode[0] != ASLEEP:
                self._take_both(steps[:1], summaries[:1])
                done = 1
            elif (done := self._follow(steps, summaries, self._threshold)) < len(steps):
                self._wake(int(steps[done, INDEX]))
            steps, summaries = steps[done:], summaries[done:]

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        summaries = self._answering.smooth(first, stop, count)
        if self.mode[0] == ANSWERING and self.lead[0] < _BEHIND:
            summaries[:, ALARMS, 0] = summaries[:, ALARMS, 0].astype(int) | NOT_GAUSSIAN
        return summaries

    def paths(self, first: int, stop: int, count: int) -> np.ndarray:
        paths = self._answering.paths(first, stop, count)
        self.gaussian.ends[:], self.sampler.path_ends[:] = paths[-1], paths[-1].T
        return paths

    def predict(self, steps: np.ndarray) -> np.ndarray:
        return self._answering.predict(steps)

    def forecast(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._answering.forecast(step)

    def diagnose(self, first: int, stop: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        return self._answering.diagnose(first, stop, count)

    def particles(self, first: int, stop: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        return self._answering.particles(first, stop, count)

    def diversity(self, first: int, count: int) -> float:
        return np.nan if self.mode[0] == ANSWERING else self.sampler.diversity(first, count)

    def kernels(self, emitted: int, count: int) -> Kernels | None:
        return self._kernels if self.mode[0] == ASLEEP else None

    @property
    def _answering(self) -> Any:
        return self.gaussian if self.mode[0] == ANSWERING else self.sampler

    def _follow(self, steps: np.ndarray, summaries: np.ndarray, threshold: float) -> int:
        """Give the particles steps, until their halves disagree. Returns how many they took."""
        done = 0
        while left := follow(*self._following, threshold, steps[done:], summaries[done:]):
            done = len(steps) - left
            t = int(steps[done, INDEX])
            if t >= self.alert_from[0] and self._disagreement(t - 1) > threshold:
                return done
            self.sampler.add_rescue(self.sampler.forward)
        return len(steps)

    def _wake(self, count: int) -> None:
        """Have the Gaussian smoother take the steps of the journal, unless it proves hopeless."""
        rows, first = len(self.journal.steps), 0
        if count <= rows:
            self.gaussian.start(-1)
        else:
            first = -(-(count - rows) // STRIDE) * STRIDE + 1
            mean, std = self.journal.summaries[(first - 1) % rows, [MEAN, STD]]
            self.gaussian.start(first - 1, mean, _WIDENING * std)
        self.mode[0], self.lead[0], self.owed[0] = WATCHING, 0.0, 0.0
        for t in range(first, count):
            if not self._compare(t, count - 1):
                self._sleep(count + _REST)
                return

    def _take_both(self, step: np.ndarray, summary: np.ndarray) -> None:
        t, collapses = int(step[0, INDEX]), self._extra_collapses()
        self._follow(step, summary, np.inf)
        if not self._compare(t, t):
            self._sleep(t + _REST)
            return
        failing = self._disagreement(t) > self._threshold
        if self.lead[0] < _BEHIND:
            self.mode[0] = ANSWERING if self._is_lesser_evil(t, t) else WATCHING
        elif failing and (self.lead[0] > -_BEHIND or self._is_calm(t)):
            self.mode[0] = ANSWERING

        if self.mode[0] == ANSWERING:
            self.gained[0] += self.owed[0]
            self.spared[0] += self._extra_collapses() - collapses
            self.owed[0], self.answered[0] = 0.0, t + 1
            if len(summary):
                summary[:] = self.smooth(t, t + 1, t + 1)
        elif not failing and t % _REST == 0:
            self._sleep(t)

    def _compare(self, t: int, now: int) -> bool:
        """Give the Gaussian smoother step t, and update `lead`. Returns False if it is hopeless."""
        row = t % len(self.journal.steps)
        try:
            self.gaussian.filter(self.journal.steps[row : row + 1], _SUMMARIES)
        except ModelError:  # a sigma point has gone where the particles do not
            return False
        gain = self.gaussian.evidence(t) - self.journal.evidence[row]
        self.owed[0] += gain if t >= self.answered[0] else 0.0
        lead = _MEMORY * self.lead[0] + min(max(gain, -_MOST_A_READING), _MOST_A_READING)
        self.lead[0] = min(max(lead, -_MOST_LEAD), _MOST_LEAD)
        return lead > -_MOST_LEAD or self._is_lesser_evil(t, now)

    def _is_lesser_evil(self, t: int, now: int) -> bool:
        """Whether the particles are lost now, and the Gaussian smoother at t is just cautious."""
        return self._disagreement(now) > _LOST and not self._was_misled(t)

    def _is_calm(self, t: int) -> bool:
        return not (self.gaussian.alarms(t + 1, _CALM) or self._was_misled(t))

    def _was_misled(self, t: int) -> bool:
        return bool(self.gaussian.alarms(t + 1, DEPTH) & (MISFIT | LOST_TRACK))

    def _sleep(self, until: int) -> None:
        self.mode[0], self.alert_from[0] = ASLEEP, until

    def _disagreement(self, t: int) -> float:
        scores = self.sampler.ring.disagreement
        return scores[t % len(scores)].max()

    def _extra_collapses(self) -> int:
        return self.sampler.health[2] - self.gaussian.health[2]

    @cached_property
    def _following(self) -> tuple:
        """The first arguments of `follow`."""
        ring, first = self.sampler.ring, (self.sampler.forward, self.sampler.ring)
        advance = Partial(address(forward.advance, *first, _STEPS, _SUMMARIES), first)
        return advance, ring, self.sampler.totals, self.journal, self.alert_from

    @cached_property
    def _kernels(self) -> Kernels | None:
        if (own := self.sampler.kernels(0, 0)) is None:
            return None
        first = (*self._following, self._threshold)
        return own._replace(filter=Partial(address(follow, *first, _STEPS, _SUMMARIES), first))
