"""MQTT topic filters, and the templates that name a stream's output."""

import fnmatch
import glob
import re
from collections.abc import Iterable, Mapping
from itertools import zip_longest

MAX_BYTES = 2048
MAX_LEVELS = 100  # Mosquitto hangs up on a client that goes past 200.
MARKS = "streamsmc/reshard"  # Where sessions are handed over; see cluster/handover.py.

_PLACEHOLDER = re.compile(r"\{([^{}]*)\}")


class Filter:
    """A subscription such as `home/+/climate`."""

    def __init__(self, text: str) -> None:
        levels = text.split("/")
        if levels[0] in ("$share", "$queue"):
            raise ValueError("a shared subscription would split a stream between daemons")
        if not text or not text.isprintable():
            raise ValueError(f"{text!r} is not a topic filter")
        if "#" in levels[:-1] or any(len(v) > 1 and ("+" in v or "#" in v) for v in levels):
            raise ValueError(f"in {text!r}, + must fill a whole level, and # the whole last level")
        self.wildcards = levels.count("+") + levels.count("#")
        pattern = re.escape(text).replace(r"\+", "([^/]*)")
        pattern = pattern.replace(r"/\#", "(?:/(.*))?").replace(r"\#", "(.*)")
        # A leading wildcard does not match the broker's own topics, such as $SYS.
        self._pattern = re.compile(r"(?!\$)" * (text[0] in "+#") + pattern, re.DOTALL)

    def match(self, topic: str) -> tuple[str, ...] | None:
        """What each wildcard stands for, or None if the topic does not match."""
        found = self._pattern.fullmatch(topic)
        return found.groups("") if found else None


def covers(wide: str, narrow: str) -> bool:
    """Whether a filter matches a topic, or every topic that another filter does.

    >>> covers("home/#", "home/+/air"), covers("home/+", "home/#")
    (True, False)
    """
    if narrow[0] == "$" and wide[0] in "+#":
        return False
    for one, other in zip_longest(wide.split("/"), narrow.split("/")):
        if one == "#":
            return True
        if other in (None, "#") or one not in ("+", other):
            return False
    return True


def overlap(first: str, second: str) -> bool:
    """Whether some topic matches both filters."""
    return _merge(first, second) is not None


def fewest(filters: Iterable[str]) -> list[str]:
    """These filters, less those that another covers.

    >>> fewest(["home/+/air", "home/attic/+", "shed/air", "shed/#"])
    ['home/+/air', 'home/attic/+', 'shed/#']
    """
    kept: list[str] = []
    for text in filters:
        if not any(covers(other, text) for other in kept):
            kept = [*(other for other in kept if not covers(text, other)), text]
    return kept


def disjoint(filters: Iterable[str]) -> list[str]:
    """Filters that cover these and never overlap, and so may match more.

    >>> disjoint(["home/+/air", "home/attic/+", "shed"])
    ['home/+/+', 'shed']
    """
    kept: list[str] = []
    for text in filters:
        while other := next((other for other in kept if _merge(text, other)), None):
            kept.remove(other)
            text = _merge(text, other) or text
        kept.append(text)
    return kept


def _merge(first: str, second: str) -> str | None:
    """The narrowest filter that covers both, or None if no topic matches both."""
    if first.startswith("$") != second.startswith("$"):
        return None
    levels: list[str] = []
    for one, other in zip_longest(first.split("/"), second.split("/")):
        if "#" in (one, other):
            return "/".join([*levels, "#"])
        if None in (one, other) or (one != other and "+" not in (one, other)):
            return None
        levels.append(one if one == other else "+")
    return "/".join(levels)


class Template:
    """A topic with placeholders, such as `smooth/{1}`. `names` are those it may use."""

    def __init__(self, text: str, names: Iterable[str]) -> None:
        self.text = text
        allowed = [f"{{{name}}}" for name in names]
        for found in _PLACEHOLDER.finditer(text):
            if found[0] not in allowed:
                raise ValueError(f"{found[0]} stands for nothing here; use {', '.join(allowed)}")
        check(_PLACEHOLDER.sub("x", text))
        self._glob = "*".join(map(glob.escape, _PLACEHOLDER.split(text)[::2]))

    def can_give(self, topic: str) -> bool:
        return fnmatch.fnmatchcase(topic, self._glob)

    def fill(self, values: Mapping[str, str]) -> str:
        return check(_PLACEHOLDER.sub(lambda found: values[found[1]], self.text))


def check(topic: str) -> str:
    """The topic, if a broker will take a message on it. One that will not hangs up on us."""
    if len(topic.encode()) > MAX_BYTES or topic.count("/") >= MAX_LEVELS:
        raise ValueError(f"a topic may have {MAX_BYTES} bytes and {MAX_LEVELS} levels at most")
    if not topic or re.search(r"[+#\x00-\x1f\x7f-\x9f\ufdd0-\ufdef\ufffe\uffff]", topic):
        raise ValueError(f"{topic!r} must be a topic, without wildcards or control characters")
    return topic
