"""Audio files, read and written a block at a time. Samples are floats with full scale at 1."""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np
import soundfile

BLOCK = 8192
READABLE = "WAV, FLAC, Ogg, MP3, M4A, AAC or WebM"
_LONGEST_HEADER = 16384
_FORMAT_OF = {"aif": "AIFF", "oga": "OGG", "opus": "OGG", "wave": "WAV"}
_DEPTHS = ("PCM_S8", "PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")
_ENDINGS = {"wav", "flac", "ogg", "mp3", "aiff", "au", "caf", *_FORMAT_OF}
_ENDINGS |= {"m4a", "m4b", "mp4", "aac", "webm", "weba", "mka"}


def named_as_audio(path: str | Path) -> bool:
    """Whether a file that cannot be read as audio should be reported as such."""
    return Path(path).suffix[1:].lower() in _ENDINGS


class _Sequential(soundfile.SoundFile):
    def seekable(self) -> bool:
        # soundfile would seek after each read, and the MP3 decoder loses its state on a seek.
        return False


class Sound:
    """A source of samples. A `live` one gives them as they happen, and only once.

    `frames` is the length that a header claims, or 0. It suits a progress bar and nothing else.
    `subtype` is the depth or the codec, in libsndfile's words.
    """

    name: str
    rate: int
    channels: int
    subtype: str
    frames = 0
    live = False
    stopped = False  # set it to have a live one end after the block under way

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        pass

    def blocks(self, size: int = BLOCK) -> Iterator[np.ndarray]:
        """Arrays [sample, channel] of `size` samples, but for the last."""
        raise NotImplementedError

    def mono(self, size: int = BLOCK) -> Iterator[np.ndarray]:
        """The mean of the channels. Non-finite samples are 0."""
        return (np.where(np.isfinite(b), b, 0).mean(axis=1) for b in self.blocks(size))

    def share(self, samples: int) -> float:
        """How much of the whole this many samples are, or 0 if that is not known."""
        return min(samples / self.frames, 1) if self.frames else 0.0


class AudioReader(Sound):
    """WAV, FLAC, Ogg, MP3 or whatever else libsndfile reads, told by content and not by name."""

    def __init__(self, source: str | Path | BinaryIO, name: str | None = None) -> None:
        self.name = name or str(source)
        size = 0
        if isinstance(source, str | Path):
            with Path(source).open("rb") as file:  # for the system's own account of a bad path
                size = os.fstat(file.fileno()).st_size
                source = os.dup(file.fileno())  # type: ignore[assignment]
        try:
            self._file = _Sequential(source)
        except soundfile.LibsndfileError as error:
            raise ValueError(
                f"{self.name} cannot be read as audio ({_reason(error)}); use {READABLE}"
            ) from None
        self.rate, self.channels = self._file.samplerate, self._file.channels
        self.frames, self.subtype = self._file.frames, self._file.subtype
        if not self.frames and size > _LONGEST_HEADER:  # as left by a recorder that was cut off
            self._file.close()
            raise ValueError(f"{self.name} has {size:,} bytes, but its header says it is empty")

    def close(self) -> None:
        self._file.close()

    def blocks(self, size: int = BLOCK) -> Iterator[np.ndarray]:
        done = 0
        while True:
            try:
                block = self._file.read(size, always_2d=True)
            except soundfile.LibsndfileError as error:
                at = f"{done / self.rate:.1f} s"
                raise ValueError(f"{self.name} is damaged after {at} ({_reason(error)})") from None
            if not len(block):
                return
            done += len(block)
            yield block


@contextlib.contextmanager
def write_audio(
    path: str | Path, rate: int, channels: int, subtype: str | None = None
) -> Iterator[Callable[[np.ndarray], None]]:
    """Yields a function that appends samples. The file appears only once it is complete.

    The format follows the name's ending. The depth is `subtype` where that format has it.
    """
    path = Path(path)
    ending = path.suffix[1:].lower()
    kind = _FORMAT_OF.get(ending, ending.upper())
    if kind == "RAW" or kind not in soundfile.available_formats():
        raise ValueError(f"{path} has no audio ending; use .wav, .flac, .ogg or .mp3")
    subtype = "OPUS" if ending == "opus" else _depth(kind, subtype)
    partial = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        partial.touch()
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        with soundfile.SoundFile(partial, "w", rate, channels, subtype, format=kind) as file:
            yield lambda samples: _append(file, samples)
        partial.replace(path)
    except soundfile.LibsndfileError as error:
        shape = f"{channels}-channel {kind} at {rate} Hz"
        raise ValueError(f"{path} cannot be written as {shape} ({_reason(error)})") from None
    finally:
        partial.unlink(missing_ok=True)


def _depth(kind: str, wanted: str | None) -> str | None:
    """The wanted depth, or else the format's deepest below it, or else the format's default."""
    choices = _DEPTHS[: _DEPTHS.index(wanted) + 1] if wanted in _DEPTHS else ()
    return next((d for d in reversed(choices) if soundfile.check_format(kind, d)), None)


def _append(file: Any, samples: np.ndarray) -> None:
    if file.subtype not in ("FLOAT", "DOUBLE"):
        samples = np.clip(samples, -1, 1)
    if file.subtype.startswith("PCM"):
        # libsndfile rounds down, which would turn near silence into a buzz of 0 and -1.
        levels = 2.0 ** (int(file.subtype[4:].lstrip("SU")) - 1)
        samples = np.rint(samples * levels) / levels
    for start in range(0, len(samples), BLOCK):  # a long write overflows the Vorbis stack
        file.write(samples[start : start + BLOCK])


def _reason(error: Any) -> str:
    return error.error_string.removeprefix("Error : ").rstrip(".")
