"""The Gaussian side of the handover: a mixture for the first readings, and then one smoother.

Under a wide initial law, one Gaussian can settle on the wrong mode and never learn of it. So once a
law bends noticeably across a forecast, a `Mixture` takes the stream from its start, and answers.
When its members agree, the best of them replaces the one smoother, if it is likelier. That is
forced after `SPAN` steps, and what the members then still dispute is marked as not reliable.
"""

from typing import Any

import numpy as np

from streamsmc.core.circular import whole_turns
from streamsmc.core.engine import MEAN, STD
from streamsmc.core.reliability import NOT_GAUSSIAN
from streamsmc.engines.gaussian.engine import GaussianSmoother
from streamsmc.engines.gaussian.mixture import Mixture

SPAN = 256  # a power of two, as only then does a smoother fit all its steps again
_BENT = 0.02  # a strain
_SOONEST = 8  # steps. The members are compared at each power of two from here
# Mean squared errors of one Gaussian under the mixture, over its own variance.
_AGREED, _CLOSE, _DISPUTED = 1.1, 1.3, 3.0
_SUMMARIES = np.empty((0, 0, 0))

WAITING, MIXED, SINGLE, IN_DOUBT = range(4)


class Opening:
    """The mixture is no part of the state, since it follows from the first rows of `steps`."""

    def __init__(self, single: GaussianSmoother, steps: np.ndarray) -> None:
        self.single, self.steps = single, steps
        self.phase, self.count = np.zeros((2, 1), np.int64)
        self._built: tuple[bytes, Mixture] | None = None

    @property
    def state(self) -> dict[str, np.ndarray]:
        return self.single.state | {"phase": self.phase, "count": self.count}

    @property
    def answering(self) -> Any:
        return self._mixture() if self.phase[0] == MIXED else self.single

    @property
    def is_in_doubt(self) -> bool:
        """Whether the mixture had to end while its members disputed the present."""
        return bool(self.phase[0] == IN_DOUBT)

    def start(self, t: int, mean: Any = 0.0, std: Any = 0.0) -> None:
        """As `GaussianSmoother.start`. A simulator's moments cost too much to find many times."""
        self.single.start(t, mean, std)
        may_mix = t < 0 and not self.single.compiled.outline.is_simulated
        self.phase[0], self._built = WAITING if may_mix else SINGLE, None

    def stop(self) -> None:
        self.phase[0], self._built = SINGLE, None

    def take(self, t: int) -> None:
        step, count = self.steps[t % len(self.steps)][None], t + 1
        is_due = self.phase[0] == MIXED and count & t == 0 and count >= _SOONEST
        heir = self._mixture().heir(t) if is_due and (count == SPAN or self._agree(t)) else None
        self.single.filter(step, _SUMMARIES)
        self.count[0] = count
        if self.phase[0] == WAITING and count < SPAN and self.single.first_strain(t) > _BENT:
            self.phase[0] = MIXED
        if self.phase[0] == MIXED and not self._mixture().members:
            self.stop()
        elif heir:
            heir.filter(step, _SUMMARIES)
            self._close(heir, count)

    def evidence(self, t: int) -> float:
        """The log density of the latest step's reading."""
        return self._mixture().evidence if self.phase[0] == MIXED else self.single.evidence(t)

    def _mixture(self) -> Mixture:
        """Bring it up to date. After a restore it may be another stream's, and is made again."""
        steps = self.steps[: self.count[0]]
        wanted = self.single.seed.tobytes() + steps.tobytes()
        if not (self._built and wanted.startswith(self._built[0])):
            self._built = self.single.seed.tobytes(), Mixture(self.single, steps[0], SPAN)
        taken, mixture = self._built
        for t in range(len(steps) - (len(wanted) - len(taken)) // steps[0].nbytes, len(steps)):
            if mixture.members:
                mixture.take(steps[t : t + 1])
        self._built = wanted, mixture
        return mixture

    def _agree(self, count: int) -> bool:
        """Whether the members agree on the present, and one Gaussian will do for the past."""
        mixture, first = self._mixture(), self._oldest(count)
        mixed = mixture.smooth(first, count, count)
        best, single = (
            self._errors(one.smooth(first, count, count), mixed)
            for one in (mixture.best, self.single)
        )
        return best[-1] < _AGREED and min(best.max(), single.max()) < _CLOSE

    def _close(self, heir: GaussianSmoother, count: int) -> None:
        mixture, first = self._mixture(), self._oldest(count)
        self.stop()
        if heir.merit > self.single.merit or np.isnan(self.single.merit):
            self.single.copy(heir, count)
        if count == SPAN:
            own, mixed = (one.smooth(first, count, count) for one in (self.single, mixture))
            disputed = self._errors(own, mixed) > _DISPUTED
            self.single.flag(first + np.flatnonzero(disputed), NOT_GAUSSIAN)
            self.phase[0] = IN_DOUBT if disputed[-1] else SINGLE

    def _oldest(self, count: int) -> int:
        """The first step that may be pending."""
        return max(count - self.single.options.capacity + 1, 0)

    def _errors(self, own: np.ndarray, mixed: np.ndarray) -> np.ndarray:
        """For each step, the largest mean squared error of `own` under `mixed`, in variances."""
        gaps = own[:, MEAN] - mixed[:, MEAN]
        gaps -= whole_turns(gaps, self.single.compiled.outline.circles[0])
        floor = (1e-9 * own[:, MEAN]) ** 2 + 1e-200
        return ((gaps**2 + mixed[:, STD] ** 2) / (own[:, STD] ** 2 + floor)).max(axis=1)
