"""Estimates as CSV or JSON Lines, a row an observation."""

import csv
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, tzinfo
from typing import IO, Any

import numpy as np
import orjson

from streamsmc.core.estimates import Estimates

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def write_csv(parts: Iterable[Estimates], out: IO[str], zone: tzinfo | None = None) -> None:
    """With a `zone`, times are ISO 8601 dates in it. A number that is not finite is left empty."""
    for count, estimates in enumerate(parts):
        columns = _columns(estimates)
        if count == 0:
            csv.writer(out, lineterminator="\n").writerow(map(as_text, ["time", *columns]))
        # orjson prints the shortest exact digits, many times faster than repr.
        table = np.column_stack([estimates.time] * (zone is None) + list(columns.values()))
        printed = orjson.dumps(np.ascontiguousarray(table), option=orjson.OPT_SERIALIZE_NUMPY)
        rows = printed[2:-2].decode().replace("null", "").split("],[") if len(table) else []
        if zone is not None:
            rows = [f"{t},{row}" for t, row in zip(_dates(estimates, zone), rows, strict=True)]
        out.write("\n".join([*rows, ""]))


def write_jsonl(parts: Iterable[Estimates], out: IO[str], zone: tzinfo | None = None) -> None:
    """An object a line, with the keys that `write_csv` has for columns."""
    for estimates in parts:
        columns: dict[str, Any] = {
            "time": estimates.time.tolist() if zone is None else _dates(estimates, zone),
            **{name: values.tolist() for name, values in _columns(estimates).items()},
        }
        for row in zip(*columns.values(), strict=True):
            out.write(orjson.dumps(dict(zip(columns, row, strict=True))).decode() + "\n")


def as_text(cell: str) -> str:
    """Text that a spreadsheet will not run as a formula.

    >>> as_text("=1+1")
    "'=1+1"
    """
    return (
        f"'{cell}"
        if cell.lstrip().startswith(("=", "+", "-", "@")) or cell[:1] in ("\t", "\r")
        else cell
    )


def _columns(estimates: Estimates) -> dict[str, np.ndarray]:
    columns = estimates.columns()
    if estimates.paths is not None:
        for name, paths in zip(estimates.names, estimates.paths.T, strict=True):
            columns.update({f"{name}_path{count}": path for count, path in enumerate(paths, 1)})
    return columns


def _dates(estimates: Estimates, zone: tzinfo) -> list[str]:
    moments = (_EPOCH + timedelta(seconds=time) for time in estimates.time.tolist())
    return [moment.astimezone(zone).isoformat() for moment in moments]
