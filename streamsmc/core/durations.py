"""Lengths of time, as people write them."""

import re
import reprlib
from datetime import timedelta

_PART = re.compile(r"(\d+\.?\d*|\.\d+) *([a-z]+) *")
_LONGEST = 10**11  # seconds
_SECONDS_IN = {
    word: seconds
    for words, seconds in {
        "ms": 0.001,
        "s sec second seconds": 1,
        "m min minute minutes": 60,
        "h hour hours": 3600,
        "d day days": 86400,
        "w week weeks": 7 * 86400,
    }.items()
    for word in words.split()
}


def parse_duration(text: str) -> timedelta:
    """A length of time with its units.

    >>> parse_duration("1h30m") == parse_duration("90 min")
    True
    """
    rest, seconds = text.strip().lower(), 0.0
    while (part := _PART.match(rest)) and part[2] in _SECONDS_IN:
        rest, seconds = rest[part.end() :], seconds + float(part[1]) * _SECONDS_IN[part[2]]
        if not rest and seconds < _LONGEST:
            return timedelta(seconds=seconds)
    raise ValueError(
        f"{reprlib.repr(text)} is not a duration such as '500ms', '30s', '10m', '2h' or '1d'"
    )
