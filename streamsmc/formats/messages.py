"""The estimate message, as docs/messages.md specifies it."""

from typing import Any, Literal
from urllib.parse import quote

import msgpack
import numpy as np
import orjson

from streamsmc.core.estimates import Estimates
from streamsmc.formats.documents import parse
from streamsmc.formats.values import brief

VERSION = 1
_PACKED_FLOAT = np.dtype([("tag", "u1"), ("value", ">f8")])

Encoding = Literal["json", "msgpack"]
Layout = Literal["rows", "columns"]


def encode(
    stream: str, estimates: Estimates, *, encoding: Encoding = "msgpack", layout: Layout = "rows"
) -> list[bytes]:
    """A message for each estimate, or with `columns` one for all."""
    if not len(estimates):
        return []
    if layout == "rows":
        return [pack(message, encoding) for message in _rows(stream, estimates)]
    message = _header(stream, estimates.index.tolist(), np.ascontiguousarray(estimates.time))
    for group, values in _groups(estimates):
        columns = np.ascontiguousarray(values.swapaxes(0, 1))
        message[group] = dict(zip(estimates.names, columns, strict=True))
    if encoding == "json":
        return [pack(message, encoding)]
    return [_pack_arrays(message, msgpack.Packer())]


def _rows(stream: str, estimates: Estimates) -> list[dict[str, Any]]:
    stamps = zip(estimates.index.tolist(), estimates.time.tolist(), strict=True)
    messages = [_header(stream, index, time) for index, time in stamps]
    for group, values in _groups(estimates):
        for message, row in zip(messages, values.tolist(), strict=True):
            message[group] = dict(zip(estimates.names, row, strict=True))
    return messages


def _header(stream: str, index: Any, time: Any) -> dict[str, Any]:
    return {"version": VERSION, "stream": stream, "index": index, "time": time}


def _groups(estimates: Estimates) -> list[tuple[str, np.ndarray]]:
    """Arrays [step, component, ...]."""
    groups = [(name, getattr(estimates, name)) for name in ("mean", "std", "lower", "upper")]
    if estimates.paths is not None:
        groups.append(("paths", estimates.paths.swapaxes(1, 2)))
    return [(name, values) for name, values in groups if values is not None]


def _pack_arrays(value: Any, packer: msgpack.Packer) -> bytes:
    """msgpack that takes floats straight from arrays, several times faster than through lists."""
    if isinstance(value, dict):
        items = [packer.pack(key) + _pack_arrays(item, packer) for key, item in value.items()]
        return b"".join([packer.pack_map_header(len(items)), *items])
    if not isinstance(value, np.ndarray):
        return packer.pack(value)
    if value.ndim > 1:
        return packer.pack(value.tolist())
    floats = np.empty(len(value), _PACKED_FLOAT)
    floats["tag"], floats["value"] = 0xCB, value
    return packer.pack_array_header(len(value)) + floats.tobytes()


def pack(message: Any, encoding: Encoding) -> bytes:
    """Serialise plain values. JSON has no NaN or infinity, so there they become null."""
    if encoding == "json":
        return orjson.dumps(message, option=orjson.OPT_SERIALIZE_NUMPY)
    return msgpack.packb(message)


def decode(payload: bytes) -> dict[str, Any]:
    """A message in either encoding and either layout; ValueError if it is not an object."""
    message = parse(payload)
    if not isinstance(message, dict):
        raise ValueError(f"{brief(payload)} is not an estimate message")
    return message


def topic_level(text: str) -> str:
    """Text from a payload as one topic level: it adds no level or wildcard, and stays distinct.

    >>> topic_level("back office/#1")
    'back office%2F%231'
    """
    return "".join(
        quote(letter, safe="", errors="surrogatepass")
        if letter in "/+#$%" or not letter.isprintable()
        else letter
        for letter in text
    )
