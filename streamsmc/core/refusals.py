"""Options that an engine cannot honour are refused, never ignored."""

from typing import Any

from streamsmc.core.engine import Options
from streamsmc.modeling.errors import mistake
from streamsmc.modeling.outline import Outline

_PLAIN = {"filter": ("auto", "bootstrap"), "moves": (0,), "summation": ("auto", "direct")}


def restrict(options: Options, owner: str, **allowed: tuple | None) -> None:
    """Each option has the values `allowed`, or any for None. By default it has a plain filter's."""
    for name, choices in (_PLAIN | allowed).items():
        if choices and (value := getattr(options, name)) not in choices:
            wanted = " or ".join(map(repr, choices))
            raise ValueError(f"{name} is {value!r}; {owner} takes {wanted}")


def require_density(model: Any, outline: Outline, options: Options) -> None:
    """Only the genealogy can go back through a transition with no noise. Lag 0 never goes back."""
    goes_back = options.capacity > 2 or options.method.startswith("map")
    if goes_back and options.method != "genealogy" and not outline.has_transition_density:
        raise mistake(
            model.transition,
            f"has a component with no noise, so method {options.method!r} has no density to work "
            'with; give each component some noise, or use method="genealogy"',
        )
