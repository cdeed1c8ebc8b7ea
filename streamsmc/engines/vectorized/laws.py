"""One distribution, or point mass, for all the particles. Values are [particle, *shape].

It is an object like SciPy's frozen distributions, or one of ours whose fields may be arrays, which
a compiled loop then evaluates.
"""

import dataclasses
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from streamsmc.math.compiling import inline
from streamsmc.modeling.checks import check_law
from streamsmc.modeling.columns import loader
from streamsmc.modeling.composite import Detections
from streamsmc.modeling.continuous import Normal
from streamsmc.modeling.discrete import Poisson
from streamsmc.modeling.errors import ModelError
from streamsmc.modeling.kernels import LOOPS, Parts, compile_loop, run
from streamsmc.modeling.multivariate import MultivariateNormal
from streamsmc.modeling.records import flatten, is_record, type_of
from streamsmc.modeling.simulators import PlainGenerator
from streamsmc.modeling.trial import as_numpy

_UNUSED = np.zeros(2)


class Form(NamedTuple):
    """What one particle's value is like."""

    shape: tuple[int, ...]
    is_joint: bool  # its components have one density together, and not one each
    is_whole: bool
    stand_in: Any  # a law of ours, or a tuple of them, that is like it to an `Outline`


def is_foreign(law: Any) -> bool:
    return hasattr(law, "logpdf") or hasattr(law, "logpmf")


def form_of(law: Any, count: int) -> Form:
    """`count` is a number of particles that no state has as many components as."""
    if is_foreign(law):
        rng = np.random.default_rng(0)
        drawn = np.asarray(law.rvs(random_state=rng) if hasattr(law, "rvs") else 0.0)
        is_joint = np.ndim(_foreign_density(law, drawn)) < drawn.ndim
        like: Any = Poisson(1.0) if drawn.dtype.kind in "iub" else Normal(0.0, 1.0)
    elif is_record(law):
        if isinstance(law, Detections):
            raise ModelError("gives Detections, which only an @smc.model may")
        example, numbers = _taken_apart(law)
        columns = np.broadcast_arrays(*numbers)
        check_law(like := _rebuilt(example, iter(float(c.flat[0]) for c in columns)))
        one = np.asarray(as_numpy(like.draw(PlainGenerator(0))))
        drawn, is_joint = np.zeros(columns[0].shape + one.shape, one.dtype), one.ndim > 0
    else:
        drawn, is_joint = np.asarray(law), False
        if drawn.dtype.kind not in "fiub":
            found = "None" if law is None else f"a {type(law).__name__}"
            raise ModelError(f"gives {found}; it must return a distribution, or a tuple of them")
        like = 0.0 if drawn.dtype.kind == "f" else 0
    shape = drawn.shape[drawn.shape[:1] == (count,) :]
    if count in shape or (is_joint and len(shape) > 1):
        raise ModelError(
            f"gives the shape {drawn.shape}; the {count} particles must be the first axis"
        )
    copies = 1 if is_joint and not is_foreign(law) else int(np.prod(shape))
    return Form(shape, is_joint, drawn.dtype.kind in "iub", (like,) * copies)


def sample(law: Any, form: Form, count: int, rng: np.random.Generator) -> np.ndarray:
    """A particle whose law makes no sense gets NaN, as do all if the law cannot be drawn from."""
    shape = count, *form.shape
    if is_foreign(law):
        if not hasattr(law, "rvs"):
            return np.full(shape, np.nan)
        try:
            return np.reshape(
                law.rvs(size=count if form.is_joint else shape, random_state=rng), shape
            )
        except ValueError:  # SciPy refuses all for the sake of one
            if not hasattr(law, "ppf"):
                raise
            return law.ppf(rng.random(shape))
    if is_record(law):
        return _run("draw", law, form, np.empty(shape), int(rng.integers(2**63)))
    return np.broadcast_to(law, shape)


def score(law: Any, form: Form, values: np.ndarray) -> np.ndarray:
    """Each particle's log density. It leaves out the components that are NaN."""
    missing = np.isnan(values)
    if is_foreign(law):
        terms = _foreign_density(law, values)
        missing = missing.any(axis=1) if form.is_joint else missing
        terms = np.where(missing, 0.0, terms)
    elif is_record(law):
        terms = _run("density", law, form, values, 0)
    else:
        terms = np.where((values == law) | missing, 0.0, -np.inf)
    return terms.reshape(len(values), -1).sum(axis=1)


def _foreign_density(law: Any, values: np.ndarray) -> np.ndarray:
    is_discrete = not hasattr(getattr(law, "dist", law), "logpdf")
    return law.logpmf(values) if is_discrete else law.logpdf(values)


def _taken_apart(value: Any, axes: int = 0) -> tuple[Any, list[Any]]:
    """An example for one particle, and what each of its numbers is for them all.

    The last `axes` of an array are those of a vector or a matrix.
    """
    if is_record(value):
        vectors = {"probabilities": 1, "weights": 1}
        vectors |= {"mean": 1, "cov": 2} if isinstance(value, MultivariateNormal) else {}
        names = [field.name for field in dataclasses.fields(value)]
        parts = [_taken_apart(getattr(value, name), vectors.get(name, 0)) for name in names]
        example = type(value)(*(part[0] for part in parts))
    elif isinstance(value, tuple | list) or axes:
        rows = value if isinstance(value, tuple | list) else np.moveaxis(value, -axes, 0)
        parts = [_taken_apart(row, max(axes - 1, 0)) for row in rows]
        example = tuple(part[0] for part in parts)
    else:
        return 0.0, [value]
    return example, [number for part in parts for number in part[1]]


def _rebuilt(example: Any, numbers: Any) -> Any:
    if is_record(example):
        return type(example)(*(_rebuilt(part, numbers) for part in vars(example).values()))
    if isinstance(example, tuple):
        return tuple(_rebuilt(part, numbers) for part in example)
    return next(numbers)


def _run(loop: str, law: Any, form: Form, values: np.ndarray, key: int) -> np.ndarray:
    """Run a loop over a law for each particle, or for each component too if they are apart."""
    example, numbers = _taken_apart(law)
    laws = values.shape[:1] if form.is_joint else values.shape
    given = np.empty((len(numbers), *laws))
    for row, number in zip(given, numbers, strict=True):
        row[:] = number
    given = given.reshape(len(numbers), -1)
    out = np.empty(given.shape[1])
    columns = np.array(values.reshape(len(out), -1).T, order="C")
    address = _load(loop, example, form.shape[0] if form.is_joint else 0).address
    run(address, _UNUSED, _UNUSED, given, columns, out, key)
    return columns.T.reshape(values.shape) if loop == "draw" else out


@inline
def _itself(model: Any, law: Any, y: Any, step: Any) -> Any:
    return law


@cache
def _load(loop: str, example: Any, width: int) -> Any:
    if len(flatten(example)) != len(_taken_apart(example)[1]):
        raise ModelError(
            f"{type(example).__name__} has a constant that is not a field; annotate it"
        )
    kinds = type_of((0.0, 0.0)), type_of(example), type_of((0.0,) * width if width else 0.0)
    nothing, law, value = map(loader, kinds)
    parts = Parts(nothing, nothing, law, _itself, value, _itself, value)
    method = getattr(type(example), "draw" if loop == "draw" else "log_density")
    return compile_loop(
        LOOPS[loop](parts), kinds[1], method, label=f"law.{loop}", built_in=__file__, variant=kinds
    )
