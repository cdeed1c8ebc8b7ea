"""Beats as knots. A knot's value is the log of the period, in seconds, that follows it."""

from typing import Any

from streamsmc.engines.variable_rate.definition import variable_rate_model
from streamsmc.engines.variable_rate.outline import Knot
from streamsmc.math import exp, log
from streamsmc.modeling.continuous import Normal, Uniform
from streamsmc.modeling.definition import Step, distribution, positive
from streamsmc.modeling.discrete import Bernoulli

SHORTEST, LONGEST = 0.28, 1.10  # periods: 214 to 55 beats a minute


@distribution
class _Mostly:
    """The `usual` law, except for a `share` of the `rare` one."""

    usual: Normal
    share: float
    rare: Uniform

    def draw(self, rng: Any) -> float:
        usual, rare = self.usual.draw(rng), self.rare.draw(rng)
        return rare if rng.uniform() < self.share else usual

    def log_density(self, value: float) -> float:
        usual, rare = exp(self.usual.log_density(value)), exp(self.rare.log_density(value))
        return log((1 - self.share) * usual + self.share * rare)


class Pulse:
    """How one beat follows another: a period later, while the period drifts by `rubato` a beat.

    With the chance `switch` the next beat comes at any time, and starts any new tempo.
    Periods stay from `shortest` to `longest` seconds.
    """

    rubato: float
    jitter: float
    switch: float
    shortest: float
    longest: float

    def __post_init__(self) -> None:
        positive(self, "rubato", "jitter", "shortest")
        if not self.shortest < self.longest:
            raise ValueError(f"longest is {self.longest}; it must be above shortest")
        if not 0 <= self.switch < 1:
            raise ValueError(f"switch is {self.switch}; it must be 0 or more, and below 1")

    def initial(self) -> Uniform:
        return Uniform(log(self.shortest), log(self.longest))

    def initial_gap(self, beat: Knot) -> Uniform:
        return Uniform(0.0, exp(beat.value))

    def gap(self, beat: Knot) -> _Mostly:
        return _Mostly(
            Normal(exp(beat.value), self.jitter), self.switch, Uniform(SHORTEST, LONGEST)
        )

    def transition(self, beat: Knot, gap: float) -> _Mostly:
        switched = abs(gap - exp(beat.value)) > 4 * self.jitter
        allowed = self.initial()
        usual = Normal(min(max(beat.value, allowed.lower), allowed.upper), self.rubato)
        return _Mostly(usual, 0.7 if switched else self.switch / 2, allowed)


@variable_rate_model
class Beat(Pulse):
    """The model of Godsill and Lam (2003). A reading is 1 if its short frame has an onset, or 0.

    Each beat is predicted from the two before: the gap between them comes again, give or take a
    share `rubato`. An onset has the probability `background` far from the two nearest beats, and
    `peak` on one, with a bell of std `width` seconds in between. Times must be in seconds.
    """

    rubato: float = 0.04
    jitter: float = 0.003
    switch: float = 0.02
    background: float = 0.03
    peak: float = 0.22
    width: float = 0.015
    shortest: float = SHORTEST
    longest: float = LONGEST

    state_names = ("log_period", "distance")
    default_particles = 3000

    def __post_init__(self) -> None:
        Pulse.__post_init__(self)
        positive(self, "background", "width")
        if not self.background < self.peak < 1:
            raise ValueError(f"peak is {self.peak}; it must be above background and below 1")

    def between(self, before: Knot, after: Knot, time: float) -> tuple[float, float]:
        return before.value, min(time - before.time, after.time - time)

    def observation(self, x: tuple[float, float], step: Step) -> Bernoulli:
        nearness = exp(-0.5 * (x[1] * (1 / self.width)) ** 2)
        return Bernoulli(self.background + (self.peak - self.background) * nearness)
