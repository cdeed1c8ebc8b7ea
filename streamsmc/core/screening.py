"""Readings that are known to be none: a device's fault codes, and values that cannot occur."""

import math
import numbers
from typing import Any

import numpy as np


class Screen:
    """`missing` is a code or several. `valid` is (lowest, highest), and either may be None.

    >>> readings = np.array([21.5, -127.0, 85.0, 900.0])
    >>> Screen(missing=85, valid=(-40, 125)).blank(readings)
    >>> readings.tolist()
    [21.5, nan, nan, nan]
    """

    def __init__(self, missing: Any = (), valid: Any = None) -> None:
        codes = list(missing) if np.iterable(missing) else [] if missing is None else [missing]
        if not all(map(_is_number, codes)):
            raise ValueError(f"missing is {missing!r}; it must be a number, or a list of them")
        exact = np.array(codes, float)
        # A code such as -999.9 is another number once it has passed through single precision.
        with np.errstate(over="ignore"):
            self._codes = np.union1d(exact, exact[exact % 1 != 0].astype(np.float32))
        self._lowest, self._highest = _ends(valid)
        self._is_idle = not codes and valid is None

    def blank(self, readings: np.ndarray) -> None:
        """Make NaN, in place, each number that is a code or is out of range."""
        if not self._is_idle:
            outside = (readings < self._lowest) | (readings > self._highest)
            readings[outside | (readings[..., None] == self._codes).any(axis=-1)] = np.nan


def _ends(valid: Any) -> tuple[float, float]:
    ends = [None, None] if valid is None else list(valid) if np.iterable(valid) else []
    if len(ends) == 2 and all(end is None or _is_number(end) for end in ends):
        lowest = -math.inf if ends[0] is None else float(ends[0])
        highest = math.inf if ends[1] is None else float(ends[1])
        if lowest <= highest:
            return lowest, highest
    raise ValueError(f"valid is {valid!r}; it must be (lowest, highest), where either may be None")


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
