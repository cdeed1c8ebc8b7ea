"""How the power of each band divides among speech, steady noise and transient noise.

A frame's spectrum is the sum of three Gaussian sources, with variances S, N and T in each band.

- N is a state. Its posterior is inverse gamma, with the past discounted (West and Harrison's
  variance learning): `evidence <- d evidence + w` and `energy <- d energy + w power`, so that
  N = energy / evidence. The weight w says how far the band held nothing but steady noise.
- S and T come and go too fast to be learnt so. They are inferred from the frames around.

There is no closed form for w, S or T, so a small convolutional network gives them. It sees only
ratios of powers, shares its weights among bands, and has no feedback, so its memory always fades.
`training/sources.py` fits it by running this same code under JAX.
"""

from collections.abc import Callable, Mapping
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

CHANNELS, GROUPS, CONTEXT, BANDS = 16, 8, 24, 80  # bands beyond BANDS are treated as the last
# Each layer looks this many frames back, and this many bands to either side.
FIRST_LAYERS, SECOND_LAYERS = ((1, 1), (2, 3)), ((1, 1), (2, 2), (4, 5), (1, 1))
_MEMORIES = np.array([[16], [64], [256]], np.float32)  # of the noise's state, in frames
_CONTEXT_MEMORIES = np.array([[6], [128]], np.float32)
# Followers of the log power, by how fast they rise and fall: two floors, the mean and the peak.
_RISE = 1 / np.array([[160], [24], [64], [3]], np.float32)
_FALL = 1 / np.array([[4], [2], [64], [240]], np.float32)
_LEAP = 9.0  # the most that a log power is believed to differ from what came before
_RANGE = 25.0  # of a frame's log powers, below that of their sum
_YOUTH = 256.0  # frames, after which the stream's age no longer matters
_LOG_RANGE = 60.0  # the energy is held in units of the floor, so that float32 is enough


@cache
def trained_weights() -> dict[str, np.ndarray]:
    with resources.files(__package__).joinpath("sources.npz").open("rb") as file:
        return dict(np.load(file))


def _scan(step: Callable, carry: Any, rows: Any) -> tuple[Any, Any]:
    """What `jax.lax.scan` does, for a step whose output is its carry."""
    outputs = []
    for row in zip(*rows, strict=True):
        carry, output = step(carry, row)
        outputs.append(output)
    return carry, np.array(outputs)


