"""Many streams advanced by one call of one kernel, which does not hold the GIL.

A `Window` spends longer in Python than in its engine when it is given one reading. Here that cost
is paid once for all the windows. Each runs the same `slide` as it would alone, so its numbers are
the same to the last bit.
"""

import math
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from streamsmc.core.engine import ALARMS, LOWER, MEAN, STD, UPPER, new_summaries
from streamsmc.core.estimates import Estimates
from streamsmc.core.lags import Wait
from streamsmc.core.sliding import COUNT, EMITTED, slide
from streamsmc.core.steps import _complete
from streamsmc.core.window import Window
from streamsmc.math.compiling import kernel
from streamsmc.math.pinning import Pin, pinned
from streamsmc.modeling.compiled import DT, INDEX, INPUTS, TIME

# After COUNT and EMITTED, the columns of a batch's ledger, which has a row for each window.
_ADDRESS, _GIVEN, _TAKEN, _MADE = range(2, 6)
_NEVER = Wait(sys.maxsize // 2, math.inf, 1)  # A filter's estimates are final as they are.


class Member:
    """A window as a batch sees it. It must be replaced if the window is."""

    __slots__ = ("_kernels", "_offer", "_pin", "kind", "window")

    def __init__(self, window: Window) -> None:
        options = window.options
        plain = not (options.paths or window.diagnostics or options.lag == "auto")
        self.window, self._offer = (
            window,
            getattr(window.engine, "kernels", None) if plain else None,
        )
        self._kernels: Any = None

    def is_ready(self) -> bool:
        """Whether its next step can be taken in a batch, with others of the same `kind`."""
        window = self.window
        kernels = self._offer and self._offer(window.emitted, window.count)
        if kernels and kernels is not self._kernels:
            wait = _NEVER if window._is_filter else window.lag.wait
            self._kernels, self._pin = kernels, Pin((kernels, wait, window.times, window.latest))
            self.kind = kernels.filter.address, kernels.smooth.address
        return bool(kernels)


class Advanced(NamedTuple):
    """The estimates of each window follow those of the one before."""

    filtered: Estimates | None
    final: Estimates
    taken: list[int]  # For each window, its steps that were taken. The rest need `Window.advance`.
    made: list[int]  # For each, its rows in `final`.
    errors: dict[int, Exception]  # By place. Such a window's state is unknown, and it has no rows.


def advance_all(
    members: Sequence[Member],
    given: Sequence[int],
    times: np.ndarray,
    values: np.ndarray,
    inputs: np.ndarray | None,
    want_filtered: bool,
) -> Advanced:
    """Give each member its number of the readings, in turn.

    All must be ready, of one kind, and have one model and the same options.
    """
    first, size = members[0].window, values.shape[1]
    steps = np.empty((len(times), len(first.latest)))
    steps[:, TIME], steps[:, -size:] = times, values
    steps[:, INPUTS:-size] = np.nan if inputs is None else inputs
    rows: list[int] = []
    room = len(steps)
    for member, count in zip(members, given, strict=True):
        window = member.window
        rows += window.count, window.emitted, member._pin.address, count, 0, 0
        room += window.count - window.emitted
    ledger, components = np.array(rows).reshape(len(members), -1), len(first.engine.names)
    filtered = new_summaries(len(steps) * (want_filtered or first._is_filter), components)
    final, final_places = new_summaries(room, components), np.empty((2, room))
    cursor, errors = np.zeros(4, np.int64), {}
    while cursor[0] < len(members):
        try:
            _slide_all(
                members[0]._pin.value, ledger, cursor, size, steps, filtered, final, final_places
            )
        except Exception as error:
            place, _, taken, made = cursor.tolist()
            errors[place], filtered[taken:], final[made:] = error, 0, 0
            cursor[:2] += 1, given[place]

    counts, emitted, _, _, taken, made = ledger.T.tolist()
    for member, count, stop in zip(
        members, counts, counts if first._is_filter else emitted, strict=True
    ):
        member.window.count, member.window.emitted = count, stop
    found = None
    if len(filtered):
        used = steps[: cursor[2]]
        found = _estimates(first, used[:, INDEX], used[:, TIME], filtered[: cursor[2]])
    if first._is_filter and found is not None:
        return Advanced(found, found, taken, taken, errors)
    index, final_times = final_places[:, : cursor[3]]
    return Advanced(
        found, _estimates(first, index, final_times, final[: cursor[3]]), taken, made, errors
    )


@kernel
def _slide_all(
    example: tuple,
    ledger: np.ndarray,
    cursor: np.ndarray,
    size: int,
    steps: np.ndarray,
    filtered: np.ndarray,
    final: np.ndarray,
    final_places: np.ndarray,
) -> None:
    """`cursor` is the window, its first step, and the rows of `filtered` and `final` in use.

    It says where to go on after an error. Steps that were taken are moved up to their rows.
    """
    while cursor[0] < len(ledger):
        entry, start, taken, made = ledger[cursor[0]], cursor[1], cursor[2], cursor[3]
        kernels, wait, times, latest = pinned(example, entry[_ADDRESS])
        count, emitted = entry[COUNT], entry[EMITTED]
        own = steps[taken : taken + entry[_GIVEN]]
        if taken < start:
            for row in range(len(own)):
                for column in range(own.shape[1]):
                    own[row, column] = steps[start + row, column]
        if _complete(own, size, count, latest[TIME], True) >= 0:
            raise ValueError("times must be finite, and must not decrease")
        summaries = filtered[taken : taken + len(own)]
        slide(kernels, wait, times, entry, own, summaries, final[made:], final_places[1, made:])
        entry[_TAKEN], entry[_MADE] = entry[COUNT] - count, entry[EMITTED] - emitted
        for row in range(entry[_TAKEN]):
            pace = own[row, DT] or latest[DT]
            for column in range(len(latest)):
                latest[column] = own[row, column]
            latest[DT] = pace
        for row in range(entry[_MADE]):
            final_places[0, made + row] = emitted + row
        cursor[0], cursor[1] = cursor[0] + 1, start + len(own)
        cursor[2], cursor[3] = taken + entry[_TAKEN], made + entry[_MADE]


def _estimates(window: Window, index: np.ndarray, times: np.ndarray, rows: np.ndarray) -> Estimates:
    found = Estimates(
        *(window.engine.names, index.astype(np.int64), times, rows[:, MEAN], rows[:, STD]),
        alarms=rows[:, ALARMS, 0].astype(np.uint8),
    )
    if window.options.interval is not None:
        found.lower, found.upper = rows[:, LOWER], rows[:, UPPER]
    return found
