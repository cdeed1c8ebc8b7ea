"""`check_estimator`: the promises that every estimator keeps, as checks that anyone can run.

An estimator has `extend`, `flush`, `snapshot` and `restore`, and returns dataclasses of arrays.
The checks are of streaming, not of accuracy: for that, compare with an exact answer.
"""

import gc
import inspect
import sys
import tracemalloc
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from dataclasses import dataclass, fields
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from streamsmc.api import Smoother
from streamsmc.engines.particle.simulation import simulate

_SMALL_SMOOTHER: dict[str, Any] = {"lag": 5, "block": 3, "particles": 64}
_READINGS = 60  # of a simulated series
_PASSES = 8  # over the data, to look for a leak
_LEAK = 10_000  # bytes; less than this may be the interpreter's own


def check_estimator(estimator: Any, /, *data: Any, **options: Any) -> None:
    """Raise AssertionError, naming the promise, unless an estimator behaves as a stream's should.

    Its numbers must be finite, and the same however the stream is cut into calls, on any thread,
    and after a snapshot is restored. It must leave its inputs and its earlier results alone, go on
    after a flush, and hold constant memory.

    >>> from streamsmc.models import Level
    >>> check_estimator(Level(), method="exact")

    Args:
        estimator: a model, to be run by a small `Smoother`; or a class such as `Denoiser`, or a
            function, that builds an estimator from `options` and a `seed`.
        data: the arguments of `extend`, as arrays of equal length. For a model they default to
            a simulated series with uneven times and missing readings.
        options: further arguments of the `Smoother`, class or function.
    """
    builds = hasattr(estimator, "extend") if inspect.isclass(estimator) else callable(estimator)
    if not builds:
        estimator, options = partial(Smoother, estimator), _SMALL_SMOOTHER | options
    build = partial(estimator, **{"seed": 1} | options)
    example = build()
    is_smoother = isinstance(example, Smoother)
    if not data and not is_smoother:
        raise ValueError(f"data is missing; give what {type(example).__name__}.extend takes")
    trial = _Trial(build, tuple(map(np.array, data or _simulated(example.model))))
    if trial.length < 8 or any(len(column) != trial.length for column in trial.data):
        raise ValueError("data must be arrays of one length, 8 or more")
    for check in _CHECKS + _SMOOTHER_CHECKS * is_smoother:
        try:
            check(trial)
        except AssertionError as error:
            raise AssertionError(f"{check.__doc__} But {error}") from None


def _simulated(model: Any) -> tuple[np.ndarray, np.ndarray]:
    times = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, _READINGS))
    _, ys = simulate(model, times, seed=0)
    ys[7::13] = np.nan
    return ys, times


@dataclass
class _Trial:
    """A way to build the estimator, and the data to try it on."""

    build: Callable[..., Any]
    data: tuple[np.ndarray, ...]

    @property
    def length(self) -> int:
        return len(self.data[0])

    def rows(self, start: int, stop: int | None = None) -> list[np.ndarray]:
        return [column[start:stop].copy() for column in self.data]

    def run(self, estimator: Any, start: int = 0, cuts: Iterable[int] = ()) -> list[Any]:
        """The results of the data from `start` on, cut into calls, and then of a flush."""
        edges = pairwise([start, *cuts, self.length])
        return [*(estimator.extend(*self.rows(*edge)) for edge in edges), estimator.flush()]


def _arrays(results: list[Any]) -> dict[str, np.ndarray]:
    """Each array of consecutive results, joined."""
    found = {f.name: [getattr(result, f.name) for result in results] for f in fields(results[0])}
    return {k: np.concatenate(v) for k, v in found.items() if isinstance(v[0], np.ndarray)}


def _require(holds: Any, otherwise: str) -> None:
    if not holds:
        raise AssertionError(otherwise)


def _require_same(found: list[Any], expected: list[Any]) -> None:
    arrays = _arrays(found)
    for name, values in _arrays(expected).items():
        _require(np.array_equal(arrays[name], values, equal_nan=True), f"`{name}` differs.")


def _require_finite(results: list[Any]) -> None:
    arrays = _arrays(results)
    _require(any(values.size for values in arrays.values()), "there are none.")
    for name, values in arrays.items():
        _require(name in _MAY_BE_NAN or np.isfinite(values).all(), f"`{name}` is not.")


_MAY_BE_NAN = ("tempo", "residual")  # while there is no beat, and where a reading is missing


def _finite(trial: _Trial) -> None:
    """Results must be finite."""
    _require_finite(trial.run(trial.build()))


def _untouched(trial: _Trial) -> None:
    """Inputs and earlier results must be left alone, and inputs must not be kept."""
    estimator, half = trial.build(), trial.length // 2
    given = trial.rows(0, half)
    early = estimator.extend(*given)
    for column, original in zip(given, trial.rows(0, half), strict=True):
        _require(np.array_equal(column, original, equal_nan=True), "`extend` changed its input.")
        column[...] = 0
    kept, late = deepcopy(early), trial.run(estimator, half)
    _require_same([early], [kept])
    _require_same([early, *late], trial.run(trial.build(), cuts=[half]))


def _repeatable(trial: _Trial) -> None:
    """A seed must fix every number, on any thread."""
    expected = trial.run(trial.build())
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(lambda _: trial.run(trial.build()), range(3)):
            _require_same(found, expected)


