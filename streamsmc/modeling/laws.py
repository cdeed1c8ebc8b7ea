"""Drawing from, and evaluating, what a model's method returns.

A law is a distribution, a plain number (a point mass), or a tuple of independent laws.
"""

from typing import Any

import numpy as np
from numba import types

from streamsmc.math.bits import where
from streamsmc.math.compiling import compiled_as
from streamsmc.modeling.records import RecordType, is_record


def leaves(law: Any) -> list[Any]:
    return [leaf for part in law for leaf in leaves(part)] if isinstance(law, tuple) else [law]


def draw(law: Any, rng: Any) -> Any:
    if isinstance(law, tuple):
        return tuple(draw(part, rng) for part in law)
    return law.draw(rng) if is_record(law) else law


def _draw(law: Any, rng: Any) -> Any:
    if isinstance(law, types.BaseTuple):
        if len(law) == 1:
            return lambda law, rng: (draw(law[0], rng),)
        return lambda law, rng: (draw(law[0], rng),) + draw(law[1:], rng)  # noqa: RUF005
    if isinstance(law, RecordType):
        return lambda law, rng: law.draw(rng)
    return lambda law, rng: law


def log_density(law: Any, value: Any) -> Any:
    """The log density of the components of `value` that are not NaN."""
    if isinstance(law, tuple):
        return sum(log_density(*pair) for pair in zip(law, value, strict=True))
    return law.log_density(value) if is_record(law) else (0.0 if value == law else -np.inf)


def _log_density(law: Any, value: Any) -> Any:
    if isinstance(law, types.BaseTuple):
        if len(law) == 1:
            return lambda law, value: log_density(law[0], value[0])
        return lambda law, value: log_density(law[0], value[0]) + log_density(law[1:], value[1:])
    if not isinstance(law, RecordType):
        return lambda law, value: 0.0 if (value == law) | (value != value) else -np.inf
    if isinstance(value, types.BaseTuple):
        return lambda law, value: law.log_density(value)

    return lambda law, value: where(value == value, law.log_density(value), 0.0)


def state_log_density(law: Any, value: Any) -> Any:
    """`log_density` where nothing can be missing, which spares a vector's law much work."""
    return log_density(law, value)


def _state_log_density(law: Any, value: Any) -> Any:
    def join(law: Any, value: Any) -> float:
        return state_log_density(law[0], value[0]) + state_log_density(law[1:], value[1:])

    if isinstance(law, types.BaseTuple):
        return join if len(law) else lambda law, value: 0.0
    if isinstance(law, RecordType) and hasattr(law.cls, "_whole_log_density"):
        return lambda law, value: law._whole_log_density(value)
    return _log_density(law, value)


def peak(law: Any, rng: Any) -> Any:
    """The mode and its log density. Without a known mode: a draw, and infinity. Compiled only."""
    raise NotImplementedError


def _peak(law: Any, rng: Any) -> Any:
    def join(law: Any, rng: Any) -> Any:
        first, rest = peak(law[0], rng), peak(law[1:], rng)
        return (first[0],) + rest[0], first[1] + rest[1]

    if isinstance(law, types.BaseTuple):
        return join if len(law) else lambda law, rng: ((), 0.0)
    if isinstance(law, RecordType) and hasattr(law.cls, "mode"):
        return lambda law, rng: (law.mode(), law.log_density(law.mode()))
    return lambda law, rng: (draw(law, rng), np.inf)


def repeat(item: Any, like: tuple) -> tuple:
    """A tuple of `item`, as long as `like`."""
    return (item,) * len(like)


def _repeat(item: Any, like: Any) -> Any:
    if len(like) == 1:
        return lambda item, like: (item,)
    return lambda item, like: (item,) + repeat(item, like[1:])  # noqa: RUF005


compiled_as(draw, _draw)
compiled_as(log_density, _log_density)
compiled_as(state_log_density, _state_log_density)
compiled_as(peak, _peak)
compiled_as(repeat, _repeat)
