"""Drawing from, and evaluating, what a model's method returns.

A law is a distribution, a plain number (a point mass), an array of those, or a tuple of
independent laws. Compiled code takes a long tuple by halves, as it recurses through them.
"""

from typing import Any

import numpy as np
from numba import types

from streamsmc.math.bits import where
from streamsmc.math.compiling import compiled_as
from streamsmc.modeling.independent import Independent, holds_arrays, is_independent
from streamsmc.modeling.records import RecordType, is_record

_SHORT = 8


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
        if len(law) > _SHORT:
            half = len(law) // 2
            return lambda law, rng: draw(law[:half], rng) + draw(law[half:], rng)
        return lambda law, rng: (draw(law[0], rng),) + draw(law[1:], rng)  # noqa: RUF005
    if isinstance(law, RecordType):
        return lambda law, rng: law.draw(rng)
    return lambda law, rng: law


def log_density(law: Any, value: Any) -> Any:
    """The log density of the components of `value` that are not NaN."""
    if isinstance(law, tuple):
        return sum(log_density(*pair) for pair in zip(law, value, strict=True))
    if is_record(law):
        return (Independent(law) if holds_arrays(law) else law).log_density(value)
    return 0.0 if np.all(value == law) else -np.inf


def _by_halves(score: Any, count: int) -> Any:
    half = count // 2
    return lambda law, value: score(law[:half], value[:half]) + score(law[half:], value[half:])


def _at_points(law: np.ndarray, value: np.ndarray) -> float:
    return 0.0 if ((value == law) | (value != value)).all() else -np.inf


def _log_density(law: Any, value: Any) -> Any:
    if isinstance(law, types.BaseTuple):
        if len(law) == 1:
            return lambda law, value: log_density(law[0], value[0])
        if len(law) > _SHORT:
            return _by_halves(log_density, len(law))
        return lambda law, value: log_density(law[0], value[0]) + log_density(law[1:], value[1:])
    if isinstance(law, types.Array):
        return _at_points
    if not isinstance(law, RecordType):
        return lambda law, value: 0.0 if (value == law) | (value != value) else -np.inf
    if isinstance(value, types.BaseTuple | types.Array):
        return lambda law, value: law.log_density(value)

    return lambda law, value: where(value == value, law.log_density(value), 0.0)


def state_log_density(law: Any, value: Any) -> Any:
    """`log_density` where nothing can be missing, which spares a vector's law much work."""
    return log_density(law, value)


def _state_log_density(law: Any, value: Any) -> Any:
    def join(law: Any, value: Any) -> float:
        return state_log_density(law[0], value[0]) + state_log_density(law[1:], value[1:])

    if isinstance(law, types.BaseTuple) and len(law) > _SHORT:
        return _by_halves(state_log_density, len(law))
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

    def join_halves(law: Any, rng: Any) -> Any:
        first, rest = peak(law[:half], rng), peak(law[half:], rng)
        return first[0] + rest[0], first[1] + rest[1]

    if isinstance(law, types.BaseTuple):
        half = len(law) // 2
        return (
            join_halves if len(law) > _SHORT else join if len(law) else lambda law, rng: ((), 0.0)
        )
    single = law.fields["law"] if is_independent(law) else law
    if isinstance(single, RecordType) and hasattr(single.cls, "mode"):
        return lambda law, rng: (law.mode(), law.log_density(law.mode()))
    return lambda law, rng: (draw(law, rng), np.inf)


def repeat(item: Any, like: tuple) -> tuple:
    """A tuple of `item`, as long as `like`."""
    return (item,) * len(like)


def _repeat(item: Any, like: Any) -> Any:
    if len(like) == 1:
        return lambda item, like: (item,)
    half = len(like) // 2
    return lambda item, like: repeat(item, like[:half]) + repeat(item, like[half:])


compiled_as(draw, _draw)
compiled_as(log_density, _log_density)
compiled_as(state_log_density, _state_log_density)
compiled_as(peak, _peak)
compiled_as(repeat, _repeat)
