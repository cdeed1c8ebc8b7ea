"""The parameters to be learned, as one unconstrained vector: a `point`."""

import dataclasses
import math
from collections.abc import Hashable, Iterable, Mapping
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from streamsmc.learning.coordinates import MOST_ODDS
from streamsmc.learning.domains import coordinates_for, names_read
from streamsmc.learning.kinds import inner_prefix
from streamsmc.learning.trials import REFUSALS
from streamsmc.modeling.outline import with_indices
from streamsmc.modeling.records import flatten, numbers_of, numeric_fields
from streamsmc.modeling.tables import Table, as_table

_INSIDE = 4.0  # how far from the middle, in log odds, a start on or beyond a bound is put


class Space:
    def __init__(self, model: Any, fixed: Any = (), free: Any = (), bounds: Any = None) -> None:
        self.origin = model
        bounds = _intervals(model, bounds)
        fixed, free = _named(model, "fixed", fixed), _named(model, "free", free)
        self.names = _choose(with_indices(model), fixed, free)
        everywhere = (-np.inf, np.inf)
        find = coordinates_for if _hashable(model) else coordinates_for.__wrapped__
        self._parts = [find(model, n, *bounds.get(n, everywhere)) for n in self.names]
        edges = accumulate((len(part.curved) for part in self._parts), initial=0)
        self._slices = [slice(*pair) for pair in pairwise(edges)]
        self.curved = np.concatenate([part.curved for part in self._parts])
        self.limit = np.concatenate([part.limit for part in self._parts])
        self.odds = self.limit == MOST_ODDS
        self._own = self.encode({})
        self.start = self.clip(np.nan_to_num(self._own, posinf=_INSIDE, neginf=-_INSIDE))

        self._numbers = numbers_of(model)
        fields = numeric_fields(model)
        owners = np.array([name for name, value in fields.items() for _ in flatten(value)])
        self.cells = np.concatenate([np.flatnonzero(owners == name) for name in self.names])
        if self.model(self.start) is None:
            raise ValueError("bounds put the start where the model is not valid; start within them")

    def __len__(self) -> int:
        return len(self.curved)

    def owner(self, coordinate: int) -> str:
        """The parameter that a coordinate belongs to."""
        return next(n for n, s in zip(self.names, self._slices, strict=True) if coordinate < s.stop)

    def encode(self, values: Mapping[str, Any], model: Any = None) -> np.ndarray:
        """The point for these values, or else the model's. It is infinite beyond a bound."""
        found = (values.get(name, getattr(model or self.origin, name)) for name in self.names)
        pairs = zip(self._parts, found, strict=True)
        return np.concatenate([part.encode(np.ravel(value).astype(float)) for part, value in pairs])

    def clip(self, points: np.ndarray) -> np.ndarray:
        return points.clip(-self.limit, self.limit)

    def model(self, point: np.ndarray) -> Any:
        """The model at a point, or None if it refuses those values."""
        if np.array_equal(point, self._own):  # spare it the rounding of a round trip
            return self.origin
        values = {
            name: as_table(part.decode(point[span]).reshape(np.shape(getattr(self.origin, name))))
            for name, part, span in zip(self.names, self._parts, self._slices, strict=True)
        }
        try:
            return dataclasses.replace(self.origin, **values)
        except REFUSALS:
            return None

    def parameters(self, point: np.ndarray) -> np.ndarray | None:
        """The array that the compiled loops read, or None as for `model`."""
        model = self.model(point)
        return None if model is None else numbers_of(model)

    def unchecked(self, points: np.ndarray) -> np.ndarray:
        """`parameters` for many points at once, without running the model's `__post_init__`."""
        rows = np.tile(self._numbers, (len(points), 1))
        rows[:, self.cells] = self.values(points)
        return rows

    @property
    def derives_values(self) -> bool:
        """Whether `__post_init__` works out numbers of its own, which `unchecked` would miss."""
        nearby = self.start + self.nudges(self.start)
        checked = self.parameters(nearby)
        return checked is not None and not np.allclose(
            checked, self.unchecked(nearby[None]), 1e-9, 0
        )

    def values(self, points: np.ndarray) -> np.ndarray:
        """For each point, the numbers of the parameters in `names`."""
        pairs = zip(self._parts, self._slices, strict=True)
        return np.hstack([part.decode(points[:, span]) for part, span in pairs])

    def by_name(self, values: np.ndarray) -> dict[str, Any]:
        """One row like those of `values`, as a number or an array for each parameter."""
        shapes = [np.shape(getattr(self.origin, name)) for name in self.names]
        parts = np.split(values, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        shaped = (p.reshape(s) if s else float(p[0]) for p, s in zip(parts, shapes, strict=True))
        return dict(zip(self.names, shaped, strict=True))

    def nudges(self, point: np.ndarray) -> np.ndarray:
        """For each coordinate, a change that is small but far above rounding."""
        usual = np.where(self.start == 0, 1e-2, np.abs(self.start))
        return 1e-5 * np.where(self.curved, 1.0, np.maximum(np.abs(point), usual))

    def variants(self, point: np.ndarray, nudges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For central differences: parameters [coordinate, below or above], and the gaps."""
        variants = np.empty((len(self), 2, len(self._numbers)))
        gaps = 2 * nudges
        for k, move in enumerate(np.diag(nudges)):
            for side, there in enumerate((point - move, point + move)):
                if (found := self.parameters(there)) is None:
                    found, gaps[k] = self.parameters(point), nudges[k]
                variants[k, side] = found
        return variants, gaps


def _choose(model: Any, fixed: set[str], free: set[str]) -> list[str]:
    """One series says next to nothing of a parameter that only the initial law reads."""
    fields = [field.name for field in dataclasses.fields(model) if field.init]
    learnable = [
        name
        for name in fields
        if isinstance(value := getattr(model, name), float | Table) and np.isfinite(value).all()
    ]
    for name in free - set(learnable):
        value = getattr(model, name)
        raise ValueError(f"free names {name}, which is {value!r}; it must start as a finite float")
    inner = inner_prefix(model)
    read = names_read(model, "transition", f"{inner}transition", "observation")
    if read & (vars(model).keys() - set(fields)):  # values that __post_init__ derives
        read |= set(fields) - (names_read(model, "initial", f"{inner}initial") - read)
    wanted = (read - set(getattr(model, "fixed_parameters", ())) | free) - fixed
    if not (names := [name for name in learnable if name in wanted]):
        raise ValueError(
            f"{type(model).__name__} has no parameter left to learn; it needs one annotated as "
            "a float, read by transition or observation, and not fixed"
        )
    return names


def _hashable(model: Any) -> bool:
    return all(isinstance(value, Hashable) for value in vars(model).values())


def _named(model: Any, option: str, names: Any) -> set[str]:
    if isinstance(names, Mapping) or not isinstance(names, Iterable | None):
        raise ValueError(f"{option} is {names!r}; it must be a list of parameter names")
    names = [names] if isinstance(names, str) else list(names or ())
    known = [field.name for field in dataclasses.fields(model)]
    for name in names:
        if name not in known:
            raise ValueError(
                f"{option} names {name!r}, but {type(model).__name__} has {', '.join(known)}"
            )
    return set(names)


def _intervals(model: Any, bounds: Any) -> dict[str, tuple[float, float]]:
    if not isinstance(bounds, Mapping | None):
        raise ValueError(f"bounds is {bounds!r}; it must map names to (lower, upper)")
    found, bounds = {}, bounds or {}
    for name in _named(model, "bounds", list(bounds)):
        try:
            lower, upper = bounds[name]
            lower = -np.inf if lower is None else float(lower)
            upper = np.inf if upper is None else float(upper)
        except (TypeError, ValueError):
            lower = upper = np.nan
        if not lower < upper:
            raise ValueError(
                f"bounds for {name} are {bounds[name]!r}; they must be (lower, upper), in order"
            )
        found[name] = lower, upper
    return found
