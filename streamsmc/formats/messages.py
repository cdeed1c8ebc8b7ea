"""The estimate message, as docs/feeds.md specifies it."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal, get_args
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
Statistic = Literal["mean", "std", "lower", "upper"]


class Encoder:
    """Writes estimates whose components have these `names`, or a choice of what they hold.

    >>> ones = np.ones((1, 2))
    >>> estimates = Estimates(("x", "v"), np.array([7]), np.array([1.5]), ones, ones)
    >>> encoder = Encoder(("x", "v"), "json", components=["x"], statistics=["mean"])
    >>> encoder.rows([encoder.label("cart")], estimates)
    [b'{"version":1,"stream":"cart","index":7,"time":1.5,"mean":{"x":1.0}}']
    """

    def __init__(
        self,
        names: Sequence[str],
        encoding: Encoding = "msgpack",
        components: Sequence[str] | None = None,
        statistics: Sequence[Statistic] | None = None,
    ) -> None:
        if unknown := [name for name in components or () if name not in names]:
            raise ValueError(f"components has {unknown[0]!r}; the model has {', '.join(names)}")
        self.names, self._encoding = tuple(names), encoding
        self.components = [name for name in names if name in (components or names)]
        self._chosen = [names.index(name) for name in self.components] if components else None
        self._statistics = [s for s in get_args(Statistic) if statistics is None or s in statistics]
        self._templates: dict[tuple, dict[int, bytes]] = {}

    def label(self, stream: str) -> bytes:
        """A stream's name as `rows` wants it."""
        return pack(stream, self._encoding)

    def rows(self, labels: Sequence[bytes], estimates: Estimates) -> list[bytes]:
        """A message for each estimate, which is of the stream with that label.

        All the numbers are written at once, and then fill the gaps of a template.
        """
        groups, count = self._groups(estimates), len(estimates)
        if not count:
            return []
        parts = [values.reshape(count, -1) for values in groups.values()]
        table = np.concatenate([estimates.time[:, None], *parts], axis=1)
        cells: list[bytes]
        index: Iterable = estimates.index.tolist()
        if self._encoding == "json":
            cells = pack(table.ravel(), "json")[1:-1].split(b",")
        else:
            cells = table.astype(">f8").ravel().view("V8").tolist()
            index = map(msgpack.Packer().pack, index)
        rows = zip(labels, index, *[iter(cells)] * table.shape[1], strict=True)
        shapes = tuple((name, values.shape[2:]) for name, values in groups.items())
        if shapes not in self._templates:
            self._templates[shapes] = self._make_templates(shapes)
        templates = self._templates[shapes]
        if not np.count_nonzero(estimates.alarms):
            return list(map(templates[0].__mod__, rows))
        marks = ~estimates.reliable + 2 * estimates.erased
        return [templates[mark] % row for mark, row in zip(marks.tolist(), rows, strict=True)]

    def columns(self, stream: str, estimates: Estimates) -> bytes:
        """One message for them all."""
        index, time = estimates.index.tolist(), np.ascontiguousarray(estimates.time)
        message = {"version": VERSION, "stream": stream, "index": index, "time": time}
        for group, values in self._groups(estimates).items():
            columns = np.ascontiguousarray(values.swapaxes(0, 1))
            message[group] = dict(zip(self.components, columns, strict=True))
        if not estimates.reliable.all():
            message["reliable"] = estimates.reliable.tolist()
        if estimates.erased.any():
            message["erased"] = estimates.erased.tolist()
        if self._encoding == "json":
            return pack(message, "json")
        return _pack_arrays(message, msgpack.Packer())

    def _groups(self, estimates: Estimates) -> dict[str, np.ndarray]:
        """Arrays [step, component, ...]."""
        groups = {name: getattr(estimates, name) for name in self._statistics}
        if estimates.paths is not None:
            groups["paths"] = estimates.paths.swapaxes(1, 2)
        chosen = self._chosen or slice(None)
        return {name: values[:, chosen] for name, values in groups.items() if values is not None}

    def _make_templates(self, shapes: tuple) -> dict[int, bytes]:
        """By mark: 1 for an estimate that is unreliable, plus 2 for a reading that was erased."""
        in_json = self._encoding == "json"
        number = b"%b" if in_json else b"\xcb%b"
        message = {"version": VERSION, "stream": b"%b", "index": b"%d" if in_json else b"%b"}
        message["time"] = number
        for name, shape in shapes:
            message[name] = dict.fromkeys(self.components, [number] * shape[0] if shape else number)
        marks: list[dict] = [{}, {"reliable": False}, {"erased": True}]
        marks.append(marks[1] | marks[2])
        return {at: _template(message | mark, self._encoding) for at, mark in enumerate(marks)}


def _template(value: Any, encoding: Encoding) -> bytes:
    """The encoded value, for the % operator. Bytes in it are gaps, and stand as they are."""
    if isinstance(value, bytes):
        return value
    if not isinstance(value, dict | list):
        return pack(value, encoding).replace(b"%", b"%%")
    colon, comma = (b":", b",") if encoding == "json" else (b"", b"")
    if isinstance(value, dict):
        items = [_template(k, encoding) + colon + _template(v, encoding) for k, v in value.items()]
        brackets, header = b"{}", msgpack.Packer().pack_map_header(len(value))
    else:
        items = [_template(item, encoding) for item in value]
        brackets, header = b"[]", msgpack.Packer().pack_array_header(len(value))
    if encoding == "json":
        return brackets[:1] + comma.join(items) + brackets[1:]
    return header.replace(b"%", b"%%") + b"".join(items)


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
    if text.isalnum() or not text:
        return text
    return "".join(
        quote(letter, safe="", errors="surrogatepass")
        if letter in "/+#$%" or not letter.isprintable()
        else letter
        for letter in text
    )
