"""Untrusted bytes to plain Python values, within limits, and paths into those values."""

import codecs
from functools import lru_cache
from typing import Any, Literal

import msgpack
from pydantic_core import from_json

from streamsmc.formats.values import brief, to_number

MAX_NESTING = 32
MAX_BATCH = 100_000

Reason = Literal["syntax", "nesting", "batch", "value", "time", "key"]

ABSENT: Any = object()

_CONTAINERS = frozenset([dict, list])
_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_MARKS = (codecs.BOM_UTF8, *_UTF16_MARKS)
_PADDING = " \t\r\n\0"  # Firmware written in C often sends the string's terminator too.


class PayloadError(ValueError):
    """A payload that cannot be read. `reason` is one of a fixed set, fit for a metric label."""

    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason


def parse(payload: bytes, encoding: str = "auto") -> Any:
    """Read text (JSON or a bare number) or msgpack. A missing value comes back as None or NaN."""
    binary = encoding == "msgpack" or (encoding == "auto" and _is_binary(payload))
    if binary and payload:
        document = _unpack(payload)
    else:
        try:
            document = from_json(payload)
        except ValueError:
            document = _parse_text(to_text(payload))
    is_long = len(payload) > 2 * MAX_NESTING
    if binary or (is_long and payload.count(b"{") + payload.count(b"[") > MAX_NESTING):
        _check_nesting(document)
    return document


def to_text(payload: bytes) -> str:
    """The payload as text without padding. Bytes that are not Unicode are read as Windows-1252."""
    try:
        text = payload.decode("utf-16" if payload.startswith(_UTF16_MARKS) else "utf-8-sig")
    except UnicodeDecodeError:
        text = payload.decode("cp1252", "replace")
    return text.strip(_PADDING)


def check_batch(count: int) -> None:
    if count > MAX_BATCH:
        raise PayloadError(
            "batch", f"the payload holds {count:,} entries; send at most {MAX_BATCH:,} at a time"
        )


def lookup(node: Any, path: str) -> Any:
    """The value at a dotted path, or ABSENT.

    A key may itself hold dots. In an array, a number picks one item and a name picks from each.

    >>> lookup({"air": [{"pm2.5": 7}, {"pm2.5": 9}]}, "air.pm2.5")
    [7, 9]
    """
    if type(node) is dict:
        if path in node:
            return node[path]
        for head, rest in _splits(path):
            if head in node and (found := lookup(node[head], rest)) is not ABSENT:
                return found
    elif type(node) is list:
        head, _, rest = path.partition(".")
        if head.isdecimal():
            if int(head) < len(node):
                return lookup(node[int(head)], rest) if rest else node[int(head)]
        else:
            check_batch(len(node))
            each = [lookup(item, rest if head == "*" else path) for item in node]
            if any(item is not ABSENT for item in each):
                return [None if item is ABSENT else item for item in each]
    return ABSENT


@lru_cache(maxsize=4096)
def _splits(path: str) -> list[tuple[str, str]]:
    return [(path[:at], path[at + 1 :]) for at, letter in enumerate(path) if letter == "."]


def _is_binary(payload: bytes) -> bool:
    # Every ASCII letter is also a msgpack integer: "5" would be 53 and "{" 123. Text wins.
    if len(payload) == 1 and payload[0] < 0x20:
        return not payload.isspace()
    return payload[:1] >= b"\x80" and not payload.startswith(_MARKS)


def _parse_text(text: str) -> Any:
    try:
        return from_json(text)
    except ValueError as error:
        if "recursion limit" in str(error):
            raise _too_deep() from None
        detail = f" ({error})" if text.startswith(("{", "[")) else ""
    try:
        return to_number(text)
    except ValueError:
        raise PayloadError("syntax", f"{brief(text)} is not a number or JSON{detail}") from None


def _unpack(payload: bytes) -> Any:
    try:
        if len(payload) > 512:
            # Unpacking allocates what each array header claims. A dry run shows the claims true.
            dry_run = msgpack.Unpacker(max_buffer_size=len(payload))
            dry_run.feed(payload)
            dry_run.skip()
        return msgpack.unpackb(payload, timestamp=1)
    except msgpack.StackError:
        raise _too_deep() from None
    except (ValueError, OverflowError, msgpack.UnpackException):
        raise PayloadError("syntax", f"{brief(payload)} is not text or msgpack") from None


def _check_nesting(document: Any) -> None:
    level = [document] if type(document) in _CONTAINERS else []
    for _ in range(MAX_NESTING):
        level = [
            child
            for node in level
            if type(node) is dict or not _CONTAINERS.isdisjoint(map(type, node))
            for child in (node.values() if type(node) is dict else node)
            if type(child) in _CONTAINERS
        ]
        if not level:
            return
    raise _too_deep()


def _too_deep() -> PayloadError:
    return PayloadError("nesting", f"the payload is nested more than {MAX_NESTING} levels deep")
