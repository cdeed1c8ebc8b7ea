"""Models by the names that configs and commands use."""

import dataclasses
import difflib
import importlib
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

DEFAULT = "sensor"
BUILT_IN = {
    "beat": "streamsmc.models.beat:Beat",
    "curve": "streamsmc.models.curve:Curve",
    "growth": "streamsmc.models.growth:Growth",
    "hmm": "streamsmc.models.hmm:HiddenMarkov",
    "level": "streamsmc.models.level:Level",
    "linear": "streamsmc.models.linear:Linear",
    "manoeuvre": "streamsmc.models.manoeuvre:Manoeuvre",
    "sensor": "streamsmc.models.sensor:Sensor",
    "track": "streamsmc.models.track:Track",
    "tvar": "streamsmc.models.tvar:TVAR",
    "volatility": "streamsmc.models.volatility:Volatility",
}


def load(name: str, params: Mapping[str, Any] | None = None) -> Any:
    """A built-in model, or "package.module:Class" from the path or the current directory."""
    cls, params = _find(name), params or {}
    fields = {field.name: field for field in dataclasses.fields(cls)}
    for key in params:
        if key not in fields:
            raise ValueError(f"{name} has no parameter {key!r}; {_suggest(key, fields)}")
    try:
        return cls(**params)
    except TypeError as error:
        raise ValueError(f"{name} cannot be built: {error}") from None


def _find(name: str) -> Any:
    module, colon, attribute = BUILT_IN.get(name, name).partition(":")
    if not colon:
        raise ValueError(f"there is no model {name!r}; {_suggest(name, BUILT_IN)}, or module:Class")
    if name not in BUILT_IN and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        cls = getattr(importlib.import_module(module), attribute)
    except Exception as error:
        raise ValueError(f"cannot load the model {name}: {type(error).__name__}: {error}") from None
    if not (isinstance(cls, type) and dataclasses.is_dataclass(cls)):
        raise ValueError(f"{name} is not a model; put @smc.model above the class")
    return cls


def _suggest(wrong: str, choices: Iterable[str]) -> str:
    if near := difflib.get_close_matches(wrong.lower(), list(choices), 1):
        return f"try {near[0]!r}"
    return f"use one of {', '.join(choices)}" if choices else "it takes none"
