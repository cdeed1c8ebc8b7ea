"""What a model's own code says of its parameters: which it reads, and what values they may take.

A value is allowed if the model can be built with it and its laws then make sense. Trying a few
values finds the usual domains: positive, within (0, 1) or (-1, 1), probabilities, a covariance.
Any other limit acts as a wall, from which the optimisers step back.
"""

import dataclasses
from functools import lru_cache
from types import FunctionType
from typing import Any

import numpy as np

from streamsmc.learning.coordinates import Coordinates, Covariance, Interval, Probabilities
from streamsmc.learning.trials import REFUSALS, Trials
from streamsmc.modeling.functions import methods, names_in
from streamsmc.modeling.tables import as_table

_NEAR = 1e-6


def names_read(model: Any, *roles: str) -> set[str]:
    """The names that these methods use, themselves or through the functions they call."""
    members = methods(type(model))
    waiting, seen, found = [members[role] for role in roles], set(), set()
    while waiting:
        member = waiting.pop()
        function = getattr(member, "fget", None) or getattr(member, "__func__", member)
        if isinstance(function, FunctionType) and function not in seen:
            seen.add(function)
            names = names_in(function.__code__)
            found |= names
            waiting += [members.get(name) or function.__globals__.get(name) for name in names]
            waiting += [cell.cell_contents for cell in function.__closure__ or ()]
    return found


@lru_cache(maxsize=256)  # a daemon makes a smoother of the same model for each stream
def coordinates_for(model: Any, name: str, lower: float, upper: float) -> Coordinates:
    """Coordinates that keep a parameter in its domain, and within the user's bounds."""
    probe = _Probe(model, name)
    kind = Covariance if probe.is_covariance() else Probabilities if probe.sums_to_one() else None
    if kind and np.isfinite([lower, upper]).any():
        raise ValueError(f"bounds names {name}, whose entries depend on each other; remove it")
    if kind:
        return kind(probe.start)
    lowers, uppers = np.transpose([probe.interval(entry) for entry in range(probe.start.size)])
    lowers, uppers = lowers.clip(lower), uppers.clip(None, upper)
    if (lowers >= uppers).any():
        raise ValueError(f"bounds for {name} are {lower, upper}, where the model is not valid")
    return Interval(lowers, uppers)


class _Probe:
    def __init__(self, model: Any, name: str) -> None:
        self.model, self.name, self.trials = model, name, Trials(model)
        self.start = np.array(getattr(model, name))
        self.usual = self.effect(self.start)

    def effect(self, values: np.ndarray) -> list[float] | None:
        """What the model does with this value, or None if it is not allowed."""
        try:
            changed = dataclasses.replace(self.model, **{self.name: as_table(values)})
        except REFUSALS:
            return None
        return self.trials.effect(changed)

    def is_covariance(self) -> bool:
        cov = self.start
        if cov.ndim != 2 or len(cov) < 2 or cov.shape != cov.T.shape or not np.allclose(cov, cov.T):
            return False
        lopsided = np.triu(np.ones_like(cov), 1) * 0.1 * np.abs(cov).max()
        wider = cov + np.eye(len(cov)) * np.abs(cov).max()
        return not self.effect(wider + lopsided) and bool(self.effect(wider))

    def sums_to_one(self) -> bool:
        rows = self.start
        if rows.ndim not in (1, 2) or rows.min() < 0 or not np.allclose(rows.sum(-1), 1, atol=1e-3):
            return False
        if rows.ndim == 2 and not self.effect(-rows):
            return rows.shape[-1] > 1
        return rows.shape[-1] > 1 and (not (half := self.effect(rows / 2)) or self._same(half))

    def interval(self, entry: int) -> tuple[float, float]:
        def effect(value: float) -> list[float] | None:
            values = self.start.copy()
            values.flat[entry] = value
            return self.effect(values)

        def ends_at(bound: float, outward: float) -> bool:
            inside, outside = bound - outward * _NEAR, bound + outward * _NEAR
            return (bound - value) * outward >= 0 and not effect(outside) and bool(effect(inside))

        value = self.start.flat[entry]
        upper = next((bound for bound in (0.0, 1.0) if ends_at(bound, 1)), np.inf)
        # A scale that the model only squares is as good negative, but nobody wants it so.
        squared = value > 0 and self._same(effect(-value)) and not self._same(effect(value / 2))
        if upper and value >= 0 and (squared or not effect(-_NEAR * (value or 1))):
            return 0.0, upper
        return (-1.0 if ends_at(-1.0, -1) else -np.inf), upper

    def _same(self, effect: list[float] | None) -> bool:
        return bool(effect and self.usual and np.allclose(effect, self.usual, 1e-13, 0))
