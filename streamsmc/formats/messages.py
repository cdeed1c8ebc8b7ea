"""The estimate message, as docs/messages.md specifies it."""

from collections.abc import Mapping
from typing import Any, Literal
from urllib.parse import quote

import msgpack
import numpy as np
import orjson

from streamsmc.filtering.estimates import Estimates
from streamsmc.formats.documents import parse
from streamsmc.formats.values import brief

VERSION = 1

Encoding = Literal["json", "msgpack"]
Layout = Literal["rows", "columns"]


def encode(
    stream: str,
    estimates: Estimates,
    *,
    encoding: Encoding = "msgpack",
    layout: Layout = "rows",
    extra: Mapping[str, Any] | None = None,
) -> list[bytes]:
    """A message for each estimate, or with `columns` one for all. Each ends with `extra`."""
    return [pack(m, encoding) for m in build(stream, estimates, layout=layout, extra=extra)]


def build(
    stream: str,
    estimates: Estimates,
    *,
    layout: Layout = "rows",
    extra: Mapping[str, Any] | None = None,
) -> list[dict[str, Any]]:
    """The messages as plain values."""
    if not len(estimates):
        return []
    names = estimates.names
    index, time = estimates.index.tolist(), estimates.time.tolist()
    paths = estimates.paths
    groups = {
        "mean": estimates.mean,
        "std": estimates.std,
        "lower": estimates.lower,
        "upper": estimates.upper,
        "paths": None if paths is None else paths.transpose(0, 2, 1),
    }
    if layout == "columns":
        index, time = [index], [time]
        groups = {k: v.swapaxes(0, 1)[np.newaxis] for k, v in groups.items() if v is not None}

    messages = [
        {"version": VERSION, "stream": stream, "index": at, "time": moment}
        for at, moment in zip(index, time, strict=True)
    ]
    for group, values in groups.items():
        if values is not None:
            for message, row in zip(messages, values.tolist(), strict=True):
                message[group] = dict(zip(names, row, strict=True))
    return [{**message, **extra} for message in messages] if extra else messages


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
