"""A model's own M-step, from its methods `statistics` and `maximize`."""

from functools import cache
from itertools import repeat
from typing import Any

import numpy as np
from numba import types

from streamsmc.learning.space import Space
from streamsmc.learning.terms import Pairs
from streamsmc.math.arrays import assign
from streamsmc.math.compiling import kernel
from streamsmc.modeling.columns import loader, store
from streamsmc.modeling.compiled import CompiledModel, step_type
from streamsmc.modeling.definition import require
from streamsmc.modeling.errors import mistake
from streamsmc.modeling.kernels import compile_loop, run
from streamsmc.modeling.laws import draw
from streamsmc.modeling.records import flatten, is_numeric, shaped_like, type_of
from streamsmc.modeling.trial import PlainGenerator, trial_step, trying

_TRIALS = 10


class Statistics:
    """Each statistic is averaged over the steps at which it is a number, and not NaN."""

    def __init__(self, compiled: CompiledModel, space: Space) -> None:
        self.space, model, outline = space, compiled.model, compiled.outline
        require(type(model), "maximize(self, means)")
        x, y = (
            shaped_like(outline.values[role], repeat(np.float64(1)))
            for role in ("initial", "observation")
        )
        self._step = trial_step(outline.input_names)
        with trying(model.statistics):
            self._example = model.statistics(x, x, y, self._step)
        if not is_numeric(self._example):
            raise mistake(model.statistics, "must return a tuple of numbers")
        self.size = len(flatten(self._example))
        step = types.Tuple([step_type(len(outline.input_names)), type_of(y)])
        self.address = _load(type_of(model), step, type_of((x, x))).address

    def means(self, parameters: np.ndarray, pairs: Pairs) -> np.ndarray:
        return _means(self.address, parameters, pairs, self.size)

    def gives(self) -> set[str]:
        """The parameters that `maximize` solves for, found by trying it on simulated steps."""
        model, step, rng, found = self.space.origin, self._step, PlainGenerator(0), []
        for _ in range(_TRIALS + self.size):
            previous = draw(model.initial(), rng)
            x = draw(model.transition(previous, step), rng)
            y = draw(model.observation(x, step), rng)
            found.append(flatten(model.statistics(previous, x, y, step)))
        return set(self.solve(model, np.mean(found, axis=0)))

    def solve(self, model: Any, means: np.ndarray) -> dict[str, Any]:
        """What `maximize` says. Means that it cannot solve for give nothing."""
        try:
            with np.errstate(all="ignore"):
                found = model.maximize(shaped_like(self._example, means))
        except (ArithmeticError, ValueError):
            return {}
        if not isinstance(found, dict) or not found.keys() <= vars(model).keys():
            raise mistake(model.maximize, "must return a dict from parameter names to values")
        return found

    def maximize(self, point: np.ndarray, means: np.ndarray) -> np.ndarray:
        """The point that `maximize` leads to. A value beyond a bound goes part way there."""
        # Twice, so that one value may be worked out from the model's value of another.
        for _ in range(2):
            if (model := self.space.model(point)) is None:
                break
            found = self.space.encode(self.solve(model, means), model)
            short = point + np.sign(np.nan_to_num(found))
            point = self.space.clip(np.where(np.isfinite(found), found, short))
        return point


@cache
def _load(*kinds: Any) -> Any:
    load_model, load_step, load_pair = map(loader, kinds)

    def loop(parameters: Any, row: Any, given: Any, values: Any, out: Any, n: int, key: int) -> int:
        model, (step, y) = load_model(parameters, 1, 0), load_step(row, 1, 0)
        for i in range(n):
            previous, x = load_pair(given, n, i)
            store(values, n, i, model.statistics(previous, x, y, step))
        return 1

    method = kinds[0].cls.statistics
    return compile_loop(
        loop, kinds[0], method, label="statistics", built_in=__file__, variant=kinds
    )


@kernel
def tabulate(
    address: int,
    parameters: np.ndarray,
    step: np.ndarray,
    fresh: bool,
    earlier: np.ndarray,
    later: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out[statistic, draw]`. A fresh state's `previous` is NaN."""
    both = np.full((2 * len(later), later.shape[1]), np.nan)
    if not fresh:
        assign(both[: len(later)], earlier)
    assign(both[len(later) :], later)
    run(address, parameters, step, both, out, out[0], 0)


@kernel
def _means(address: int, parameters: np.ndarray, pairs: Pairs, size: int) -> np.ndarray:
    totals, counts, out = np.zeros(size), np.zeros(size), np.empty((size, pairs.later.shape[2]))
    for t in range(len(pairs.steps)):
        step, fresh = pairs.steps[t], pairs.fresh[t]
        tabulate(address, parameters, step, fresh, pairs.earlier[t], pairs.later[t], out)
        for k in range(size):
            for i in range(out.shape[1]):
                if out[k, i] == out[k, i]:
                    totals[k] += pairs.weights[t, i] * out[k, i]
                    counts[k] += pairs.weights[t, i]
    for k in range(size):
        totals[k] /= counts[k]
    return totals
