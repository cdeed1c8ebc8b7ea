"""The stored form of an estimator's state.

Format 1 is a msgpack array `[magic, version, CRC-32 of body, body]`. The body is a msgpack map of
`identity` (the model and options that the state belongs to), `behaviour`, `count`, `emitted`, and
`arrays`, which maps each name to `[dtype, shape, bytes]`.
"""

import dataclasses
import zlib
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import msgpack
import numpy as np

_MAGIC, _VERSION = "streamsmc.snapshot", 1


def identity(model: Any, options: Any) -> dict[str, Any]:
    parameters = {f"parameter {k}": v for k, v in dataclasses.asdict(model).items()}
    found = {"model": type(model).__name__} | parameters | vars(options)
    return msgpack.unpackb(msgpack.packb(found, default=_plain))


def save(
    owner: dict[str, Any],
    state: dict[str, np.ndarray],
    behaviour: Sequence[float] = (),
    count: int = 0,
    emitted: int = 0,
) -> bytes:
    arrays = {k: [v.dtype.str, v.shape, v.tobytes()] for k, v in state.items()}
    content = {"identity": owner, "behaviour": behaviour, "arrays": arrays}
    body = msgpack.packb(content | {"count": count, "emitted": emitted})
    return msgpack.packb([_MAGIC, _VERSION, zlib.crc32(body), body])


def load(
    data: bytes,
    owner: dict[str, Any],
    state: dict[str, np.ndarray],
    behaviour: Sequence[float] = (),
) -> tuple[int, int]:
    """Fill `state`, and return `count` and `emitted`; or raise ValueError and change nothing."""
    saved = _open(data)
    for name, value in saved["identity"].items():
        if owner.get(name) != value:
            raise ValueError(f"the snapshot has {name} = {value!r}, not {owner.get(name)!r}")
    before = saved["behaviour"]
    layout = {k: [v.dtype.str, list(v.shape), v.nbytes] for k, v in state.items()}
    if (
        layout
        != {k: [dtype, shape, len(raw)] for k, (dtype, shape, raw) in saved["arrays"].items()}
        or len(before) != len(behaviour)
        or not np.allclose(before, behaviour, rtol=1e-7, atol=1e-12, equal_nan=True)
    ):
        raise ValueError(f"the snapshot is of another definition of {owner['model']}")
    for name, (dtype, shape, raw) in saved["arrays"].items():
        state[name][...] = np.frombuffer(raw, dtype).reshape(shape)
    return saved["count"], saved["emitted"]


def _open(data: bytes) -> dict[str, Any]:
    try:
        magic, version, checksum, body = msgpack.unpackb(data)
        intact = magic == _MAGIC and (version != _VERSION or zlib.crc32(body) == checksum)
    except (ValueError, TypeError):
        intact = False
    if not intact:
        raise ValueError("the data is not a snapshot, or is damaged")
    if version != _VERSION:
        raise ValueError(f"the snapshot has format {version!r}; upgrade streamsmc to read it")
    return msgpack.unpackb(body)


def _plain(value: Any) -> Any:
    if isinstance(value, timedelta):
        return f"{value.total_seconds()} s"
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else type(value).__name__
