"""A column of numbers, with the decimal mark, digit groups and unit that its file uses."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from streamsmc.formats.values import MISSING_WORDS, brief

_MISSING = MISSING_WORDS | {"-", "--", "---", "?", ".", "nat", "<na>", "\\n", "\N{EM DASH}"}
_STATES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_SPELLED_WITH = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        + _EXPONENT
    )
    for mark, group in (".,", ",.")
}
_WITH_UNIT = re.compile(
    r"([$€£¥]?) ?([+-]?\d(?:[\d.,' ]*\d)?) ?((?:[^\W\d]|[°%/$€£¥]){0,5}(?:(?<=m)[23])?)"
)


class AmbiguityError(ValueError):
    """The file can be read in two ways. The text names the flag that settles it."""


def tidy(cell: str) -> str:
    """A cell without padding, and with plain digits, spaces and minus signs."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    return cell.strip(" \t\n\0\x1a\N{BYTE ORDER MARK}\N{ZERO WIDTH SPACE}")


def is_missing(cell: str) -> bool:
    return tidy(cell).lower() in _MISSING


def is_number(cell: str) -> bool:
    return bool(_readings(_split_unit(tidy(cell))[0]))


def find_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, by the first hundred cells that can be read in only one way."""
    votes: Counter[str] = Counter()
    for cell in cells:
        if "," in cell or "." in cell:
            found = _readings(_split_unit(tidy(cell))[0])
            votes.update(found.keys() if len(found) == 1 else ())
            if votes.total() == 100:
                break
    return votes.most_common(1)[0][0] if votes else None


def ungrouped(cell: str, mark: str) -> str:
    """A number's digits without their groups, and with a point for `mark`. Other text stays.

    >>> ungrouped("93.000,50", ","), ungrouped("093000", "."), ungrouped("4.3.2026", ",")
    ('93000.50', '093000', '4.3.2026')
    """
    if not _SPELLED_WITH[mark].fullmatch(text := tidy(cell)):
        return text
    return re.sub(rf"[^\d{mark}eE+-]", "", text).replace(",", ".")


def is_unclear(cell: str) -> bool:
    """Whether a cell such as 1,234 depends on the decimal mark."""
    return len(set(_readings(_split_unit(tidy(cell))[0]).values())) > 1


class Numerals:
    """Reads a column like `sample`. With no `mark`, 1.234 is a fraction and 1,234 an error."""

    def __init__(self, sample: Sequence[str], mark: str | None = None) -> None:
        self._mark = mark
        units = Counter(_split_unit(tidy(cell))[1] for cell in sample if is_number(cell))
        self._unit = units.most_common(1)[0][0] if units else ""

    def read(self, cells: Sequence[str]) -> tuple[np.ndarray, list[int]]:
        """The numbers, NaN where missing, and the places of the cells that are no numbers."""
        joined = "\n".join(cells)
        # Python would read 1_2 as 12.
        if "_" not in joined and not (self._mark == "," and "." in joined):
            plain = [cell.replace(",", ".") for cell in cells] if self._mark == "," else cells
            try:
                numbers = np.array([float(cell or "nan") for cell in plain])
                if not np.isinf(numbers).any():
                    return numbers, []
            except ValueError:
                pass
        known = {cell: self._read_one(cell) for cell in dict.fromkeys(cells)}
        found = [known[cell] for cell in cells]
        return np.array(found, float), [at for at, number in enumerate(found) if number is None]

    def _read_one(self, cell: str) -> float | None:
        text = tidy(cell)
        if text.lower() in _MISSING:
            return math.nan
        digits, unit = _split_unit(text)
        found = _readings(digits) if unit in ("", self._unit) else {}
        if self._mark is None and "," in digits and is_unclear(digits):
            raise unclear(cell)
        number = found.get(self._mark or ".", next(iter(found.values()), math.inf))
        return number if math.isfinite(number) else None


def unclear(cell: str) -> AmbiguityError:
    return AmbiguityError(
        f"{brief(cell)} may be a fraction or thousands; give --decimal point or --decimal comma"
    )


def _split_unit(text: str) -> tuple[str, str]:
    match = _WITH_UNIT.fullmatch(text) if len(text) < 64 else None
    if match is None or _SPELLED_WITH["."].fullmatch(text) or _SPELLED_WITH[","].fullmatch(text):
        return text, ""
    return match[2], match[1] + match[3]


def _readings(text: str) -> dict[str, float]:
    """The number that `text` is under each decimal mark that fits it."""
    if text.lower() in _STATES:
        return dict.fromkeys(".,", _STATES[text.lower()])
    if negative := re.fullmatch(r"\((\d[^()]*)\)|(\d[\d.,]*)-", text):  # As in accounts.
        text = f"-{negative[1] or negative[2]}"
    return {
        mark: float(ungrouped(text, mark))
        for mark, pattern in _SPELLED_WITH.items()
        if pattern.fullmatch(text)
    }


def settle_mark(
    sample: Sequence[str], doubts: list[str], elsewhere: str | None, separator: str
) -> str:
    """The decimal mark of a column in which every mark comes before exactly three digits."""
    used = "," if "," in doubts[0] else "."
    # Beside whole numbers such as 987, a number such as 1.234 may well be in the thousands.
    hundreds = any(re.fullmatch(r"-?\d{3}", tidy(cell)) for cell in sample)
    if used == "." and elsewhere != "," and not (hundreds and separator == ";"):
        return "."
    if used == "," and not hundreds and (elsewhere == "," or (separator == ";" and not elsewhere)):
        return ","
    if elsewhere not in (None, used) and hundreds:
        return elsewhere or used
    raise unclear(doubts[0])
