"""A trial run of a conditionally linear model in plain Python: its shapes and its mistakes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any

import numpy as np

from streamsmc.modeling.continuous import Normal
from streamsmc.modeling.definition import Step
from streamsmc.modeling.discrete import Categorical
from streamsmc.modeling.errors import ModelError, mistake
from streamsmc.modeling.laws import leaves
from streamsmc.modeling.multivariate import MultivariateNormal
from streamsmc.modeling.outline import Outline, outline
from streamsmc.modeling.records import flatten, is_record, shaped_like
from streamsmc.modeling.trial import component_names, names_of, trial_step, trying

_POINTS = np.array([-2.3, 0.7, 41.0])  # no bend, bound or symmetry looks straight through them


@dataclass(frozen=True)
class LinearOutline:
    sampled: Outline
    linear: Outline  # for one value of the sampled state
    regimes: int  # how many values a categorical state has; 0 for any other
    names: tuple[str, ...]


def outline_linear(model: Any) -> LinearOutline:
    """Outline each part as if it were a plain model, then check that the second is linear."""
    input_names = names_of(model, "input_names", ())
    step = trial_step(input_names)

    def part(**methods: Callable) -> Outline:
        members = {name: staticmethod(method) for name, method in methods.items()}
        return outline(type("Part", (), members | {"input_names": input_names})())

    def linear_part(u: Any) -> Outline:
        transition, observation = model.linear_transition, model.observation
        found = part(
            initial=wraps(model.linear_initial)(lambda: model.linear_initial(u, step)),
            transition=wraps(transition)(lambda x, step: transition(u, x, step)),
            observation=wraps(observation)(lambda x, step: observation(u, x, step)),
        )
        _check_gaussian(model.linear_initial, found.laws["initial"])
        for role, method in [("transition", transition), ("observation", observation)]:
            _check_gaussian(method, found.laws[role])
            _check_affine(method, u, found.state, step)
        if np.linalg.eigvalsh(moments(found.laws["observation"])[1])[0] <= 0:
            raise mistake(observation, "gives a component with no noise; give each one some")
        return found

    sampled = part(
        initial=model.initial, transition=model.transition, observation=lambda u, step: Normal(0, 1)
    )
    regimes = _count_regimes(model, sampled)
    linear, *_ = [linear_part(u) for u in range(regimes) or [sampled.state]]
    own = component_names(model, regimes or len(sampled.names), stem="regime" if regimes else "u")
    names = own + component_names(model, len(linear.names), "linear_names")
    if len(set(names)) < len(names):
        raise ModelError(f"{type(model).__name__}'s state_names and linear_names must all differ")
    return LinearOutline(sampled, linear, regimes, names)


def moments(law: Any, numbers: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of a Gaussian law, or of one like it that holds other `numbers`."""
    numbers = np.array(flatten(law), float) if numbers is None else numbers
    mean: list[Any] = []
    blocks, at = [], 0
    for leaf in leaves(law):
        size = len(leaf.mean) if isinstance(leaf, MultivariateNormal) else 1
        stop = at + len(flatten(leaf))
        spread = numbers[at + size : stop]
        blocks.append((len(mean), size, spread * spread if isinstance(leaf, Normal) else spread))
        mean += list(numbers[at : at + size])
        at = stop
    cov = np.zeros((len(mean), len(mean)), numbers.dtype)
    for first, size, block in blocks:
        if len(block):
            cov[first : first + size, first : first + size] = block.reshape(size, size)
    return np.array(mean), cov


def _count_regimes(model: Any, sampled: Outline) -> int:
    laws = sampled.laws["initial"], sampled.laws["transition"]
    if not all(isinstance(law, Categorical) for law in laws):
        return 0
    first, later = (len(law.probabilities) for law in laws)
    if first != later:
        raise mistake(model.transition, f"gives {later} probabilities, but initial gives {first}")
    return first


def _check_gaussian(method: Callable, law: Any) -> None:
    for leaf in leaves(law):
        if is_record(leaf) and not isinstance(leaf, Normal | MultivariateNormal):
            problem = f"gives a {type(leaf).__name__}; it must give Normal or MultivariateNormal"
            raise mistake(method, problem)


def _check_affine(method: Callable, u: Any, example: Any, step: Step) -> None:
    def at(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with trying(method):
            return moments(method(u, shaped_like(example, x), step))

    size = len(flatten(example))
    offset, cov = at(np.zeros(size))
    matrix = np.column_stack([at(unit)[0] - offset for unit in np.eye(size)])
    for x in np.outer(_POINTS, 1 + np.arange(size) / 3):
        mean, other = at(x)
        tolerance = 1e-9 * (np.abs(matrix) @ np.abs(x) + np.abs(offset))
        if not np.all(np.abs(mean - matrix @ x - offset) <= tolerance):
            raise mistake(method, "its mean must be linear in x; move what is not into u")
        if not np.array_equal(cov, other):
            raise mistake(method, "its noise must not depend on x; move what it needs into u")
