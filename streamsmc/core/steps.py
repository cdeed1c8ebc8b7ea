"""Readings as users give them, checked and laid out as rows of steps."""

import math
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from streamsmc.core.scans import scan_table
from streamsmc.core.screening import Screen
from streamsmc.math.compiling import brief_kernel
from streamsmc.modeling.compiled import DT, INDEX, INPUTS, TIME


class StepMaker:
    def __init__(
        self,
        size: int,
        input_names: tuple[str, ...],
        inputs_optional: bool,
        screen: Screen | None = None,
        detection_size: int = 0,
    ) -> None:
        if screen and detection_size:
            raise ValueError("missing and valid cannot go with Detections; leave those ones out")
        self.size, self.input_names, self.inputs_optional = size, input_names, inputs_optional
        self._screen, self._detection_size = screen, detection_size
        self._no_inputs = (math.nan,) * len(input_names)

    def one(self, y: Any, time: Any, inputs: Any, index: int, previous: float) -> np.ndarray:
        """The same as `many` for a single reading, with a short cut for plain numbers."""
        now = (previous + 1 if index else 0.0) if time is None else time
        simple = isinstance(y, float) and isinstance(now, float) and self.size == 1
        needs_inputs = self.input_names and not self.inputs_optional
        if simple and inputs is None and not needs_inputs and math.isfinite(y + now):
            dt = now - previous if index else 0.0
            if dt >= 0:
                return self._screened(np.array([(index, now, dt, *self._no_inputs, y)]))
        if isinstance(inputs, dict):
            inputs = {name: [value] for name, value in inputs.items()}
        elif inputs is not None:
            inputs = [inputs]
        return self.many([y], None if time is None else [time], inputs, index, previous)

    def many(self, ys: Any, times: Any, inputs: Any, index: int, previous: float) -> np.ndarray:
        """Steps numbered from `index`, which follow a step at the time `previous`."""
        if times is None and getattr(getattr(ys, "index", None), "inferred_type", "") in _DATED:
            times = ys.index
        if self._detection_size:
            ys = scan_table(ys, self.size, self._detection_size)
        values = _table(ys, self.size, "observation")
        steps = np.empty((len(values), INPUTS + len(self.input_names) + self.size))
        if times is not None:
            steps[:, TIME] = _sized(_seconds(times), len(values), "times")
        steps[:, INPUTS : -self.size] = self.inputs(inputs, len(values))
        steps[:, -self.size :] = values
        wrong = _complete(steps, self.size, index, previous, times is not None)
        if wrong >= 0:
            time = steps[wrong, TIME]
            wanted = "times must not decrease" if np.isfinite(time) else "it must be finite"
            raise ValueError(f"the time of reading {index + wrong} is {time}; {wanted}")
        return self._screened(steps)

    def inputs(self, inputs: Any, count: int) -> np.ndarray:
        names = self.input_names
        if inputs is None:
            if names and count and not self.inputs_optional:
                raise ValueError(f"inputs are missing; the model reads {', '.join(names)}")
            return np.full((count, len(names)), np.nan)
        if not names:
            raise ValueError("inputs were given, but the model has no input_names")
        if isinstance(inputs, dict) or hasattr(inputs, "columns"):
            if absent := [name for name in names if name not in inputs]:
                raise ValueError(f"inputs has no {absent[0]!r}; the model reads {', '.join(names)}")
            inputs = np.hstack([_table(inputs[name], 1, "input") for name in names])
        return _sized(_table(inputs, len(names), "input"), count, "inputs")

    def _screened(self, steps: np.ndarray) -> np.ndarray:
        if self._screen:
            self._screen.blank(steps[:, -self.size :])
        return steps


@brief_kernel
def _complete(steps: np.ndarray, size: int, index: int, previous: float, timed: bool) -> int:
    """Number and time the steps, and blank infinite readings. Returns a mistimed row, or -1."""
    for row in range(len(steps)):
        step, follows = steps[row], index + row > 0
        now = step[TIME] if timed else previous + 1 if follows else 0.0
        step[INDEX], step[TIME] = index + row, now
        step[DT] = step[TIME] - previous if follows else 0.0
        if not np.isfinite(now) or step[DT] < 0:
            return row
        for k in range(len(step) - size, len(step)):
            step[k] = step[k] if np.isfinite(step[k]) else np.nan
        previous = now
    return -1


def series_steps(model: Any, outline: Any, ys: Any, times: Any, inputs: Any) -> np.ndarray:
    """The steps of a whole series, for a model with this outline. With no `ys`, all are missing."""
    size, optional = outline.observation_size, getattr(model, "inputs_optional", False)
    ys = np.full((len(times), size), np.nan) if ys is None else ys
    maker = StepMaker(
        size, outline.input_names, optional, None, getattr(outline, "detection_size", 0)
    )
    return maker.many(ys, times, inputs, 0, 0.0)


_DATED = ("datetime64", "datetime", "date", "timedelta64", "period")


def _sized(array: np.ndarray, count: int, name: str) -> np.ndarray:
    if len(array) != count:
        raise ValueError(f"{name} has {len(array)} entries for {count} readings")
    return array


def _table(rows: Any, size: int, name: str) -> np.ndarray:
    """An array [row, component], in which None, masked entries and pandas' NA are NaN."""
    try:
        if hasattr(rows, "to_numpy") and hasattr(rows, "isna"):
            rows = rows.to_numpy(float, na_value=np.nan)
        elif isinstance(rows, np.ma.MaskedArray):
            rows = np.ma.filled(rows.astype(float), np.nan)
        elif not hasattr(rows, "__array__"):
            rows = list(rows)
            blank = np.full(np.shape(next((r for r in rows if r is not None), [0] * size)), np.nan)
            rows = [blank if row is None else row for row in rows]
        table = np.asarray(rows, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"each {name} must be {_numbers(size)}: {error}") from None
    if table.shape[1:] != (size,) and not (table.ndim == 1 and (size == 1 or not table.size)):
        raise ValueError(f"each {name} must be {_numbers(size)}, but the shape is {table.shape}")
    return table.reshape(-1, size)


def _numbers(size: int) -> str:
    return "one number" if size == 1 else f"{size} numbers"


def _seconds(times: Any) -> np.ndarray:
    """Numbers as they are, and dates as Unix seconds. A date with no zone is taken as UTC."""
    if getattr(times, "inferred_type", "") == "period":
        times = times.to_timestamp()
    zoned = getattr(getattr(times, "dtype", None), "tz", None) is not None
    array = times.to_numpy(times.dtype.base) if zoned else np.asarray(times)
    if array.ndim != 1:
        raise ValueError(f"times has the shape {array.shape}; it must be one time for each reading")
    if array.dtype.kind in "Mm":
        fine = array.astype(f"{array.dtype.kind}8[us]") if "ns" not in array.dtype.str else array
        since = fine - np.datetime64(0, "s") if array.dtype.kind == "M" else fine
        return since / np.timedelta64(1, "s")
    try:
        return np.array([_second(t) for t in array] if array.dtype == object else array, float)
    except (TypeError, ValueError):
        raise ValueError(f"times must be numbers or dates, not {array[0]!r}") from None


def _second(time: Any) -> Any:
    if isinstance(time, datetime):
        return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
    if isinstance(time, date):
        return datetime(time.year, time.month, time.day, tzinfo=UTC).timestamp()
    return time.total_seconds() if isinstance(time, timedelta) else time
