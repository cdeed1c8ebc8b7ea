"""Sound that is read or written as it comes: raw samples, or WAV of unknown length.

libsndfile believes a WAV header's length, which a recorder on a pipe can only make up, and it will
not write WAV to a pipe at all.
"""

import contextlib
import io
import math
import struct
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from streamsmc.formats.audio import BLOCK, Sound
from streamsmc.formats.audio_frames import SAMPLE_FORMATS, SUBTYPES, Frame, to_bytes

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_KINDS = {(_PCM, 8): "u8", (_PCM, 16): "s16le", (_PCM, 24): "s24le", (_PCM, 32): "s32le"}
_KINDS[_FLOAT, 32] = "f32le"
_FORMAT = struct.Struct("<HHIIHH")  # coding, channels, rate, bytes a second, stride, bits
_UNKNOWN = 0xFFFFFFFF
_MADE_UP = 0x7F000000  # arecord, sox, GStreamer and FFmpeg claim lengths from here up; others 0
_LONGEST_HEADER = 2**24


class Incoming:
    """Bytes from a path, or from standard input for -, with a look at those to come."""

    def __init__(self, file: str) -> None:
        self.name = "standard input" if file == "-" else file
        self.live = file == "-" or not Path(file).is_file()
        self._cleanup, self._ahead = contextlib.ExitStack(), b""
        self._stream: Any = sys.stdin.buffer
        if file != "-":
            self._stream = self._cleanup.enter_context(Path(file).open("rb"))  # noqa: SIM115

    def close(self) -> None:
        self._cleanup.close()

    def peek(self, size: int) -> bytes:
        """The next `size` bytes, or fewer at the end."""
        self._ahead += self._stream.read(max(size - len(self._ahead), 0))
        return self._ahead[:size]

    def take(self, size: int) -> bytes:
        found, self._ahead = self.peek(size), self._ahead[size:]
        return found

    def read(self, size: int) -> bytes:
        """Up to `size` bytes, without waiting for more than one."""
        return self.take(min(size, len(self._ahead))) or self._stream.read1(size)

    def spooled(self) -> BinaryIO:
        """All the rest, in a temporary file."""
        copy: Any = tempfile.TemporaryFile()  # noqa: SIM115
        copy.writelines(iter(lambda: self.read(io.DEFAULT_BUFFER_SIZE), b""))
        copy.seek(0)
        self.close()
        return copy


class SampleReader(Sound):
    """Bare samples, of which there are `length` bytes. A last, partial sample is left out."""

    def __init__(self, incoming: Incoming, shape: Frame, length: float = math.inf) -> None:
        self.name, self.live, self.subtype = incoming.name, incoming.live, SUBTYPES[shape[2]]
        self.rate, self.channels = shape.rate, shape.channels
        self._incoming, self._shape, self._left = incoming, shape, length

    def close(self) -> None:
        self._incoming.close()

    def blocks(self, size: int = BLOCK) -> Iterator[np.ndarray]:
        stride = self._shape.stride
        while not self.stopped:
            samples = self._incoming.take(int(min(size * stride, self._left)))
            self._left -= len(samples)
            if len(samples) < stride:
                return
            yield self._shape._replace(samples=samples[: len(samples) // stride * stride]).values()


def read_wav_header(incoming: Incoming) -> tuple[Frame, float] | None:
    """The shape of the samples and their length in bytes; or None, if they are not plain ones.

    In that case nothing has been used up.
    """
    at, shape = 12, None
    while at < _LONGEST_HEADER and len(header := incoming.peek(at + 8)) == at + 8:
        name, length = struct.unpack_from("<4sI", header, at)
        at += 8
        if name == b"data" and shape:
            incoming.take(at)
            return shape, length if 0 < length < _MADE_UP else math.inf
        if name == b"fmt " and len(chunk := incoming.peek(at + min(length, 26))[at:]) >= 16:
            coding, channels, rate, _, _, bits = _FORMAT.unpack_from(chunk)
            coding = int.from_bytes(chunk[24:], "little") if coding == _EXTENSIBLE else coding
            if not (rate and channels):
                break
            if (coding, bits) not in _KINDS:
                return None
            shape = Frame(rate, channels, _KINDS[coding, bits])
        at += length + length % 2
    raise ValueError(f"{incoming.name} has a WAV header that is damaged or cut short")


@contextlib.contextmanager
def write_pipe(
    rate: int, channels: int, subtype: str, raw: str
) -> Iterator[Callable[[np.ndarray], None]]:
    """Yields a function that sends samples to standard output at once.

    They go as WAV, unless `raw` names a kind of bare samples.
    """
    kind = raw or SAMPLE_FORMATS.get(subtype, "f32le" if subtype == "DOUBLE" else "s16le")
    stream, stride = sys.stdout.buffer, Frame(rate, channels, kind).stride
    coding, bits = next(key for key, name in _KINDS.items() if name == kind)

    def write(samples: np.ndarray) -> None:
        stream.write(to_bytes(samples, kind))
        stream.flush()

    if not raw:
        stream.write(struct.pack("<4sI8sI", b"RIFF", _UNKNOWN, b"WAVEfmt ", _FORMAT.size))
        stream.write(_FORMAT.pack(coding, channels, rate, rate * stride, stride, bits))
        stream.write(struct.pack("<4sI", b"data", _UNKNOWN))
    yield write
