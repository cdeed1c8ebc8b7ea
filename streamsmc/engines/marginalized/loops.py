"""A conditionally linear model's methods, with the Kalman algebra, as loops over particles.

The loops have the signature of those in `modeling.kernels`. A particle is a column that holds its
sampled state u, then a Gaussian for x (`kalman.pack`). A future is a column that holds the next
step's u, then the evidence about x from all later readings.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from streamsmc.engines.marginalized import kalman
from streamsmc.engines.marginalized.outline import LinearOutline, moments
from streamsmc.math.compiling import inline
from streamsmc.math.random import generator
from streamsmc.math.unrolled import unrolled
from streamsmc.modeling.columns import floats_in, loader, size_of, store
from streamsmc.modeling.compiled import step_type
from streamsmc.modeling.laws import draw, log_density
from streamsmc.modeling.records import flatten, shaped_like, type_of

# Matrices are read off a method by calling it at 0 and at this multiple of each unit vector. It is
# large, so that an offset costs no digits, and a power of two, so that dividing by it costs none.
_PROBE = 2.0**100


@inline
def _initial(model: Any, u: Any, step: Any) -> Any:
    return model.initial()


@inline
def _transition(model: Any, u: Any, step: Any) -> Any:
    return model.transition(u, step)


@inline
def _linear_initial(model: Any, u: Any, x: Any, step: Any) -> Any:
    return model.linear_initial(u, step)


@inline
def _linear_transition(model: Any, u: Any, x: Any, step: Any) -> Any:
    return model.linear_transition(u, x, step)


@inline
def _observation(model: Any, u: Any, x: Any, step: Any) -> Any:
    return model.observation(u, x, step)


_LINEAR = {
    "initial": _linear_initial,
    "transition": _linear_transition,
    "observation": _observation,
}


class Loops:
    """Builds each loop of a model as a Python function that is ready to compile."""

    def __init__(self, model: Any, shapes: LinearOutline) -> None:
        self.shapes, self.size = shapes, len(shapes.linear.names)
        u = type_of(shapes.sampled.state)
        y = types.UniTuple(types.float64, shapes.linear.observation_size)
        gaussian = types.UniTuple(types.float64, self.size * (self.size + 3) // 2)
        evidence = types.UniTuple(types.UniTuple(types.float64, self.size + 1), self.size)
        self.kinds = {
            "model": type_of(model),
            "step": types.Tuple([step_type(len(shapes.linear.input_names)), y]),
            "u": u,
            "particle": types.Tuple([u, gaussian]),
            "future": types.Tuple([u, evidence]),
        }
        self.load = tuple(map(loader, self.kinds.values()))

    def draw(self, first: bool) -> Callable:
        """The u of values[i] is drawn, given the particle given[i]."""
        load_model, load_step, load_u, *_ = self.load
        law = _initial if first else _transition

        def loop(own: Any, row: Any, given: Any, values: Any, out: Any, n: int, key: int) -> int:
            model, (step, _) = load_model(own, 1, 0), load_step(row, 1, 0)
            for i in range(n):
                store(values, n, i, draw(law(model, load_u(given, n, i), step), generator(key, i)))
            return 1

        return loop

    def advance(self, first: bool) -> Callable:
        """values[i] holds a u, and gains the Gaussian of a child of the particle given[i].

        out[i] is the log density of the observation, and of u too if it is a regime.
        """
        load_model, load_step, load_u, load_particle, _ = self.load
        law, size, switching = _initial if first else _transition, self.size, self.shapes.regimes
        move, as_move = self._probe("initial" if first else "transition")
        look, as_look = self._probe("observation")

        @unrolled
        def step_filter(gaussian: Any, moved: Any, seen: Any, y: Any) -> Any:
            prior = as_move(moved)
            mean, cov = kalman.unpack(gaussian, size)
            mean, cov = (prior.offset, prior.cov) if first else kalman.predict(mean, cov, prior)
            evidence, constant = kalman.whiten(as_look(seen), y)
            mean, cov, fit = kalman.update(mean, cov, evidence)
            return kalman.pack(mean, cov), fit + constant

        def loop(own: Any, row: Any, given: Any, values: Any, out: Any, n: int, key: int) -> int:
            model, (step, y) = load_model(own, 1, 0), load_step(row, 1, 0)
            for i in range(n):
                (parent, gaussian), u = load_particle(given, n, i), load_u(values, n, i)
                child, fit = step_filter(gaussian, move(model, u, step), look(model, u, step), y)
                store(values, n, i, (u, child))
                out[i] = fit + (log_density(law(model, parent, step), u) if switching else 0.0)
            return 1

        return loop

    def join(self) -> Callable:
        """out[i] is the log density of the future values[i], given the particle given[i]."""
        load_model, load_step, _, load_particle, load_future = self.load
        update = self._update()

        def loop(own: Any, row: Any, given: Any, values: Any, out: Any, n: int, key: int) -> int:
            model, (step, _) = load_model(own, 1, 0), load_step(row, 1, 0)
            for i in range(n):
                (u, gaussian), (later, evidence) = (
                    load_particle(given, n, i),
                    load_future(values, n, i),
                )
                out[i] = update(gaussian, evidence)[1] + log_density(
                    model.transition(u, step), later
                )
            return 1

        return loop

    def fuse(self) -> Callable:
        """The particle given[i] takes in the evidence of the future values[i]."""
        *_, load_particle, load_future = self.load
        update = self._update()

        def loop(own: Any, row: Any, given: Any, values: Any, out: Any, n: int, key: int) -> int:
            for i in range(n):
                (u, gaussian), (_, evidence) = load_particle(given, n, i), load_future(values, n, i)
                store(given, n, i, (u, update(gaussian, evidence)[0]))
            return 1

        return loop

    def retreat(self) -> Callable:
        """The future values[i] goes back through this step, at which its u is that of given[i]."""
        load_model, load_step, load_u, _, load_future = self.load
        move, as_move = self._probe("transition")
        look, as_look = self._probe("observation")

        @unrolled
        def step_back(evidence: Any, moved: Any, seen: Any, y: Any) -> Any:
            both = np.vstack([kalman.whiten(as_look(seen), y)[0], evidence])
            return kalman.retreat(kalman.compress(both), as_move(moved))

        def loop(own: Any, row: Any, given: Any, values: Any, out: Any, n: int, key: int) -> int:
            model, (step, y) = load_model(own, 1, 0), load_step(row, 1, 0)
            for i in range(n):
                u, (_, evidence) = load_u(given, n, i), load_future(values, n, i)
                evidence = step_back(evidence, move(model, u, step), look(model, u, step), y)
                store(values, n, i, (u, evidence))
            return 1

        return loop

    def observe(self) -> Callable:
        """values[i] is a draw of the observation, given the u and the mean of given[i]."""
        load_model, load_step, *_ = self.load
        load_state = loader(types.Tuple([self.kinds["u"], type_of(self._x(np.zeros(self.size)))]))

        def loop(own: Any, row: Any, given: Any, values: Any, out: Any, n: int, key: int) -> int:
            model, (step, _) = load_model(own, 1, 0), load_step(row, 1, 0)
            for i in range(n):
                u, x = load_state(given, n, i)
                store(values, n, i, draw(model.observation(u, x, step), generator(key, i)))
            return 1

        return loop

    def _update(self) -> Callable:
        size = self.size

        @unrolled
        def update(gaussian: Any, evidence: Any) -> Any:
            mean, cov, fit = kalman.update(*kalman.unpack(gaussian, size), evidence)
            return kalman.pack(mean, cov), fit

        return update

    def _x(self, numbers: np.ndarray) -> Any:
        return shaped_like(self.shapes.linear.state, numbers.tolist())

    def _probe(self, role: str) -> tuple[Callable, Callable]:
        """A compiled call of a method at each probe, and what makes an `Affine` of its result."""
        call, example = _LINEAR[role], self.shapes.linear.laws[role]
        probes = [self._x(x) for x in np.eye(self.size + 1, self.size, -1) * _PROBE]

        def as_affine(laws: np.ndarray) -> kalman.Affine:
            (offset, cov), *others = [moments(example, numbers) for numbers in laws]
            columns = [(mean - offset) * (1 / _PROBE) for mean, _ in others]
            return kalman.Affine(np.column_stack(columns), offset, cov)

        return _called_at(call, probes, len(flatten(example))), as_affine


def _called_at(call: Callable, probes: list[Any], width: int) -> Any:
    """A compiled `f(model, u, step)`: for each x of `probes`, the numbers of `call`'s law."""
    x_kind, row = type_of(probes[0]), types.UniTuple(types.float64, width)
    result = types.UniTuple(row, len(probes))

    @intrinsic
    def probe(typing: Any, model: Any, u: Any, step: Any) -> Any:
        function = typing.resolve_value_type(call)
        inner = function.get_call_type(typing, (model, u, x_kind, step), {})
        assert size_of(inner.return_type) == width

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            rows = []
            for x in probes:
                constant = context.get_constant_generic(builder, x_kind, x)
                law = context.get_function(function, inner)(builder, [*args[:2], constant, args[2]])
                numbers = floats_in(context, builder, inner.return_type, law)
                rows.append(cgutils.pack_array(builder, list(numbers)))
            return cgutils.pack_array(builder, rows)

        return result(model, u, step), emit

    return probe
