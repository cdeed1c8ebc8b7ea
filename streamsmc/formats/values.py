"""Numbers and missing values, as devices and spreadsheets spell them."""

import math
import re
import reprlib

MISSING_WORDS = frozenset(
    ["", "null", "nan", "-nan", "none", "unavailable", "unknown", "undefined", "na", "n/a", "#n/a"]
)

# A comma before exactly three digits, as in 1,234, may as well group thousands.
_DECIMAL_COMMA = re.compile(r"[+-]?(0,\d+|\d{4,},\d+|\d+,(\d{1,2}|\d{4,}))")

_brief = reprlib.Repr()
_brief.maxstring = _brief.maxother = 60
_brief.maxlevel = 2


def brief(value: object) -> str:
    """A one-line form of untrusted input, short enough for an error message."""
    return _brief.repr(value)


def to_number(value: object) -> float:
    """One reading as a float: NaN if it is missing or infinite, ValueError if it is no number."""
    if isinstance(value, str):
        value = _from_text(value)
    elif value is None:
        return math.nan
    elif not isinstance(value, int | float):
        raise ValueError(f"{brief(value)} is not a number")
    try:
        return float(value) if math.isfinite(value) else math.nan
    except OverflowError:
        return math.nan


def all_finite(values: list) -> bool:
    """Whether `to_number` would leave them all as they are. It is far quicker than asking each."""
    try:
        return math.isfinite(math.fsum(values))
    except (TypeError, ValueError, OverflowError):
        return False


def _from_text(text: str) -> float:
    plain = text.strip().replace("\N{MINUS SIGN}", "-")
    if plain.lower() in MISSING_WORDS:
        return math.nan
    if "," in plain and _DECIMAL_COMMA.fullmatch(plain):
        plain = plain.replace(",", ".")
    try:
        if "_" not in plain:  # Python would read 1_2 as 12.
            return float(plain)
    except ValueError:
        pass
    raise ValueError(f"{brief(text)} is not a number")
