"""The methods that a model may have, each behind one call signature."""

from collections.abc import Callable
from typing import Any, NamedTuple

from streamsmc.math.compiling import inline


class Role(NamedTuple):
    call: Callable  # (model, x, y, step) -> law
    describes: str  # "state" or "observation"


ROLES: dict[str, Role] = {}


def _role(describes: str) -> Callable[[Callable], None]:
    return lambda call: ROLES.update({call.__name__: Role(inline(call), describes)})


@_role("state")
def initial(model: Any, x: Any, y: Any, step: Any) -> Any:
    return model.initial()


@_role("observation")
def observation(model: Any, x: Any, y: Any, step: Any) -> Any:
    return model.observation(x, step)


@_role("state")
def transition(model: Any, x: Any, y: Any, step: Any) -> Any:
    return model.transition(x, step)


@_role("state")
def proposal(model: Any, x: Any, y: Any, step: Any) -> Any:
    """A guess at the next state that has seen its observation, for the guided filter."""
    return model.proposal(x, y, step)


@_role("state")
def initial_proposal(model: Any, x: Any, y: Any, step: Any) -> Any:
    return model.initial_proposal(y, step)


@_role("observation")
def predictive(model: Any, x: Any, y: Any, step: Any) -> Any:
    """A guess at the next observation from the state before it, for the auxiliary filter."""
    return model.predictive(x, step)


@_role("state")
def artificial_prior(model: Any, x: Any, y: Any, step: Any) -> Any:
    """A broad guess at the state at this step before its observation, for the two-filter method."""
    return model.artificial_prior(step)


@_role("state")
def backward_proposal(model: Any, x: Any, y: Any, step: Any) -> Any:
    """A guess at the state before `x`, whose observation was `y`. `step` is the one of `x`."""
    return model.backward_proposal(x, y, step)
