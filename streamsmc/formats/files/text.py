"""A file or standard input as text that can be read more than once, whatever its encoding."""

import codecs
import gzip
import os
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import charset_normalizer

from streamsmc.formats.files.pipe import Pipe
from streamsmc.formats.files.table import plain_name

_HEAD = 1 << 16
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [
    *(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 949, 950, 850)),
    "gb18030",
    "mac_roman",
]
_NOT_TEXT = {
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"): "a workbook or an archive; save the table as CSV",
    (b"RIFF", b"OggS", b"fLaC"): "audio; give a table or a GPX track",
}


class Text:
    """`source` is a path or "-". `names`, which should occur in it, help to tell its code page.

    `cleanup` owns the temporary copy that a pipe or a compressed file needs. With `follow`, a pipe
    that stays open is left so, as `pipe`, and the text is only its start.
    """

    def __init__(
        self,
        source: str | Path,
        cleanup: ExitStack,
        encoding: str | None,
        names: Sequence[str],
        follow: bool = False,
    ) -> None:
        self.pipe: Pipe | None = None
        self.following = False
        stream: IO[bytes] = sys.stdin.buffer
        if source != "-":
            stream = cleanup.enter_context(Path(source).open("rb"))  # noqa: SIM115
        self._file = stream
        if follow and not stream.seekable() and os.name == "posix":
            self._file = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            pipe = Pipe(stream.fileno(), self._file)
            self.pipe = pipe if pipe.copy_start() else None
        elif source == "-" or not stream.seekable():
            self._file = _copy(stream, cleanup)
        if self._head().startswith(b"\x1f\x8b"):
            self.finish()
            try:
                self._file = _copy(gzip.GzipFile(fileobj=self._file, mode="rb"), cleanup)
            except (EOFError, zlib.error, gzip.BadGzipFile) as error:
                raise ValueError(f"the gzip data is damaged: {error}") from None
        self._size = self._file.seek(0, os.SEEK_END)
        self._encoding = encoding or _detect(self._head(), names)
        try:
            "0".encode(self._encoding)
        except LookupError:
            raise ValueError(
                f"the encoding {self._encoding!r} is unknown; set --encoding"
            ) from None

    def lines(self) -> Iterator[str]:
        """The lines from the top, each ending in a line feed. Use one such iterator at a time.

        Once `following` is set, they go on with those that the pipe is yet to give.
        """
        lines = self.pipe.lines(self._encoding) if self.pipe and self.following else self._stored()
        if first := next(lines, ""):
            yield first.lstrip("\N{BYTE ORDER MARK}")
        yield from lines

    def finish(self) -> None:
        """Wait for the end of the pipe after all."""
        if self.pipe:
            self.pipe.copy_rest()
            self.pipe, self._size = None, self._file.seek(0, os.SEEK_END)
            self._file.seek(0)

    @property
    def share_read(self) -> float:
        return os.lseek(self._file.fileno(), 0, os.SEEK_CUR) / max(self._size, 1)

    def _stored(self) -> Iterator[str]:
        descriptor = self._file.fileno()
        os.lseek(descriptor, 0, os.SEEK_SET)
        with open(descriptor, encoding=self._encoding, errors="replace", closefd=False) as lines:
            yield from lines

    def _head(self) -> bytes:
        self._file.seek(0)
        head = self._file.read(_HEAD)
        self._file.seek(0)
        return head


def _copy(stream: IO[bytes] | gzip.GzipFile, cleanup: ExitStack) -> IO[bytes]:
    copy = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(stream, copy)
    copy.flush()
    return copy


def _detect(head: bytes, names: Sequence[str]) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    for marks, kind in _NOT_TEXT.items():
        if head.startswith(marks):
            raise ValueError(f"this is {kind}")
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > len(head) / 50:
        raise ValueError("this is not text; give a CSV, JSON Lines or GPX file")
    if declared := re.match(rb"""\s*<\?xml[^>]*encoding=["']((?!(?i:utf))[\w-]+)""", head):
        return declared[1].decode()

    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    broken = text.count("\N{REPLACEMENT CHARACTER}")
    foreign = [plain_name(name) for name in names if not name.isascii()]
    for encoding in ["utf-8", *_CODE_PAGES] if foreign else []:
        decoded = plain_name(head.decode(encoding, "replace"))
        if all(name in decoded for name in foreign):
            return encoding
    if 4 * broken <= len(re.findall(r"[^\x00-\x7f]", text)):
        return "utf-8"
    # A table has too few words for a statistical guess, unless whole words are in another script.
    if not re.search(rb"[\x80-\xff]{3}", head):
        return "cp1252"
    wordy = b"\n".join(line for line in head.splitlines() if not line.isascii())
    best = charset_normalizer.from_bytes(wordy, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
