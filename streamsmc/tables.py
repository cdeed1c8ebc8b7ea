"""Estimates added to a user's own table, beside the readings that they are of."""

import os
import warnings
from collections.abc import Container, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from streamsmc.api import Smoother
from streamsmc.core.estimates import Estimates
from streamsmc.models.sensor import Sensor

_TIME_NAMES = ("time", "timestamp", "datetime", "date")


def smooth_table(
    table: Any,
    columns: Any = None,
    *,
    time: Hashable | None = None,
    by: Any = None,
    model: Any = None,
    **options: Any,
) -> Any:
    """A copy of a pandas DataFrame, with estimates added after each column of readings.

    Each column, and each sensor of a long-form table, is smoothed by itself, in parallel. The rows
    may be in any order, and keep it. With `every`, the rows are those of the grid instead.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"room": ["hall", "loft"] * 6, "temp": [20.0, 5.0] * 6})
    >>> smooth_table(table, by="room", seed=1)["temp_smoothed"].round().tolist()[:4]
    [20.0, 5.0, 20.0, 5.0]

    Args:
        columns: one or several; by default all that hold numbers. A model that observes a vector
            takes them together. A column that is named as one of the model's inputs is that input.
        time: by default an index of dates, or the column of dates, or one named like "time".
        by: the column, or columns, that name each row's sensor.
        model: by default `Sensor()`.
        options: those of `Smoother`. Without a `lag`, every estimate rests on the whole series.
    """
    import pandas as pd

    model = Sensor() if model is None else model
    lag = options.pop("lag", None)
    probe, keys = Smoother(model, lag=lag or 0, **options), _listed(table, by, "by")
    time, times = _times(table, time)
    inputs = [name for name in probe.input_names if name in table]
    numeric = [c for c in table.select_dtypes("number") if c not in [time, *keys, *inputs]]
    chosen, size = _listed(table, columns, "columns") or numeric, probe.observation_size
    if not chosen or size not in (1, len(chosen)):
        raise ValueError(f"columns is {chosen!r}, but the model observes {size}")
    readings = [chosen[at : at + size] for at in range(0, len(chosen), size)]
    groups = list(_groups(table, keys, times))

    def run(job: tuple[list[Hashable], np.ndarray]) -> Estimates:
        names, rows = job
        part = table.iloc[rows]
        smoother = Smoother(model, lag=len(rows) if lag is None else lag, **options)
        given = part.reindex(columns=probe.input_names) if inputs else None
        values = part[names].apply(pd.to_numeric, errors="coerce")
        if values.isna().all(axis=None) and part[names].notna().any(axis=None) and not keys:
            raise ValueError(f"the column {names[0]!r} holds no numbers")
        at = np.arange(len(rows)) if times is None else times[rows]
        return Estimates.concatenate([smoother.extend(values, at, given), smoother.flush()])

    gridded = options.get("every") is not None
    result = None if gridded else table.copy()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        pending = [pool.map(run, [(names, rows) for rows in groups]) for names in readings]
        for names, each in zip(readings, pending, strict=True):
            parts = list(each) or [probe.flush()]
            whole, rows = Estimates.concatenate(parts), np.concatenate([np.empty(0, int), *groups])
            if result is None:
                firsts = np.repeat([g[0] for g in groups], [len(p) for p in parts[: len(groups)]])
                result = table[keys].iloc[firsts.astype(int)].reset_index(drop=True)
                result.insert(0, "time" if time is None else time, _like(times, whole))
            place = result.shape[1] if gridded else max(map(list(result).index, names)) + 1
            added = added_columns(whole, str(names[0]) if size == 1 else None)
            for at, (name, values) in enumerate(added.items(), place):
                if not gridded:
                    values = pd.Series(values, rows).reindex(range(len(table))).to_numpy()
                result.insert(at, unused(name, result), values)
    return result


