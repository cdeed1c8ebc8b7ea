"""What every file reader yields: named columns of text, and a report of what it passed over."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

_LINES_SHOWN = 5
_MOST_REMARKS = 30

Row = tuple[int, list[str]]  # The line on which it stands, and a cell for each column.
Frame = dict[str, np.ndarray | list[Any]]  # Consecutive rows of the output, by column.


class Report:
    """What was guessed, mended or left out, in a space that does not grow with the file."""

    def __init__(self) -> None:
        self.left_out = 0
        self._remarks: list[str] = []
        self._told: set[str] = set()
        self._counts: Counter[str] = Counter()
        self._lines: defaultdict[str, list[int]] = defaultdict(list)

    def say(self, remark: str) -> None:
        if remark not in self._remarks and len(self._remarks) < _MOST_REMARKS:
            self._remarks.append(remark)

    def count(self, what: str, line: int) -> None:
        self._counts[what] += 1
        if self._counts[what] <= _LINES_SHOWN:
            self._lines[what].append(int(line))

    def leave_out(self, why: str, line: int) -> None:
        self.left_out += 1
        self.count(f"left out, {why}", line)

    def findings(self) -> list[str]:
        """The counted events alone, commonest first."""
        return [self._finding(what) for what, _ in self._counts.most_common()]

    def news(self) -> list[str]:
        """For rows that keep coming: the remarks and kinds of event since the last call."""
        found = [remark for remark in self._remarks if remark not in self._told]
        found += [self._finding(what) for what in self._counts if what not in self._told]
        self._told.update(self._remarks, self._counts)
        return found

    def __iter__(self) -> Iterator[str]:
        return iter([*self._remarks, *self.findings()])

    def _finding(self, what: str) -> str:
        count = self._counts[what]
        lines = ", ".join(map(str, self._lines[what])) + ", ..." * (count > _LINES_SHOWN)
        plural = "s" * (count > 1)
        return f"{count:,} row{plural} (line{plural} {lines}): {what}"


class Table(NamedTuple):
    """`rows` starts afresh at each call. A column that the file does not name has the name ""."""

    names: list[str]
    rows: Callable[[Report], Iterator[Row]]
    separator: str = ""
    decimal: str | None = None  # The mark, where the format fixes it.


def plain_name(name: str) -> str:
    """A column name without its letter case, stray spaces or choice of Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def words_in(name: str) -> list[str]:
    """The words of a column name.

    >>> words_in("sampleTime_UTC (s)")
    ['sample', 'time', 'utc', 's']
    """
    return re.findall(r"[^\W_]+", plain_name(re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|ID)", " ", name)))
