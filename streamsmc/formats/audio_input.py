"""Which reader a source of sound needs, told by its first bytes."""

import re
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamsmc.formats.audio import AudioReader, Sound, named_as_audio
from streamsmc.formats.audio_codecs import CodecReader
from streamsmc.formats.audio_frames import Frame
from streamsmc.formats.audio_pipes import Incoming, SampleReader, read_wav_header

_START = 12  # bytes
_WAV = re.compile(rb"RIFF|RF64")
# MP4, Matroska and bare AAC, which libsndfile cannot read.
_NEEDS_CODECS = re.compile(rb"....ftyp|\x1a\x45\xdf\xa3|\xff[\xf0\xf1\xf8\xf9]", re.DOTALL)
_OTHER_SOUND = re.compile(rb"fLaC|OggS|ID3[\x02-\x04]|\xff[\xe2\xe3\xf2\xf3\xfa\xfb]")


def is_sound(file: str) -> bool:
    """Whether a file, or - for standard input, is sound and not a table. It uses up nothing."""
    if file == "-":
        start = _peek(sys.stdin.buffer)
        if start and b"RIFF".startswith(start) | b"RF64".startswith(start):  # more is to come
            return True
        return any(marks.match(start) for marks in (_WAV, _NEEDS_CODECS, _OTHER_SOUND))
    if named_as_audio(file):
        return True
    if not Path(file).is_file():
        return False
    with Path(file).open("rb") as opened:
        start = opened.read(_START)
    if any(marks.match(start) for marks in (_WAV, _NEEDS_CODECS, _OTHER_SOUND)):
        return True
    try:
        with AudioReader(file):
            return not start.startswith(b"\xff\xfe")  # UTF-16 text can pass for MPEG
    except ValueError:
        return False


def open_sound(file: str | Path, raw: Frame | None = None) -> Sound:
    """Open a file, a named pipe, or - for standard input. `raw` describes bare samples."""
    if not raw and file != "-" and Path(file).is_file():
        return _open_file(Path(file))
    incoming = Incoming(str(file))
    try:
        start = incoming.peek(_START)
        if raw and _WAV.match(start) and start[8:] == b"WAVE":
            raise ValueError(f"{incoming.name} has a WAV header; leave out --raw")
        if raw:
            return SampleReader(incoming, raw)
        if not start:
            raise ValueError(f"{incoming.name} is empty")
        if _WAV.match(start) and (header := read_wav_header(incoming)):
            return SampleReader(incoming, *header)
        if not any(marks.match(start) for marks in (_WAV, _NEEDS_CODECS, _OTHER_SOUND)):
            raise ValueError(
                f"{incoming.name} starts with no header of sound; "
                "for raw samples give their kind, as in --raw s16le --rate 16000"
            )
        return _decode(incoming, bool(_NEEDS_CODECS.match(start)))
    except BaseException:
        incoming.close()
        raise


class Excerpt(NamedTuple):
    samples: np.ndarray
    rate: int

    def like(self, rate: int, channels: int) -> np.ndarray:
        """At this rate, as [sample, channel]. Another number of channels is mixed to one."""
        samples = np.nan_to_num(self.samples, posinf=0, neginf=0)
        if samples.shape[1] != channels:
            samples = samples.mean(axis=1, keepdims=True)
        if rate == self.rate or not (length := len(samples) * rate // self.rate):
            return samples
        spectrum = np.fft.rfft(samples, axis=0, norm="forward")
        return np.fft.irfft(spectrum, length, axis=0, norm="forward")


def read_excerpt(file: str | Path, seconds: float, raw: Frame | None = None) -> Excerpt:
    """The start of a recording. `raw` describes it only if it has no header."""
    bare = raw and raw.rate and raw.sample_format and not is_sound(str(file))
    with open_sound(file, raw if bare else None) as sound:
        nothing = np.empty((0, sound.channels))
        return Excerpt(next(sound.blocks(int(seconds * sound.rate)), nothing), sound.rate)


def _open_file(path: Path) -> Sound:
    with path.open("rb") as opened:
        start = opened.read(_START)
    tagged_aac = start.startswith(b"ID3") and path.suffix.lower() == ".aac"
    return CodecReader(path) if tagged_aac or _NEEDS_CODECS.match(start) else AudioReader(path)


def _decode(incoming: Incoming, needs_codecs: bool) -> Sound:
    """Without the extra, libsndfile gets what it can read, but only once the pipe has closed."""
    if needs_codecs or CodecReader.available():
        return CodecReader(incoming)
    sound = AudioReader(incoming.spooled(), incoming.name)
    sound.live = True
    return sound


def _peek(stream: Any) -> bytes:
    if hasattr(stream, "peek"):
        return stream.peek(_START)[:_START]
    start = stream.read(_START)
    stream.seek(-len(start), 1)
    return start
