"""Which options each engine honours. One that it cannot honour is refused, never ignored."""

from dataclasses import replace
from typing import Any

from streamsmc.core.engine import Options
from streamsmc.modeling.errors import mistake
from streamsmc.modeling.outline import Outline

_ANY = None
_SAMPLING = ("backward", "genealogy", "backward-exact")
_PAIRWISE = ("marginal", "two-filter", "map", "map-reverse")
_SYSTEMATIC = {"resampling": ("systematic",)}
# Regimes are enumerated and thinned, never drawn or resampled.
_THINNED = {"filter": ("auto",), "resample_below": (0.5,)} | _SYSTEMATIC

# What holds for an engine that does not say otherwise. An option named nowhere takes any value.
_USUAL = {"filter": ("auto", "bootstrap"), "moves": (0,), "summation": ("auto", "direct")}
# Each engine is named as its errors name it. Its first method is what "auto" means for it.
HONOURED: dict[str, dict[str, Any]] = {
    "the particle smoother": {
        "method": (*_SAMPLING, "backward-rejection", *_PAIRWISE),
        **dict.fromkeys(_USUAL, _ANY),
    },
    "an exact method": {"method": ("exact", "map"), "filter": _ANY, "moves": _ANY},
    "the Gaussian smoother": {"method": ("gaussian",), "filter": _ANY, "moves": _ANY},
    "a conditionally linear model": {"method": _SAMPLING},
    "a switching model": {"method": _SAMPLING} | _THINNED,
    "a vectorized model": {
        "method": _SAMPLING,
        "filter": (*_USUAL["filter"], "guided"),
        "moves": _ANY,
    },
    "a multirate model": {"method": _SAMPLING},
    "the tvar model": {"method": ("backward", "genealogy", "map", "map-reverse")} | _SYSTEMATIC,
    "a variable-rate model": {"method": ("backward", "genealogy"), "moves": _ANY},
    "a variable-rate model with neighbours": {
        "method": ("genealogy",),
        "moves": _ANY,
        "paths": (0,),
    },
}


def restrict(options: Options, engine: str) -> Options:
    """The options as this engine will use them, or a ValueError that names the one it cannot."""
    honoured: dict[str, Any] = _USUAL | HONOURED[engine]
    if options.method == "auto":
        options = replace(options, method=honoured["method"][0])
    for name, choices in honoured.items():
        if choices is not _ANY and (value := getattr(options, name)) not in choices:
            wanted = " or ".join(map(repr, choices))
            raise ValueError(f"{name} is {value!r}; {engine} takes {wanted}")
    return options


def require_density(
    model: Any, outline: Outline, options: Options, role: str = "transition"
) -> None:
    """Only the genealogy can go back through a transition with no noise. Lag 0 never goes back."""
    goes_back = options.capacity > 2 or options.method.startswith("map")
    if goes_back and options.method != "genealogy" and not outline.has_transition_density:
        cause, cure = "has a component with no noise", "give each component some noise"
        if outline.is_simulated:
            cause, cure = "takes rng", "leave the method to its default"
        raise mistake(
            getattr(model, role),
            f"{cause}, so method {options.method!r} has no density to work with; {cure}, or use "
            'method="genealogy"',
        )
