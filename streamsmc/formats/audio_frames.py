"""Frames of sound in MQTT messages: raw PCM, msgpack with a sequence number, or a WAV file."""

import io
import math
import wave
from typing import Any, Literal, NamedTuple

import msgpack
import numpy as np

from streamsmc.formats.audio import AudioReader
from streamsmc.formats.documents import PayloadError
from streamsmc.formats.values import brief

SampleFormat = Literal["s16le", "s24le", "s32le", "f32le", "u8"]
FrameFormat = Literal["pcm", "msgpack", "wav"]

LOWEST_RATE = 4000
MOST_SAMPLES_A_SECOND = 192_000  # Over all channels. A stream's memory is in proportion to it.
_WIDTHS = {"s16le": 2, "s24le": 3, "s32le": 4, "f32le": 4, "u8": 1}
SUBTYPES = {
    "s16le": "PCM_16",
    "s24le": "PCM_24",
    "s32le": "PCM_32",
    "f32le": "FLOAT",
    "u8": "PCM_U8",
}
SAMPLE_FORMATS = {subtype: name for name, subtype in SUBTYPES.items()}


class Frame(NamedTuple):
    """`samples` has the channels interleaved. `time` is the Unix time of the first."""

    rate: int
    channels: int
    sample_format: str
    samples: bytes = b""
    sequence: int | None = None
    time: float | None = None

    @property
    def stride(self) -> int:
        return self.channels * _WIDTHS[self.sample_format]

    @property
    def length(self) -> int:
        return len(self.samples) // self.stride

    def values(self) -> np.ndarray:
        """Floats [sample, channel], with full scale at 1."""
        if self.sample_format == "f32le":
            with np.errstate(invalid="ignore"):  # a signalling NaN is just a missing sample
                return np.frombuffer(self.samples, "<f4").astype(float).reshape(-1, self.channels)
        width = _WIDTHS[self.sample_format]
        words = np.zeros((len(self.samples) // width, 4), np.uint8)
        words[:, -width:] = np.frombuffer(self.samples, np.uint8).reshape(-1, width)
        words[:, -1] ^= 0x80 if self.sample_format == "u8" else 0
        return words.view("<i4").reshape(-1, self.channels) / 2.0**31


def to_bytes(values: np.ndarray, sample_format: str) -> bytes:
    """The inverse of `Frame.values`. Whole numbers are rounded and clipped."""
    if sample_format == "f32le":
        return values.astype("<f4").tobytes()
    width = _WIDTHS[sample_format]
    full = 2 ** (8 * width - 1)
    counts = np.rint(np.nan_to_num(values).clip(-1, 1) * full).clip(max=full - 1)
    counts += full if sample_format == "u8" else 0
    return counts.astype("<i4").reshape(-1, 1).view(np.uint8)[:, :width].tobytes()


def to_wav(values: np.ndarray, rate: int) -> bytes:
    """A 16-bit WAV file of values [sample, channel]."""
    with wave.open(buffer := io.BytesIO(), "wb") as file:
        file.setparams((values.shape[1], 2, rate, len(values), "NONE", ""))
        file.writeframes(to_bytes(values, "s16le"))
    return buffer.getvalue()


def decode(payload: bytes, kind: str, usual: Frame) -> Frame:
    """`kind` is a FrameFormat or "auto". What the payload does not say is taken from `usual`."""
    fields = _fields(payload) if kind in ("auto", "msgpack") else None
    if fields is not None:
        frame = usual._replace(**{k: fields[k] for k in Frame._fields if fields.get(k) is not None})
    elif kind == "msgpack":
        raise PayloadError("syntax", f"{brief(payload)} is not a msgpack map with binary samples")
    elif kind == "wav" or (kind == "auto" and payload[:4] == b"RIFF"):
        frame = _read_wav(payload)
    elif kind == "auto" and payload[:2] == b'{"' and payload.rstrip()[-1:] == b"}":
        raise PayloadError("syntax", f"{brief(payload)} is JSON, not audio")
    else:
        frame = usual._replace(samples=payload)
    check(frame)
    return frame


def check(frame: Frame) -> None:
    """Raise PayloadError unless the daemon can take the frame."""
    rate, channels, sample_format, samples, sequence, time = frame
    most = MOST_SAMPLES_A_SECOND
    if type(rate) is not int or not LOWEST_RATE <= rate <= most:
        problem = f"rate is {brief(rate)}; it must be a whole number from {LOWEST_RATE} to {most}"
    elif type(channels) is not int or not 1 <= channels <= most // rate:
        problem = f"channels is {brief(channels)}; at {rate} Hz it must be 1 to {most // rate}"
    elif not isinstance(sample_format, str) or sample_format not in _WIDTHS:
        problem = f"sample_format is {brief(sample_format)}; it must be one of {', '.join(_WIDTHS)}"
    elif len(samples) % frame.stride:
        problem = f"{len(samples)} bytes are not whole samples of {channels} x {sample_format}"
    elif sequence is not None and (type(sequence) is not int or not 0 <= sequence < 2**63):
        problem = f"sequence is {brief(sequence)}; it must be a whole number, 0 or more"
    elif time is not None and not (type(time) in (int, float) and math.isfinite(time)):
        problem = f"time is {brief(time)}; it must be a number of Unix seconds"
    else:
        return
    raise PayloadError("value", problem)


def _fields(payload: bytes) -> dict[str, Any] | None:
    """None for what is not msgpack. Raw PCM could hardly spell a whole map with a text key."""
    try:
        found = msgpack.unpackb(payload)
    except (ValueError, TypeError):
        return None
    if not isinstance(found, dict) or not any(len(key) > 2 for key in found):
        return None
    if not isinstance(found.get("samples"), bytes):
        raise PayloadError("value", f"the map has no binary `samples`, only {brief(list(found))}")
    return found


def _read_wav(payload: bytes) -> Frame:
    if payload[:4] != b"RIFF":  # a compressed format could unpack to any size
        raise PayloadError("syntax", f"{brief(payload)} is not a WAV file")
    try:
        with AudioReader(io.BytesIO(payload), "the payload") as audio:
            kept = SAMPLE_FORMATS.get(audio.subtype, "f32le")
            samples = b"".join(to_bytes(block, kept) for block in audio.blocks())
            return Frame(audio.rate, audio.channels, kept, samples)
    except ValueError as error:
        raise PayloadError("syntax", str(error)) from None
