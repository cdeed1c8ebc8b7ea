"""A level that wanders in continuous time, read with Gaussian or Student-t noise."""

from math import inf
from typing import Any

from streamsmc.math import exp, log, log1p, sqrt
from streamsmc.math.bits import where
from streamsmc.modeling.continuous import Normal, StudentT
from streamsmc.modeling.definition import Step, distribution, model, positive


@model
class Level:
    """`drift` is the std of the level's change over one unit of time, `noise` a reading's scale.

    `df` is the noise's degrees of freedom: infinite for Gaussian noise, about 4 to ride out spikes.
    """

    drift: float = 1.0
    noise: float = 1.0
    df: float = inf
    initial_mean: float = 0.0
    initial_std: float = 1e6

    state_names = ("level",)

    def __post_init__(self) -> None:
        positive(self, "drift", "noise", "df", "initial_std")

    def initial(self) -> Normal:
        return Normal(self.initial_mean, self.initial_std)

    def transition(self, level: float, step: Step) -> Normal:
        return Normal(level, self.drift * sqrt(step.dt))

    def observation(self, level: float, step: Step) -> StudentT:
        return StudentT(self.df, level, self.noise)

    def initial_proposal(self, y: float, step: Step) -> StudentT:
        posterior = self._update(self.initial(), y, self.noise)
        return StudentT(self.df, posterior.mean, posterior.std)

    def proposal(self, level: float, y: float, step: Step) -> "_Either":
        """The posterior if the reading is good, and the prior if it is a spike."""
        prior = self.transition(level, step)
        spread = prior.std**2 + self.noise**2
        surprise = (y - level) ** 2 / spread
        # Rough log odds of a spike: the noise's own tail, against a move of the level.
        odds = surprise / 2 - (self.df + 1) / 2 * log1p(surprise / self.df) - 2
        share = where(self.df == inf, 0.0, min(1 / (1 + exp(-odds)), 0.9))
        return _Either(share, prior, self._update(prior, y, self.noise))

    def _update(self, prior: Normal, y: float, noise: float) -> Normal:
        gain = prior.std**2 / (prior.std**2 + noise**2)
        return Normal(prior.mean + gain * (y - prior.mean), noise * sqrt(gain))


@distribution
class _Either:
    """A mixture that gives `share` to the first law."""

    share: float
    first: Normal
    second: Normal

    def draw(self, rng: Any) -> float:
        z = rng.normal()
        one, other = self.first.mean + self.first.std * z, self.second.mean + self.second.std * z
        return one if rng.uniform() < self.share else other

    def log_density(self, value: float) -> float:
        one, other = self.first.log_density(value), self.second.log_density(value)
        top = max(one, other)
        return top + log(self.share * exp(one - top) + (1 - self.share) * exp(other - top))
