"""Chooses the columns that hold the time, the reading and the model's inputs."""

import difflib
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamsmc.formats.files.dates import COMPACT, is_clock, is_date
from streamsmc.formats.files.numerals import Numerals, find_mark, is_missing, is_number
from streamsmc.formats.files.table import Report, plain_name, words_in

TIME_WORDS = frozenset(
    ["time", "timestamp", "datetime", "date", "t", "ts", "tst", "epoch", "unix", "unixtime", "utc"]
) | {"year", "seconds", "secs", "millis", "elapsed", "zeit", "datum", "jahr", "fecha", "temps"}
LABEL_WORDS = frozenset(["id", "index", "idx", "no", "nr", "row", "unnamed", "label", "flag"])
VALUE_NAMES = (["value"], ["state"])
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_ALIASES = {
    "latitude": ("latitude", "lat", "latitudee7", "gpslatitude"),
    "longitude": ("longitude", "lon", "lng", "long", "longitudee7", "gpslongitude"),
    "elevation": ("elevation", "ele", "altitude", "alt", "height"),
    "accuracy": ("accuracy", "acc", "gps accuracy", "horizontal accuracy"),
}


@dataclass(eq=False)
class Column:
    """One column, known by its first cells."""

    place: int
    name: str
    sample: Sequence[str]

    @property
    def label(self) -> str:
        return self.name or f"column {self.place + 1}"

    @cached_property
    def words(self) -> list[str]:
        return words_in(self.name)

    @cached_property
    def kind(self) -> str:
        """What most cells hold: "date", "clock", "number" or "text"; else "empty"."""
        cells = [cell for cell in self.sample if not is_missing(cell)]
        cells = cells[:: len(cells) // 50 + 1]
        tests: dict[str, Callable[[str], bool]] = {
            "number": is_number,
            "clock": is_clock,
            "date": is_date,
        }
        fitting = (kind for kind, test in tests.items() if 2 * sum(map(test, cells)) >= len(cells))
        return next(fitting, "text") if cells else "empty"

    @cached_property
    def numbers(self) -> np.ndarray:
        numbers, _ = Numerals(self.sample, find_mark(self.sample) or ".").read(self.sample)
        return numbers[~np.isnan(numbers)]

    @property
    def varies(self) -> bool:
        return len(set(self.numbers)) > 1

    @property
    def runs_one_way(self) -> bool:
        steps = np.diff(self.numbers)
        moves = np.count_nonzero(steps)
        return bool(max(np.sum(steps > 0), np.sum(steps < 0)) >= 0.85 * moves > 0)

    @property
    def counts(self) -> bool:
        """Whether it runs one way in whole or equal steps, as a counter or a clock does."""
        steps = np.diff(self.numbers)
        regular = self.runs_one_way and (
            np.all(steps % 1 == 0) or np.allclose(steps, steps[0], 0.05, 0)
        )
        return bool(regular and np.count_nonzero(steps) > len(steps) / 2)


def find(columns: Sequence[Column], name: str, flag: str) -> Column:
    """The column with this name, give or take case and spaces, or at this place counted from 1."""
    for same in (
        lambda column: column.name == name,
        lambda column: plain_name(column.name) == plain_name(name),
        lambda column: column.words == words_in(name) != [],
        lambda column: plain_name(re.sub(r"[(\[].*", "", column.name)) == plain_name(name),
        lambda column: str(column.place + 1) == name.strip(),
    ):
        found = list(filter(same, columns))
        if len(found) > 1:
            places = " or ".join(str(column.place + 1) for column in found)
            raise ValueError(f"{len(found)} columns are called {name!r}; give {flag} {places}")
        if found:
            return found[0]
    names = [column.name for column in columns if column.name]
    close = difflib.get_close_matches(name, names, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"choose from {_list(columns)}"
    if not names:
        hint = f"the file has no header, so give a number from 1 to {len(columns)}"
    raise ValueError(f"{flag} {name!r} is not a column; {hint}")


def find_all(columns: Sequence[Column], names: Sequence[str], flag: str) -> list[Column]:
    """Each of `names` is one column, or several with commas between."""
    whole = {plain_name(column.name) for column in columns}
    parts = [
        p for name in names for p in ([name] if plain_name(name) in whole else name.split(","))
    ]
    return [find(columns, part, flag) for part in parts]


def guess_time(columns: Sequence[Column], spare: int, report: Report) -> list[Column]:
    """The column, or the parts, of the time. A guess leaves `spare` columns for the reading."""
    dates, clocks, numeric = (
        [column for column in columns if column.kind == kind]
        for kind in ("date", "clock", "number")
    )
    named = [column for column in columns if TIME_WORDS.intersection(column.words)]
    dates = dates or [c for c in named if all(map(COMPACT.fullmatch, c.sample[:20]))]
    if dates:
        dates.sort(key=lambda c: (len(set(c.sample)) == 1, c not in named))
        if len(dates) > 1:
            report.say(f"the time is {dates[0].label}; --time-column picks from {_list(dates)}")
        has_clock = any(re.search(r":|\d{10}", cell) for cell in dates[0].sample)
        hours = [column for column in numeric if column.words == ["hour"]]
        return [dates[0], *([] if has_clock else (clocks or hours)[:1])]
    parts = []
    for word in _CALENDAR:
        if (part := next((c for c in numeric if c.words == [word]), None)) is None:
            break
        parts.append(part)
    if len(parts) > 1:
        return parts

    plainly = [c for c in named if set(c.words) <= TIME_WORDS | {"s", "ms", "us", "ns", "stamp"}]
    running = [column for column in numeric if column.runs_one_way]
    guesses = [column for column in running if column in named or _is_epoch(column)]
    guesses.sort(key=lambda column: (column not in plainly, not _is_epoch(column)))
    # T is as often a temperature, and a lone "time" may be a duration that is to be smoothed.
    unsorted = [c for c in plainly if c.words != ["t"] and c.kind != "empty"]
    first = [c for c in running if c.place == 0 and (c.counts or not any(k.name for k in columns))]
    first = [c for c in first if c.name or min(c.numbers) > 1 or not any(k.name for k in columns)]
    for column in (*clocks, *guesses, *unsorted, *first):
        certain = column in guesses and len(columns) > 1 and column.words != ["t"]
        if certain or len(numeric) - (column in numeric) >= spare:
            if column not in plainly and column not in clocks:
                report.say(f"the time is {column.label}; --time-column picks another, or none")
            return [column]
    report.say("no column holds a time, so rows are one unit apart; see --time-column")
    return []


def guess_position(columns: Sequence[Column]) -> list[Column]:
    """Latitude and longitude, if both are there."""
    found = [by_alias(columns, name) for name in ("latitude", "longitude")]
    return [column for column in found if column] if all(found) else []


def guess_readings(columns: Sequence[Column], size: int | None, report: Report) -> list[Column]:
    """`size` columns of readings. With no size, a position that moves, or else one column."""
    numeric = [column for column in columns if column.kind == "number"]
    called_value = [column for column in numeric if column.words in VALUE_NAMES]
    position = guess_position(numeric)
    moves = any(column.varies for column in position) or len(numeric) == 2
    if position and (size == 2 or (size is None and moves and not called_value)):
        return position
    size = size or 1
    if size == len(called_value) == 1:
        return called_value
    if len(numeric) < size:  # A sensor may have been silent through all of the first rows.
        numeric += [column for column in columns if column.kind == "empty" and column.name]
    if len(numeric) < size:
        raise ValueError(
            f"the model reads {size} column{'s' * (size > 1)} of numbers, and beside the time "
            f"there {'is' if len(numeric) == 1 else 'are'} {len(numeric)}; see --column"
        )

    def unlikely(column: Column) -> tuple[bool, ...]:
        return (
            _is_label_or_time(column),
            not column.name,
            column in position,
            column.counts,
            not column.varies,
        )

    chosen = sorted(sorted(numeric, key=unlikely)[:size], key=lambda column: column.place)
    doubtful = [c for c in columns if c.kind == "text" and re.match(r"\W*\d", c.sample[0])]
    if len(numeric) > size or doubtful:
        report.say(
            f"the reading is {_list(chosen)}; --column picks from {_list(numeric + doubtful)}"
        )
    return chosen


def require_degrees(readings: Sequence[Column]) -> None:
    """Refuse a position in another unit, every fix of which would be taken as missing."""
    is_position = list(readings) == guess_position(readings)
    for column, limit in zip(readings if is_position else (), (90, 360), strict=False):
        if len(column.numbers) and (usual := np.median(np.abs(column.numbers))) > limit:
            raise ValueError(
                f"{column.label} is about {usual:.8g}, which is not degrees; convert the position"
            )


def all_readings(columns: Sequence[Column]) -> list[Column]:
    """Each column of numbers that is no label or time, and each that may yet hold some."""
    found = [c for c in columns if c.kind == "number" or (c.kind == "empty" and c.name)]
    if not (found := [column for column in found if not _is_label_or_time(column)]):
        raise ValueError("beside the time there is no column of numbers")
    return found


def find_inputs(
    columns: Sequence[Column], names: Sequence[str], given: Mapping[str, str], report: Report
) -> dict[str, Column]:
    """The column for each of the model's inputs that has one: as given, or of the same name."""
    for name in given:
        if name not in names:
            raise ValueError(
                f"--input {name!r} is unknown; the model takes {', '.join(names) or 'none'}"
            )
    found = {}
    for name in names:
        if name in given:
            found[name] = find(columns, given[name], "--input")
        elif column := by_alias([c for c in columns if c.kind == "number"], name):
            report.say(f"the model's input {name} is read from {column.label}")
            found[name] = column
    return found


def by_alias(columns: Sequence[Column], name: str) -> Column | None:
    """The column that is called `name`, or something that usually means it."""
    aliases = [words_in(alias) for alias in _ALIASES.get(name, (name,))]
    units = {"m", "deg", "degree", "degrees", "dd", "decimal", "e7"}
    if name in ("latitude", "longitude"):
        units |= {"gps", "n", "s", "e", "w", "north", "south", "east", "west", "ddmm", "dms"}
    exact = [c for c in columns if [word for word in c.words if word not in units] in aliases]
    nested = [c for c in columns if c.words[-1:] in aliases and name in ("latitude", "longitude")]
    return next(iter([c for c in columns if c.words in aliases] + exact + nested), None)


def _is_label_or_time(column: Column) -> bool:
    is_label = bool(LABEL_WORDS.intersection(column.words)) or "#" in column.name
    return is_label or (column.runs_one_way and bool(TIME_WORDS.intersection(column.words)))


def _is_epoch(column: Column) -> bool:
    middle = np.median(column.numbers)
    return any(6e8 < middle / 10**power < 4e9 for power in (0, 3, 6, 9))


def _list(columns: Sequence[Column]) -> str:
    labels = [column.name or str(column.place + 1) for column in columns]
    shown = ", ".join(label if label.isprintable() else repr(label) for label in labels[:12])
    return shown + ", ..." * (len(labels) > 12)
