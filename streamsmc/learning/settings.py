"""What `Smoother`'s `learn` option may be."""

import numbers
from collections.abc import Mapping
from typing import Any

ONLINE_METHODS = ("gradient", "em", "liu-west")
_DEFAULTS: dict[str, Any] = {
    "method": "gradient",
    "memory": 2000,
    "fixed": (),
    "free": (),
    "bounds": {},
}


def online_settings(learn: Any) -> dict[str, Any] | None:
    """The option in full, as plain values that a snapshot can hold. None means no learning."""
    if learn is None or learn is False:
        return None
    given = {} if learn is True else learn if isinstance(learn, Mapping) else {"method": learn}
    for key in given.keys() - _DEFAULTS.keys():
        raise ValueError(f"learn has the key {key!r}; it takes {', '.join(_DEFAULTS)}")
    found = _DEFAULTS | dict(given)
    if found["method"] not in ONLINE_METHODS:
        choices = ", ".join(ONLINE_METHODS)
        raise ValueError(f"learn is {found['method']!r}; it must be true, or one of {choices}")
    if not (isinstance(found["memory"], numbers.Real) and float(found["memory"]) >= 100):
        raise ValueError(f"learn has memory {found['memory']!r}; it must be 100 readings or more")
    return found