def _cutting(trial: _Trial) -> None:
    """The numbers must be the same however the stream is cut into calls."""
    cuts = np.random.default_rng(1).integers(0, trial.length, 9)
    found = trial.run(trial.build(), cuts=sorted([0, 1, 2, *cuts]))
    _require_same(found, trial.run(trial.build()))


def _restoring(trial: _Trial) -> None:
    """A restored snapshot must go on exactly as the original does."""
    for share in (0, 0.05, 0.6):
        original, copy, stop = trial.build(), trial.build(seed=2), int(share * trial.length)
        original.extend(*trial.rows(0, stop))
        copy.extend(*trial.rows(0, trial.length // 15))
        copy.restore(original.snapshot())
        _require_same(trial.run(copy, stop), trial.run(original, stop))
        if isinstance(copy, Smoother):
            _require(copy.log_likelihood == original.log_likelihood, "`log_likelihood` differs.")
            _require(copy.model == original.model, "`model` differs.")


def _flushing(trial: _Trial) -> None:
    """A flush must return what is pending once, and finite results must follow it."""
    estimator, half = trial.build(), trial.length // 2
    early = [estimator.extend(*trial.rows(0, half)), estimator.flush()]
    again = _arrays([estimator.flush()])
    _require(not any(values.size for values in again.values()), "a second flush returns more.")
    _require_finite(late := trial.run(estimator, half))
    if isinstance(estimator, Smoother):
        index = _arrays(early + late)["index"]
        _require(np.array_equal(index, np.arange(trial.length)), f"`index` is {index}.")


def _constant_memory(trial: _Trial) -> None:
    """Memory must not grow with the stream."""
    sizes, held = _footprints(trial)
    if held[1] - held[0] >= _LEAK:  # perhaps a rare step was compiled, which happens only once
        sizes, held = _footprints(trial)
    # A few bytes are allowed for counts that need more digits.
    _require(sizes[1] <= sizes[0] + 16, f"the snapshot grew from {sizes[0]} to {sizes[1]} bytes.")
    _require(held[1] - held[0] < _LEAK, f"it grew by {held[1] - held[0]} bytes.")


def _footprints(trial: _Trial) -> tuple[list[int], list[int]]:
    """The bytes of a snapshot and of memory, early and late in a long stream."""
    estimator, sizes, held = trial.build(), [], []
    cuts = np.linspace(0, trial.length, 9).astype(int)
    traced = tracemalloc.is_tracing()
    tracemalloc.start()
    try:
        for number in range(_PASSES):
            again = _Trial(trial.build, tuple(_later(column, number) for column in trial.data))
            for edge in pairwise(cuts):
                estimator.extend(*again.rows(*edge))
            if number in (1, _PASSES - 1):
                sizes.append(len(estimator.snapshot()))
                held.append(_memory_held())
    finally:
        if not traced:
            tracemalloc.stop()
    return sizes, held


def _later(column: np.ndarray, passes: int) -> np.ndarray:
    """The column for a further pass over the data. One that never falls, such as time, goes on."""
    if column.ndim == 1 and (column[1:] >= column[:-1]).all():
        return column + passes * (column[-1] - column[0] + column[-1] - column[-2])
    return column


def _memory_held() -> int:
    gc.collect()
    # Python's bounded cache of attribute names fills slowly, and would look like a leak.
    (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
    return tracemalloc.get_traced_memory()[0]


def _one_estimate_each(trial: _Trial) -> None:
    """Each reading must get one estimate, whose band is in order."""
    smoother = trial.build()
    found = _arrays(trial.run(smoother))
    _require(np.array_equal(found["index"], np.arange(trial.length)), "`index` has gaps.")
    times = trial.data[1] if len(trial.data) > 1 else found["index"]
    _require(np.array_equal(found["time"], times), "`time` is not that of the readings.")
    for name in {"mean", "std", "lower", "upper"} & found.keys():
        shape = found[name].shape
        _require(shape == (trial.length, len(smoother.names)), f"`{name}` has the shape {shape}.")
    _require((found["std"] >= 0).all(), "`std` is negative.")
    _require(np.all(found.get("lower", 0) <= found.get("upper", 0)), "`lower` is over `upper`.")


def _pushing(trial: _Trial) -> None:
    """`push` must give the same numbers as `extend`."""
    whole, single = trial.build(), trial.build()
    pushed = [single.push(*row) for row in zip(*trial.rows(0), strict=True)]
    _require_same([*pushed, single.flush()], trial.run(whole))
    _require(single.log_likelihood == whole.log_likelihood, "`log_likelihood` differs.")


def _looking(trial: _Trial) -> None:
    """`filtered`, `pending` and `predict` must be up to date, and change nothing."""
    smoother, parts = trial.build(), []
    for start in range(0, trial.length, 7):
        filtered, final = smoother.advance(*trial.rows(start, start + 7))
        parts.append(final)
        latest = smoother.filtered.index[0] == filtered.index[-1] == smoother.count - 1
        _require(latest, "`filtered` is not the latest reading's.")
        waiting = smoother.count - sum(map(len, parts))
        _require(len(smoother.pending) == waiting, f"`pending` does not have {waiting} rows.")
        _require(np.isfinite(smoother.predict(2).mean).all(), "a prediction is not finite.")
    _require_same([*parts, smoother.flush()], trial.run(trial.build()))


_CHECKS = [_finite, _repeatable, _untouched, _cutting, _restoring, _flushing, _constant_memory]
_SMOOTHER_CHECKS = [_one_estimate_each, _pushing, _looking]
