"""The settings that a stream's saved state depends on, and whether a config still fits them.

Each stream is stored with its recipe: the value of every such setting, and which were at their
default. So writing a default out changes nothing, and when a release changes a default, streams
that were stored under the old one keep it.
"""

import hashlib
import json
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from typing import Any

import numpy as np
import orjson


@dataclass(frozen=True)
class Recipe:
    values: dict[str, Any]  # As JSON gives them back.
    defaults: frozenset[str]

    @classmethod
    def of(cls, values: dict[str, Any], defaults: dict[str, Any]) -> "Recipe":
        """Whatever `values` leaves out is at its default."""
        values, defaults = (_through_json(table) for table in (defaults | values, defaults))
        return cls(values, frozenset(k for k in defaults if _same(values[k], defaults[k])))

    @classmethod
    def parse(cls, text: str) -> "Recipe":
        table = json.loads(text)
        return cls(table["values"], frozenset(table["defaults"]))

    @cached_property
    def text(self) -> str:
        return json.dumps(
            {"values": self.values, "defaults": sorted(self.defaults)}, sort_keys=True
        )

    @cached_property
    def fingerprint(self) -> str:
        return _digest(self.text.encode())

    def completed(self, newer: "Recipe") -> "Recipe":
        """With the settings that a release has added since, as its streams will now have them."""
        added = newer.values.keys() - self.values.keys()
        return Recipe(newer.values | self.values, self.defaults | (newer.defaults & added))

    def former_defaults(self, stored: "Recipe") -> dict[str, Any] | None:
        """The values by which `stored` differs. None if one of them is, or was, the user's choice.

        A setting that only one of the two has was added or dropped by a release, and is no bar.
        """
        shared = self.values.keys() & stored.values.keys()
        differing = {k for k in shared if not _same(self.values[k], stored.values[k])}
        if differing <= self.defaults & stored.defaults:
            return {name: stored.values[name] for name in sorted(differing)}
        return None


def format_1_fingerprint(identity: list[Any]) -> str:
    """All that format 1 of the state kept of a recipe: a digest of the settings as written."""
    return _digest(orjson.dumps(identity, default=str, option=orjson.OPT_SORT_KEYS))


def _digest(text: bytes) -> str:
    return hashlib.sha256(text).hexdigest()[:16]


def _same(first: Any, second: Any) -> bool:
    return first == second or repr(first) == repr(second)  # The second for NaN.


def _through_json(table: dict[str, Any]) -> dict[str, Any]:
    return json.loads(json.dumps(table, default=_plain, sort_keys=True))


def _plain(value: Any) -> Any:
    if isinstance(value, timedelta):
        return f"{value.total_seconds()}s"
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else type(value).__name__
