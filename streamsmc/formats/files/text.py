"""A file or standard input as text that can be read more than once, whatever its encoding."""

import codecs
import gzip
import io
import os
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from pathlib import Path
from typing import IO

import charset_normalizer

from streamsmc.formats.files.pipe import Pipe
from streamsmc.formats.files.table import plain_name

WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
LONGEST_LINE = 1 << 20  # characters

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
    WORKBOOK_MARKS: "a workbook or an archive; save the table as CSV",
    (b"%PDF-", b"{\\rtf", b"%!PS"): "a document, not a table; export its data as CSV",
    (b"\x89PNG", b"\xff\xd8\xff", b"GIF8"): "a picture, not a table",
    (b"SQLite format 3",): "a database; export a table from it as CSV",
    (b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd"): "compressed; unpack it first",
    (b"RIFF", b"OggS", b"fLaC"): "audio; give a table or a GPX track",
}


class Text:
    """`source` is a path, "-" or a file. `names` that occur in it help to tell its code page.

    `cleanup` owns the temporary copy that a pipe or a compressed file needs. With `follow`, a pipe
    that stays open is left so, as `pipe`, and the text is only its start.
    """

    def __init__(
        self,
        source: str | Path | IO[bytes],
        cleanup: ExitStack,
        encoding: str | None,
        names: Sequence[str],
        follow: bool = False,
    ) -> None:
        self.pipe: Pipe | None = None
        self.following = False
        self._given_encoding, self._names = encoding, names
        if not isinstance(source, str | Path):
            stream = source
        elif source == "-":
            stream = sys.stdin.buffer
        else:
            stream = cleanup.enter_context(Path(source).open("rb"))  # noqa: SIM115
        self._file = stream
        if follow and not stream.seekable() and os.name == "posix":
            self._file = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            pipe = Pipe(stream.fileno(), self._file)
            self.pipe = pipe if pipe.copy_start() else None
        elif source == "-" or not stream.seekable():
            self._file = _copy(stream, cleanup)
        try:
            if self.head.startswith(b"\x1f\x8b"):
                self.finish()
                self._file = _copy(gzip.GzipFile(fileobj=self.binary(), mode="rb"), cleanup)
            if self.head.startswith(b"PK\x03\x04"):
                self.finish()
                self._file = _only_member(self.binary(), cleanup) or self._file
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"the gzip data is damaged: {error}") from None
        except (zipfile.BadZipFile, RuntimeError) as error:
            raise ValueError(f"the workbook or zip archive cannot be opened: {error}") from None

    @property
    def head(self) -> bytes:
        with self.binary() as file:
            return file.read(_HEAD)

    def binary(self) -> IO[bytes]:
        """The bytes from the top. Use one such file, or one iterator of `lines`, at a time."""
        self._file.flush()
        os.lseek(self._file.fileno(), 0, os.SEEK_SET)
        return open(self._file.fileno(), "rb", closefd=False)

    def lines(self, in_pieces: bool = False) -> Iterator[str]:
        """The lines from the top, each ending in a line feed.

        A line past the limit is refused, or else comes `in_pieces`. Once `following` is set, the
        lines go on with those that the pipe is yet to give.
        """
        encoding, pipe = self._encoding, self.following and self.pipe
        lines = pipe.lines(encoding, LONGEST_LINE) if pipe else self._stored(encoding)
        for number, line in enumerate(lines, 1):
            if len(line) > LONGEST_LINE and line[-1] != "\n" and not in_pieces:
                raise ValueError(
                    f"line {number} is longer than {LONGEST_LINE:,} characters, the limit; "
                    "a table has a line for each row"
                )
            yield line.lstrip("\N{BYTE ORDER MARK}") if number == 1 else line

    def finish(self) -> None:
        """Wait for the end of the pipe after all."""
        if self.pipe:
            self.pipe.copy_rest()
            self.pipe = None

    @property
    def size(self) -> int:
        return os.fstat(self._file.fileno()).st_size

    @property
    def share_read(self) -> float:
        return os.lseek(self._file.fileno(), 0, os.SEEK_CUR) / max(self.size, 1)

    @cached_property
    def _encoding(self) -> str:
        encoding = self._given_encoding or _detect(self.head, self._names)
        try:
            "0".encode(encoding)
        except LookupError:
            raise ValueError(f"the encoding {encoding!r} is unknown; set --encoding") from None
        return encoding

    def _stored(self, encoding: str) -> Iterator[str]:
        with io.TextIOWrapper(self.binary(), encoding, "replace") as file:
            yield from iter(partial(file.readline, LONGEST_LINE + 1), "")


def _only_member(file: IO[bytes], cleanup: ExitStack) -> IO[bytes] | None:
    """The one file in a zip archive. None for a workbook, which is such an archive too."""
    with zipfile.ZipFile(file) as archive:
        names = [name for name in archive.namelist() if not re.match(r"__MACOSX/|.*/$", name)]
        if "content.xml" in names or any(name.lower().startswith("xl/") for name in names):
            return None
        if "[Content_Types].xml" in names:
            raise ValueError("this is a document, not a workbook; export its data as CSV")
        if len(names) != 1:
            raise ValueError(f"this archive holds {len(names)} files; unpack it, and give one")
        with archive.open(names[0]) as member:
            return _copy(member, cleanup)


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
        raise ValueError("this is not text, nor a workbook, Parquet or FIT file")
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
