"""The stored form of an estimator's state, and how an older one is brought up to date.

A snapshot is a msgpack array `[magic, format, CRC-32 of body, body]`. The body is a msgpack map of
the fields of `Stored`, in which each array is `[dtype, shape, bytes]`. Format 1 had no `version`,
which was 1 for every engine, and no `defaults`.

The format changes only with that envelope. What the arrays mean is each engine's own `version`:
one more than the number of its `Migration`s, each of which leads from one version to the next.
"""

import dataclasses
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import timedelta
from typing import Any

import msgpack
import numpy as np

_MAGIC, _FORMAT = "streamsmc.snapshot", 2
_MOST_LISTED = 4096
Arrays = dict[str, np.ndarray]


@dataclasses.dataclass
class Stored:
    identity: dict[str, Any]  # the model and options that the state belongs to
    arrays: Arrays
    version: int = 1
    behaviour: Sequence[float] = ()  # see `Engine.behaviour`
    defaults: Sequence[str] = ()  # the options in `identity` that the user did not choose
    count: int = 0
    emitted: int = 0


# (the estimator that is to go on, what was stored) -> the arrays of the next version. A step for
# a model whose formulas have changed also sets `stored.behaviour`.
Migration = Callable[[Any, Stored], Arrays]


def identity(model: Any, options: Any) -> dict[str, Any]:
    parameters = {
        f"parameter {f.name}": _brief(getattr(model, f.name)) for f in dataclasses.fields(model)
    }
    found = {"model": type(model).__name__} | parameters | vars(options)
    return msgpack.unpackb(msgpack.packb(found, default=_plain))


def write(stored: Stored) -> bytes:
    arrays = {k: [v.dtype.str, v.shape, v.tobytes()] for k, v in stored.arrays.items()}
    body = msgpack.packb(vars(stored) | {"arrays": arrays})
    return msgpack.packb([_MAGIC, _FORMAT, zlib.crc32(body), body])


def read(data: bytes) -> Stored:
    """A snapshot of any format so far. Its arrays are read-only."""
    damaged = ValueError("the data is not a snapshot, or is damaged")
    try:
        magic, written_as, checksum, body = msgpack.unpackb(data)
        if magic == _MAGIC and written_as in (1, _FORMAT) and zlib.crc32(body) == checksum:
            return _unpack(written_as, msgpack.unpackb(body))
    except (ValueError, TypeError, KeyError, AttributeError):
        raise damaged from None
    if magic == _MAGIC and written_as not in (1, _FORMAT):
        raise ValueError(f"the snapshot has format {written_as!r}; upgrade streamsmc to read it")
    raise damaged


def _unpack(written_as: int, fields: dict[str, Any]) -> Stored:
    if ("version" in fields) != (written_as > 1):
        raise ValueError("the body is of another format")
    if written_as == 1 and fields["identity"].get("method") == "backward":
        fields["defaults"] = ["method"]  # the default of the time
    fields["arrays"] = {
        name: np.frombuffer(raw, dtype).reshape(shape)
        for name, (dtype, shape, raw) in fields["arrays"].items()
    }
    return Stored(**fields)


def require_owner(stored: Stored, owner: dict[str, Any]) -> None:
    """Arguments that are newer than the snapshot may have any value."""
    for name, value in stored.identity.items():
        if owner.get(name) != (value := _brief(value)):
            raise ValueError(f"the snapshot has {name} = {value!r}, not {owner.get(name)!r}")


def migrate(stored: Stored, estimator: Any) -> None:
    """Bring the arrays up to date, by the estimator's `migrations` if it has any."""
    if stored.version > version_of(estimator):
        raise ValueError(f"the snapshot has version {stored.version}; upgrade streamsmc to read it")
    for step in getattr(estimator, "migrations", ())[stored.version - 1 :]:
        try:
            stored.arrays = step(estimator, stored)
        except (KeyError, IndexError):
            raise _another_definition(stored) from None
        stored.version += 1


def version_of(estimator: Any) -> int:
    return len(getattr(estimator, "migrations", ())) + 1


def fill(state: Arrays, stored: Stored, behaviour: Sequence[float] = ()) -> None:
    """Write the stored arrays into `state`; or raise ValueError, and change nothing."""
    ours, theirs = ({k: (v.dtype, v.shape) for k, v in s.items()} for s in (state, stored.arrays))
    if ours != theirs or not _close(stored.behaviour, behaviour):
        raise _another_definition(stored)
    for name, array in stored.arrays.items():
        state[name][...] = array


def _close(first: Sequence[float], second: Sequence[float]) -> bool:
    return len(first) == len(second) and (
        first == second or np.allclose(first, second, rtol=1e-7, atol=1e-12, equal_nan=True)
    )


def _another_definition(stored: Stored) -> ValueError:
    return ValueError(f"the snapshot is of another definition of {stored.identity['model']}")


def _brief(value: Any) -> Any:
    """A large table is known by its checksum. Format 1 held all its numbers, as lists."""
    if isinstance(value, list | np.ndarray):
        with suppress(TypeError, ValueError):
            if (table := np.ascontiguousarray(value, "<f8")).size > _MOST_LISTED:
                return f"a table of the shape {table.shape} with the CRC {zlib.crc32(table.data)}"
    return value


def _plain(value: Any) -> Any:
    if isinstance(value, timedelta):
        return f"{value.total_seconds()} s"
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else type(value).__name__
