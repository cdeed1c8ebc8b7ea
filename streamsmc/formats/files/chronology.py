"""Puts a file's rows in the order in which they were measured.

A row is (stamp, time, line, place, source, ...). The place counts the table's rows from 0, and the
source numbers the sensors of a table that has several. The stamp is what the file says. The time is
what the model sees: the same, unless the clock stepped and the stretches had to be joined.
"""

from collections.abc import Iterator

import numpy as np

from streamsmc.formats.files.spool import CHUNK, Spool, sort_rows
from streamsmc.formats.files.table import Report

STAMP, TIME, LINE, PLACE, SOURCE, DATA = range(6)

_YEAR = 365 * 86400.0
_NEARBY = 8  # Rows on either side that tell a misplaced row from a step of the clock.


def put_in_order(spool: Spool, dated: bool, sort: bool, report: Report) -> Spool:
    """`dated` says that stamps are Unix seconds, and `sort` that the clock never stepped back."""
    ups = downs = repeats = 0
    stamps, intervals = [], []
    stride, largest = len(spool) // CHUNK + 1, 0.0
    for rows, inner in spool.windows(1):
        steps = np.diff(rows[: inner.stop, STAMP])
        ups, downs = ups + int(np.sum(steps > 0)), downs + int(np.sum(steps < 0))
        repeats += int(np.sum(steps == 0))
        largest = max(largest, np.abs(steps).max(initial=0))
        stamps.append(rows[inner, STAMP][::stride].copy())
        intervals.append(np.abs(steps[steps != 0][::stride]))
    interval = float(np.median(np.concatenate(intervals))) if ups + downs else 1.0
    if repeats:
        report.say(
            f"{repeats:,} of the rows repeat the time before, and all are used; "
            "if they are from several sensors, name their column with --by"
        )
    if downs > ups:
        spool.reverse()
    disordered = min(ups, downs)
    shuffled = disordered > (0 if sort else 3 + len(spool) / 10)
    if shuffled:
        report.say("the rows are out of order, so they are sorted by time")
    elif downs > ups:
        report.say("the newest row is first, so the rows are turned round")

    leaps = dated and largest > 5 * _YEAR
    if leaps:
        spool = spool.replaced_by(_without_wild(spool, np.concatenate(stamps), report))
    if shuffled:
        spool = spool.replaced_by(sort_rows((np.zeros(len(r)), r) for r, _ in spool.windows(0)))
    elif disordered and _count_misplaced(spool, interval, report):
        spool = spool.replaced_by(sort_rows(_stretches(spool, interval)))
    if disordered or leaps:
        spool = spool.replaced_by(_joined(spool.windows(1), interval, dated, report))
    return spool


def keep_in_order(
    chunks: Iterator[np.ndarray], interval: float, dated: bool, report: Report
) -> Iterator[np.ndarray]:
    """For rows that cannot wait for later ones: every fall in time is a step of the clock."""

    def windows() -> Iterator[tuple[np.ndarray, slice]]:
        before = None
        for chunk in filter(len, chunks):
            yield np.vstack([chunk[0] if before is None else before, chunk]), slice(1, None)
            before = chunk[-1]

    return _joined(windows(), interval, dated, report)


def _without_wild(spool: Spool, sample: np.ndarray, report: Report) -> Iterator[np.ndarray]:
    """Leaves out a row or two that lie years from the rest. Three in a row are a clock."""
    low, high = np.quantile(sample, 0.1, method="higher"), np.quantile(sample, 0.9, method="lower")
    reach = max(3 * (high - low), 5 * _YEAR) if len(sample) > 4 else np.inf
    for rows, inner in spool.windows(2):
        far = (rows[:, STAMP] < low - reach) | (rows[:, STAMP] > high + reach)
        threes = np.convolve(far, [1, 1, 1])[1:-1] == 3
        wild = (far & (np.convolve(threes, [1, 1, 1])[1:-1] == 0))[inner]
        for line in rows[inner][wild, LINE]:
            report.leave_out("its time is years from all others", line)
        yield rows[inner][~wild]


def _descents(rows: np.ndarray, inner: slice, interval: float) -> Iterator[tuple[int, bool]]:
    """Each row that is older than the one before, and whether that is a step of the clock.

    Misplaced rows have a leap forward beside them that makes up for the fall. A clock has none.
    """
    steps = np.diff(rows[:, STAMP], prepend=rows[0, STAMP])
    for at in np.flatnonzero(steps[inner] < 0) + inner.start:
        near = steps[max(at - _NEARBY, 0) : at + _NEARBY + 1]
        is_lone_end = at in (1, len(rows) - 1)
        yield at, near.max() < interval / 4 - steps[at] and not is_lone_end


def _count_misplaced(spool: Spool, interval: float, report: Report) -> int:
    count = 0
    for rows, inner in spool.windows(_NEARBY + 1):
        for at, is_step in _descents(rows, inner, interval):
            if not is_step:
                report.count("out of order, and put in place", rows[at, LINE])
                count += 1
    return count


def _stretches(spool: Spool, interval: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows, each with the number of clock steps above it."""
    above = 0
    for rows, inner in spool.windows(_NEARBY + 1):
        steps = np.zeros(len(rows), int)
        steps[[at for at, is_step in _descents(rows, inner, interval) if is_step]] = 1
        numbers = above + np.cumsum(steps[inner])
        above = numbers[-1]
        yield numbers, rows[inner]


def _joined(
    windows: Iterator[tuple[np.ndarray, slice]], interval: float, dated: bool, report: Report
) -> Iterator[np.ndarray]:
    """Makes each step of the clock last one usual interval."""
    offset = 0.0
    for rows, inner in windows:
        stamps = rows[:, STAMP]
        steps = np.diff(stamps, prepend=stamps[0])[inner]
        chunk = rows[inner].copy()
        before = chunk[:, STAMP] - steps
        was_unset = dated & (steps > 20 * _YEAR) & (np.abs(before) < _YEAR) & (interval < 86400)
        stepped = (steps < 0) | was_unset
        for line in chunk[stepped, LINE]:
            report.count("the clock steps here; if not, see --sort, --timezone or --by", line)
        offsets = offset + np.cumsum(np.where(stepped, interval - steps, 0))
        chunk[:, TIME] += offsets
        offset = offsets[-1]
        yield chunk