class SourceModel:
    """Arrays are [frame, band, ...]. `present` is 0 for bands to be taken as absent."""

    def __init__(
        self,
        bands: int,
        weights: Mapping[str, Any] | None = None,
        xp: Any = np,
        scan: Callable = _scan,
        present: Any = None,
    ) -> None:
        self._weights, self._xp, self._scan = weights or trained_weights(), xp, scan
        self._present = (np.ones(bands, np.float32) if present is None else present)[:, None]
        self._places = np.minimum(np.arange(bands), BANDS - 1)
        self._groups = np.eye(GROUPS, dtype=np.float32)[self._places * GROUPS // BANDS]
        self._pooling = self._groups.T * (np.arange(bands) < BANDS) * np.float32(GROUPS / BANDS)
        shapes = {"age": (1,), "followers": (len(_RISE), bands + 1), "noise": (3, 3, bands)}
        shapes |= {"recent": (2, bands), "context": (len(_CONTEXT_MEMORIES), CONTEXT)}
        for number, (frames, _) in enumerate(FIRST_LAYERS + SECOND_LAYERS):
            shapes[f"layer{number}"] = (frames, bands, CHANNELS)
        self.state: dict[str, Any] = {k: np.zeros(shape, np.float32) for k, shape in shapes.items()}

    def update(self, log_power: Any, only_noise: bool = False) -> tuple[Any, Any, Any]:
        """Take frames of log power, and return log S, log N and log T.

        S and T have a last axis: for the frame before, now that this one is heard, and for this.
        """
        xp, weights = self._xp, self._weights
        ages = xp.minimum(self.state["age"] + 1 + xp.arange(len(log_power), dtype="f4"), _YOUTH)
        self.state["age"] = ages[-1:]
        loudest = xp.max(log_power + _LOG_RANGE * (self._present[:, 0] - 1), axis=1, keepdims=True)
        log_power = xp.maximum(log_power, loudest - _RANGE)
        total = xp.log(xp.exp(log_power - loudest) @ self._present) + loudest
        levels = xp.concatenate([log_power, total], axis=1)
        followers = self._recur("followers", self._follow, levels, ages)

        recent = self._after("recent", log_power)
        before = [xp.where(ages[:, None] > k, recent[2 - k : -k], log_power) for k in (1, 2)]
        peak, ones = followers[:, -1, -1:], xp.ones_like(log_power)
        references = [*(followers[:, k, :-1] for k in range(len(_RISE))), *before, total, peak]
        features = [log_power - reference for reference in references]
        features += [(peak - followers[:, 0, -1:]) * ones, xp.log(ages)[:, None] * ones]
        hidden = self._ratios(features) @ weights["input"] + weights["place"][self._places]
        hidden = self._layers(hidden, FIRST_LAYERS, 0)

        weight = ones[:, None] * xp.ones_like(_MEMORIES)
        if not only_noise:
            doubt = xp.swapaxes(hidden @ weights["steady"], 1, 2) + features[1][:, None] - 1
            weight = 1 / (1 + xp.exp(xp.clip(doubt, -_LEAP, _LEAP)))
        believed = xp.minimum(log_power, followers[:, 1, :-1] + _LEAP)
        state = self._recur("noise", self._learn_noise, weight, believed)
        evidence, noises, typical = state[:, 0], state[:, 1], state[:, 2]
        noise = (noises[:, 1] + noises[:, 2]) / 2

        features = [log_power - noises[:, k] for k in range(len(_MEMORIES))]
        features += [before[0] - noise, peak - noise, 4 * (noise - typical[:, 2])]
        features += [xp.log(evidence[:, 0]), xp.log(evidence[:, 2])]
        hidden = hidden + self._ratios(features) @ weights["middle"] + self._context(hidden)
        hidden = self._layers(hidden, SECOND_LAYERS, len(FIRST_LAYERS))
        ratios = xp.clip(hidden @ weights["output"], -_RANGE, _RANGE)
        heard = xp.stack([before[0], log_power], axis=2)
        return heard + ratios[..., :2], noise, heard + ratios[..., 2:] - 3

    def _follow(self, followers: Any, row: Any) -> tuple[Any, Any]:
        xp, (level, age) = self._xp, row
        change = level - followers
        rate = xp.maximum(xp.where(change > 0, _RISE, _FALL), 1 / age**2)
        followers = xp.where(age > 1, followers + rate * xp.clip(change, -_RANGE, _LEAP), level)
        return followers, followers

    def _learn_noise(self, state: Any, row: Any) -> tuple[Any, Any]:
        """Rows of the state: the evidence, the log of the mean power, and the mean log power."""
        xp, (weight, log_power) = self._xp, row
        kept = state[0] * (1 - 1 / _MEMORIES)
        evidence = kept + weight
        past = xp.where(kept > 0, state[1] + xp.log(kept + 1e-30), log_power - _LOG_RANGE)
        mean = xp.logaddexp(past, log_power + xp.log(weight)) - xp.log(evidence)
        state = xp.stack([evidence, mean, state[2] + weight / evidence * (log_power - state[2])])
        return state, state

    def _context(self, hidden: Any) -> Any:
        """What the whole spectrum says, now and on average, to each group of bands."""
        xp, weights = self._xp, self._weights
        pooled = (self._pooling @ hidden).reshape(len(hidden), -1)
        now = xp.tanh(pooled @ weights["gather"])
        means = self._recur("context", _average, now).reshape(len(hidden), -1)
        mixed = xp.maximum(xp.concatenate([now, means], axis=1) @ weights["mix"], 0)
        return self._groups @ (mixed @ weights["scatter"]).reshape(len(hidden), GROUPS, CHANNELS)

    def _layers(self, hidden: Any, reaches: tuple[tuple[int, int], ...], first: int) -> Any:
        xp = self._xp
        for number, (frames, bands) in enumerate(reaches, first):
            active = xp.maximum(hidden, 0) * self._present
            edge = xp.zeros((len(hidden), bands, CHANNELS), "f4")
            wide = xp.concatenate([edge, active, edge], axis=1)
            earlier = self._after(f"layer{number}", active)[:-frames]
            taps = [active, earlier, wide[:, : -2 * bands], wide[:, 2 * bands :]]
            hidden = hidden + xp.concatenate(taps, axis=2) @ self._weights[f"layer{number}"]
        return hidden

    def _ratios(self, features: list[Any]) -> Any:
        return self._xp.clip(self._xp.stack(features, axis=2), -_RANGE, _RANGE) / 3 * self._present

    def _after(self, name: str, frames: Any) -> Any:
        """These frames, after those that were kept under this name."""
        joined = self._xp.concatenate([self.state[name], frames])
        self.state[name] = joined[len(frames) :]
        return joined

    def _recur(self, name: str, step: Callable, *rows: Any) -> Any:
        self.state[name], outputs = self._scan(step, self.state[name], rows)
        return outputs


def _average(means: Any, row: Any) -> tuple[Any, Any]:
    means = means + (row[0] - means) / _CONTEXT_MEMORIES
    return means, means
