"""Particles that hand over to the Gaussian smoother while they fail and it fits.

The Gaussian smoother sleeps, at no cost, until the particles' two halves disagree. It then catches
up from the journal, and both take in each reading. `lead` is a running sum of how much better it
forecasts them. That and its own alarms decide whether it answers, or goes back to sleep.
Every decision is made at a step, from the steps before, so cutting the stream changes nothing.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from streamsmc.core.engine import ALARMS, MEAN, STD, Options, new_summaries
from streamsmc.core.health import collapse_level
from streamsmc.core.lazy import lazy
from streamsmc.core.reliability import LOST_TRACK, MISFIT, NOT_GAUSSIAN
from streamsmc.core.sliding import Kernels
from streamsmc.engines.auto.ancestors import particles_for
from streamsmc.engines.auto.journal import GAP, STRIDE, Journal, follow, is_alarming
from streamsmc.engines.auto.opening import SPAN, Opening
from streamsmc.engines.gaussian.engine import GaussianSmoother
from streamsmc.engines.gaussian.iteration import DEPTH
from streamsmc.math.partials import Partial
from streamsmc.modeling.compiled import INDEX, CompiledModel
from streamsmc.modeling.errors import ModelError
from streamsmc.smc import forward
from streamsmc.smc.table import address

_FAILING, _LOST = 0.15, 0.5  # disagreements of the halves
_MOST_A_READING, _MEMORY = 3.0, 0.99  # of `lead`
_CLEAR_LEAD, _FAR_BEHIND, _MOST_LEAD = 5.0, 15.0, 20.0
_WITHOUT_DENSITY = 8  # the step at which it wakes, if the particles can only follow ancestors
_WIDENING = 2.0  # of a cloud that the Gaussian smoother starts from, which may be too narrow
_REST = 256  # steps that it sleeps at least, once it has proved hopeless

ASLEEP, WATCHING, ANSWERING = range(3)
_STEPS, _SUMMARIES = np.empty((0, 0)), np.empty((0, 0, 0))


class Handover:
    """Its state holds both engines', so a migration of either needs one here too."""

    def __init__(self, compiled: CompiledModel, options: Options, seed: int) -> None:
        self.compiled, self.model, self.options = compiled, compiled.model, options
        self.sampler = sampler = particles_for(compiled, options, seed)
        self.names, self.input_names = sampler.names, sampler.input_names
        self.observation_size, self.behaviour = sampler.observation_size, sampler.behaviour

        rows = options.capacity + SPAN
        steps = np.zeros((rows, sampler.ring.steps.shape[1]))
        summaries = new_summaries(rows, len(self.names))
        self.journal = Journal(steps, np.zeros(rows), summaries, np.zeros(2))
        # The step from which the Gaussian smoother may be woken, and that up to which it answered.
        self.mode, self.alert_from, self.answered = np.zeros((3, 1), np.int64)
        # What it has added to the particles' log-likelihood and collapses, and has yet to add.
        self.lead, self.gained, self.spared, self.owed = np.zeros((4, 1))
        # Ancestors soon run out, so without a density the particles never count as healthy.
        # A simulator's do, because the Gaussian smoother is slow to find its moments.
        traces = sampler.method == "genealogy" and options.capacity > 2
        traces &= not compiled.outline.is_simulated
        self._threshold = -1.0 if traces else _FAILING
        self.alert_from[0] = _WITHOUT_DENSITY if traces else 1

    @property
    def method(self) -> str:
        return "gaussian" if self.mode[0] == ANSWERING else self.sampler.method

    @lazy
    def opening(self) -> Opening:
        """The Gaussian side, which a stream with healthy particles need not build."""
        options = replace(self.options, method="gaussian")
        single = GaussianSmoother(self.compiled, options, self.sampler.seed[0])
        return Opening(single, self.journal.steps)

    @property
    def state(self) -> dict[str, np.ndarray]:
        names = ("mode", "alert_from", "answered", "lead", "gained", "spared", "owed")
        parts = {
            "particles": self.sampler.state,
            "gaussian": self.opening.state,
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
        if self.mode[0] == ANSWERING and (self.lead[0] < -_FAR_BEHIND or self.opening.is_in_doubt):
            summaries[:, ALARMS, 0] = summaries[:, ALARMS, 0].astype(int) | NOT_GAUSSIAN
        return summaries

    def paths(self, first: int, stop: int, count: int) -> np.ndarray:
        paths = self._answering.paths(first, stop, count)
        self.opening.single.ends[:], self.sampler.path_ends[:] = paths[-1], paths[-1].T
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
        return self.opening.answering if self.mode[0] == ANSWERING else self.sampler

    @property
    def _gap(self) -> float:
        return self.journal.trend[GAP]

    def _follow(self, steps: np.ndarray, summaries: np.ndarray, threshold: float) -> int:
        """Give the particles steps, until their halves disagree. Returns how many they took."""
        done = 0
        while left := follow(*self._following, threshold, steps[done:], summaries[done:]):
            done = len(steps) - left
            t = int(steps[done, INDEX])
            if t >= self.alert_from[0] and is_alarming(self.journal, threshold):
                return done
            self.sampler.add_rescue(self.sampler.forward)
        return len(steps)

    def _wake(self, count: int) -> None:
        """Have the Gaussian smoother take the steps of the journal, unless it proves hopeless."""
        rows, first = len(self.journal.steps), 0
        if count <= rows:
            self.opening.start(-1)
        else:
            first = -(-(count - rows) // STRIDE) * STRIDE + 1
            mean, std = self.journal.summaries[(first - 1) % rows, [MEAN, STD]]
            self.opening.start(first - 1, mean, _WIDENING * std)
        self.mode[0], self.lead[0], self.owed[0] = WATCHING, 0.0, 0.0
        for t in range(first, count):
            if not self._compare(t):
                self._sleep(count + _REST)
                return

    def _take_both(self, step: np.ndarray, summary: np.ndarray) -> None:
        t, collapses = int(step[0, INDEX]), self.sampler.health[2]
        self._follow(step, summary, np.inf)
        if not self._compare(t):
            self._sleep(t + _REST)
            return
        failing = self._gap > self._threshold
        self.mode[0] = ANSWERING if self._should_answer(t, failing) else WATCHING
        if self.mode[0] == ANSWERING:
            self.gained[0] += self.owed[0]
            has_collapsed = self.opening.evidence(t) < collapse_level(self.observation_size) + 1e-6
            self.spared[0] += self.sampler.health[2] - collapses - has_collapsed
            self.owed[0], self.answered[0] = 0.0, t + 1
            if len(summary):
                summary[:] = self.smooth(t, t + 1, t + 1)
        elif not failing and t % _REST == 0:
            self._sleep(t)

    def _compare(self, t: int) -> bool:
        """Give the Gaussian smoother step t, and update `lead`. Returns False if it is hopeless."""
        try:
            self.opening.take(t)
        except ModelError:  # a sigma point has gone where the particles do not
            return False
        gain = self.opening.evidence(t) - self.journal.evidence[t % len(self.journal.steps)]
        self.owed[0] += gain if t >= self.answered[0] else 0.0
        lead = _MEMORY * self.lead[0] + min(max(gain, -_MOST_A_READING), _MOST_A_READING)
        self.lead[0] = min(max(lead, -_MOST_LEAD), _MOST_LEAD)
        return lead > -_MOST_LEAD or (self._gap > _LOST and not self._alarms(t))

    def _should_answer(self, t: int, failing: bool) -> bool:
        alarms, gap, was = self._alarms(t), self._gap, self.mode[0] == ANSWERING
        if self.lead[0] < -_CLEAR_LEAD:  # without an alarm, it is merely cautious
            return not alarms and gap > (_FAILING if was else _LOST)
        if not alarms:
            return failing or was
        is_lesser_evil = gap > _LOST and not alarms & (MISFIT | LOST_TRACK)
        return is_lesser_evil or (failing and self.lead[0] > _CLEAR_LEAD)

    def _alarms(self, t: int) -> int:
        return self.opening.answering.alarms(t + 1, DEPTH) | NOT_GAUSSIAN * self.opening.is_in_doubt

    def _sleep(self, until: int) -> None:
        self.mode[0], self.alert_from[0] = ASLEEP, until
        self.opening.stop()

    @lazy
    def _following(self) -> tuple:
        """The first arguments of `follow`."""
        ring, first = self.sampler.ring, (self.sampler.forward, self.sampler.ring)
        advance = Partial(address(forward.advance, *first, _STEPS, _SUMMARIES), first)
        return advance, ring, self.sampler.totals, self.journal, self.alert_from

    @lazy
    def _kernels(self) -> Kernels | None:
        if (own := self.sampler.kernels(0, 0)) is None:
            return None
        first = (*self._following, self._threshold)
        return own._replace(filter=Partial(address(follow, *first, _STEPS, _SUMMARIES), first))
