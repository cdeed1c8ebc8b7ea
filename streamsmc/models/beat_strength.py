"""The beat tracker's own model, which reads how strong each frame's onset is."""

from typing import Any

from streamsmc.engines.variable_rate.definition import variable_rate_model
from streamsmc.engines.variable_rate.outline import Knot
from streamsmc.math import exp, log
from streamsmc.modeling.continuous import Normal
from streamsmc.modeling.definition import Step, distribution
from streamsmc.models.beat import LONGEST, SHORTEST, Pulse

FRAME_RATE = 100
PERIODS = range(round(SHORTEST * FRAME_RATE), round(LONGEST * FRAME_RATE) + 1)  # in frames
_FIRST, _LAST = PERIODS[0], PERIODS[-1]


@distribution
class _Favoured:
    """A law whose density is raised by the factor exp(`favour`)."""

    law: Normal
    favour: float

    def draw(self, rng: Any) -> float:
        return self.law.draw(rng)

    def log_density(self, value: float) -> float:
        return self.law.log_density(value) + self.favour


@variable_rate_model
class BeatStrength(Pulse):
    """A reading is a standardised onset strength, whose mean is `accent` on a beat and 0 elsewhere.

    Neighbouring frames are far from independent, so `noise` is more than their true spread. The
    inputs are the support that the recent autocorrelation gives each of `PERIODS`. Every second, a
    period gains `trust` times that, and loses `pull` times its squared log ratio to `usual_period`.
    """

    rubato: float = 0.015
    jitter: float = 0.007
    switch: float = 0.03
    accent: float = 2.0
    noise: float = 1.4
    trust: float = 1.7
    pull: float = 1.2
    usual_period: float = 0.53
    shortest: float = SHORTEST
    longest: float = LONGEST

    state_names = ("log_period", "since")
    input_names = tuple(f"support_{period}" for period in PERIODS)
    default_particles = 5000

    def between(self, before: Knot, after: Knot, time: float) -> tuple[float, float]:
        return before.value, time - before.time

    def observation(self, x: tuple[float, float], step: Step) -> _Favoured:
        log_period, since = x
        favour = self.favour(log_period, _support(step.inputs, exp(log_period))) * step.dt
        return _Favoured(Normal(self.accent if since < step.dt else 0.0, self.noise), favour)

    def favour(self, log_period: Any, support: Any) -> Any:
        return self.trust * support - self.pull * (log_period - log(self.usual_period)) ** 2


def _support(table: tuple[float, ...], period: float) -> float:
    return table[min(max(int(period * FRAME_RATE + 0.5), _FIRST), _LAST) - _FIRST]
