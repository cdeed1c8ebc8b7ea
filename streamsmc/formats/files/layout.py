"""Works out, from a table's first lines, its separator, its header and where its data begins."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise

from streamsmc.formats.files.cells import COMMENT, is_datum, split_rows
from streamsmc.formats.files.columns import LABEL_WORDS, TIME_WORDS
from streamsmc.formats.files.dates import is_clock, is_date
from streamsmc.formats.files.numerals import is_missing, is_number, tidy
from streamsmc.formats.files.table import Row, plain_name, words_in

_NO_SEPARATOR = "\x1f"
_UNIT = re.compile(r"[(\[].*[)\]]|.{0,3}|.*[°%/].*|units?|deg\w*")


def find_separator(head: list[str]) -> str:
    bodies = {
        s: find_body(head, s) for s in "\t;|, " if s == " " or any(s in line for line in head)
    }
    bodies[_NO_SEPARATOR] = find_body(head, _NO_SEPARATOR)
    most = max(map(len, bodies.values()))
    fitting = [
        separator
        for separator, body in bodies.items()
        if 2 * len(body) > most and (len(body[0][1]) > 1 or separator == _NO_SEPARATOR)
    ]

    def is_clean(separator: str) -> bool:
        cells = [cell for _, row in bodies[separator] for cell in row]
        return all(is_datum(cell) or not re.search(r"\d", cell) for cell in cells)

    if not fitting:
        return ","
    if (
        fitting[0] == " " and _NO_SEPARATOR in fitting and is_number(bodies[_NO_SEPARATOR][0][1][0])
    ):  # As in 21.5 °C.
        return _NO_SEPARATOR
    # In `1 12,5` the comma is a decimal mark, and in `1 2<tab>3` the tab is only more space.
    split_cells = any(re.fullmatch(r"[\d.:/-]+ +[\d.-]+", c) for c in bodies[fitting[0]][0][1])
    if split_cells and " " in fitting and not is_clean(fitting[0]) and is_clean(" "):
        return " "
    return fitting[0]


def find_body(head: list[str], separator: str) -> list[Row]:
    """The rows that have the usual width, and numbers or dates in the usual places."""
    rows = [
        (number, cells)
        for number, line in enumerate(head, 1)
        if not COMMENT.match(line)
        for _, cells in split_rows([line], separator, number - 1)
        if any(map(is_datum, cells))
    ]
    if not rows:
        return []
    # Later rows weigh more, since a short table may have a longer preamble.
    widths: Counter[int] = Counter()
    for place, (_, cells) in enumerate(rows):
        widths[len(cells)] += len(rows) + 2 * place
    width = widths.most_common(1)[0][0]
    rows = [row for row in rows if len(row[1]) == width]
    late = [cells for _, cells in rows[len(rows) // 3 :]]
    places = [at for at in range(width) if 2 * sum(is_datum(r[at]) for r in late) > len(late)]
    return [r for r in rows if all(is_datum(r[1][at]) or is_missing(r[1][at]) for at in places)]


def find_header(
    above: list[str], separator: str, sample: list[list[str]], wanted: Sequence[str]
) -> tuple[int, list[str]]:
    """The line that best names the columns, among titles, notes and units; or (0, [])."""
    width = len(sample[0])
    filled = max(at + 1 for row in sample for at, cell in enumerate(row) if tidy(cell))
    best: tuple[tuple[int, ...], int, list[str]] = ((), 0, [])
    for number, line in enumerate(above, 1):
        bare = re.sub(r"^(#|//|%) *(?=[^,;\t ])", "", line) if COMMENT.match(line) else line
        ways = [next(split_rows([bare], separator))[1]]
        if separator in " \t":
            ways.append(re.split(r"\s+(?![(\[])", bare.strip()))  # A unit stays with its name.
            ways += [re.split(r"\t| {2,}", bare.strip()), next(split_rows([bare], " "))[1]]
        for cells in ways:
            names = [tidy(cell) if cell.isascii() else cell.strip() for cell in cells]
            while len(names) > width and not names[-1]:
                names.pop()
            given = [name for name in names if name]
            fits = filled <= len(names) <= width
            near = len(names) == width - 1 or (len(names) > width and separator not in " \t")
            if not (fits or near) or not given or _is_no_name(given[0]) or "```" in line:
                continue
            score = (
                len(set(map(plain_name, wanted)) & set(map(plain_name, given))),
                not any(is_datum(n) or re.search(r" \d+\.\d+$", n) for n in given),
                min(len(set(given)), filled) >= filled - 1,
                any(
                    TIME_WORDS.intersection(words_in(n)) for n in given if n[0] not in "([" and fits
                ),
                3 * sum(bool(_UNIT.fullmatch(name)) for name in given) <= 2 * len(given)
                or len(given) == 1,
                not COMMENT.match(line),
                fits,
                number,
            )
            best = max(best, (score, number, names + [""] * (width - len(names)) * fits))
    return best[1:]


def first_row(above: list[str], separator: str, header_line: int, width: int) -> int:
    """A damaged row above the first sound one is still a row, to be read or reported as such."""
    for number, line in enumerate(above[header_line:], header_line + 1):
        _, cells = next(split_rows([line], separator))
        if not cells or COMMENT.match(line) or not line.strip("- \n"):  # A rule, or no unit.
            continue
        if header_line and any(map(is_datum, cells)):
            return number
        is_value = is_datum(cells[0]) or (width == 1 and _is_no_name(cells[0]))
        if len(cells) == width and is_value:
            return number
    return len(above) + 1


def is_table(
    head: list[str], separator: str, body: list[Row], start: int, names: list[str]
) -> bool:
    """Whether the rows in `body` are what the file is, and not lines of a text that look alike."""
    content = [(n, line) for n, line in enumerate(head, 1) if line.strip(separator + ' \n"')]
    content = [(n, line) for n, line in content if not COMMENT.match(line)]
    above = sum(number < start for number, _ in content)
    regular = {number for number, _ in body}
    odd = (next(split_rows([s], separator))[1] for n, s in content[above:] if n not in regular)
    strays = sum(2 * _share_of_data(cells) < 1 for cells in odd)
    plain = sum(_share_of_data(cells) for _, cells in body) / len(body)
    has_time = any(is_date(cell) or is_clock(cell) for cell in body[0][1]) or any(
        TIME_WORDS.intersection(words_in(name)) for name in names if len(name) < 40
    )
    if has_time:  # A program's log has times too, but its lines differ in their words.
        return separator != " " or plain > 0.5 or strays <= len(body) / 4 + 3
    is_long_and_plain = plain > 0.9 and len(body) >= 5
    return is_long_and_plain or (
        above + strays <= len(body) / 4 + 3 and (separator != " " or plain > 0.5)
    )


def _share_of_data(cells: list[str]) -> float:
    return sum(is_datum(cell) or is_missing(cell) for cell in cells) / max(len(cells), 1)


def may_be_fractions(sample: list[list[str]]) -> bool:
    """Whether two columns of digits are rather one, with a decimal comma."""
    if not all(re.fullmatch(r"-?\d+,\d+", ",".join(row)) for row in sample):
        return False
    steps = [int(b[0]) - int(a[0]) for a, b in pairwise(sample)]
    return max(sum(s > 0 for s in steps), sum(s < 0 for s in steps)) < 0.7 * len(steps)


def name_short_header(names: list[str], sample: list[list[str]], line: int) -> list[str]:
    """R leaves the column of row names out of its header. Other short headers are faults."""
    filled = [any(cells) for cells in zip(*sample, strict=True)]
    if sum(filled) == len(names):  # Two tabs, to line a column up.
        each = iter(names)
        return [next(each) if is_filled else "" for is_filled in filled]
    labels = [row[0] for row in sample]
    counted = all(label.strip().isdecimal() and len(label) < 8 for label in labels)
    next_is_date = is_date(sample[0][1]) or is_clock(sample[0][1])
    is_key = (TIME_WORDS | LABEL_WORDS).intersection(words_in(names[0])) and not next_is_date
    if is_key and is_datum(labels[0]) and not (counted and _rises(row[1] for row in sample)):
        raise ValueError(
            f"line {line} names {len(names)} columns but the rows have {len(names) + 1} cells; "
            "name them all, or quote numbers that have a decimal comma"
        )
    return ["", *names]


def _is_no_name(cell: str) -> bool:
    return (
        is_datum(cell) or is_missing(cell) or bool(re.fullmatch(r"(?i)-?inf.*y|-?inf|#.*!", cell))
    )


def _rises(cells: Iterable[str]) -> bool:
    """Whether numbers mostly run one way, as times do."""
    numbers = [float(cell) for cell in cells if re.fullmatch(r"-?\d+\.?\d*", cell)]
    ups = [after > before for before, after in pairwise(numbers) if after != before]
    return not 0.1 * len(ups) < sum(ups) < 0.9 * len(ups)