def added_columns(estimates: Estimates, reading: str | None) -> dict[str, np.ndarray]:
    """The columns that go beside one column of readings; or beside a vector's, with None.

    A level is the smoothed reading itself. Other states are given under their own names.
    """
    prefix, columns = f"{reading}_" if reading else "", estimates.columns()
    if reading and estimates.names[0] == "level":
        names = {"level": "smoothed", "slope": "slope"}
        names |= {f"level_{part}": part for part in ("std", "lower", "upper")}
        columns = {names[name]: values for name, values in columns.items() if name in names}
    else:
        columns = {f"{n}_smoothed" if n in estimates.names else n: v for n, v in columns.items()}
    columns |= path_columns(estimates) | flag_columns(estimates)
    return {prefix + name: values for name, values in columns.items()}


def path_columns(estimates: Estimates) -> dict[str, np.ndarray]:
    each = () if estimates.paths is None else zip(estimates.names, estimates.paths.T, strict=True)
    return {f"{name}_path{n}": path for name, paths in each for n, path in enumerate(paths, 1)}


def flag_columns(estimates: Estimates) -> dict[str, np.ndarray]:
    return {"erased": estimates.erased, "reliable": estimates.reliable}


def unused(name: str, taken: Container[Any]) -> str:
    """`name`, or if it is taken, the first free one of NAME_2, NAME_3 and so on."""
    found, count = name, 1
    while found in taken:
        found = f"{name}_{(count := count + 1)}"
    return found


def _listed(table: Any, names: Any, argument: str) -> list[Hashable]:
    is_one = not isinstance(names, list | tuple) and not hasattr(names, "tolist")
    names = [] if names is None else [names] if is_one else list(names)
    for name in names:
        if list(table.columns).count(name) != 1:
            known = ", ".join(map(str, table.columns[:12]))
            raise ValueError(
                f"{argument} has {name!r}, which must be just one of the columns {known}"
            )
    return names


def _times(table: Any, name: Hashable | None) -> tuple[Hashable | None, Any]:
    """The time's name, and its values as a pandas Index; or None for rows one unit apart."""
    import pandas as pd

    index = table.index.to_timestamp() if isinstance(table.index, pd.PeriodIndex) else table.index
    is_dated = index.inferred_type in ("datetime64", "datetime", "date", "timedelta64")
    if name is None and not is_dated:
        dated = table.select_dtypes(["datetime", "datetimetz"]).columns
        named = [column for column in table if str(column).lower() in _TIME_NAMES]
        name = next(iter([c for c in named if c in dated] + list(dated) + named), None)
        if name is None and str(index.name).lower() not in _TIME_NAMES:
            return None, None
    is_index = name is None or (name == index.name and name not in table)
    times = index if is_index else pd.Index(table[_listed(table, [name], "time")[0]])
    if times.dtype.kind not in "iufMm":
        try:
            times = pd.to_datetime(times, format="ISO8601", utc=True)
        except (TypeError, ValueError):
            raise ValueError(
                f"{times.name!r} holds no times; convert it with pd.to_datetime"
            ) from None
    return times.name, times


def _groups(table: Any, keys: list[Hashable], times: Any) -> Iterator[np.ndarray]:
    """The places of each sensor's rows that have a time, oldest first."""
    rows = np.arange(len(table)) if times is None else np.flatnonzero(times.notna())
    if times is not None:
        rows = rows[times[rows].argsort(kind="stable")]
    if keys:
        sensors = table.groupby(keys, sort=False, dropna=False).ngroup().to_numpy()
        rows = rows[np.argsort(sensors[rows], kind="stable")]
    elif times is not None and times.duplicated().mean() > 0.2:
        warnings.warn(
            "many rows share a time; if they are of several sensors, give by", stacklevel=3
        )
    yield from filter(
        len, np.split(rows, np.flatnonzero(np.diff(sensors[rows])) + 1 if keys else [])
    )


def _like(times: Any, estimates: Estimates) -> Any:
    """The estimates' times, as dates or durations if the table's are."""
    import pandas as pd

    kind = "f" if times is None else times.dtype.kind
    if kind == "M":
        return estimates.to_pandas(dates=True).index.tz_convert(times.tz)
    return pd.to_timedelta(estimates.time, "s") if kind == "m" else estimates.time
