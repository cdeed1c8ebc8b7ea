"""How `feed` sends sound: msgpack frames of 20 ms with a sequence number."""

import asyncio
import itertools
import time
from collections.abc import AsyncIterator, Callable
from pathlib import Path

import numpy as np

from streamsmc.daemon.config.broker import Broker
from streamsmc.daemon.mqtt.connection import connect
from streamsmc.formats.audio import AudioReader, named_as_audio
from streamsmc.formats.audio_frames import Frame, check, to_bytes
from streamsmc.formats.messages import pack

_FRAMES_A_SECOND = 50
_MICROPHONE_RATE = 16000
_MICROPHONE_QUEUE = 500  # Frames.
_MICROPHONE_TIMEOUT = 10  # Seconds.
_MARKS = (b"RIFF", b"RF64", b"fLaC", b"OggS", b"ID3\x02", b"ID3\x03", b"ID3\x04")


def is_sound(file: str) -> bool:
    path = Path(file)
    if named_as_audio(path):
        return True
    if not path.is_file():  # Reading from a pipe would use up its start.
        return False
    with path.open("rb") as opened:
        return opened.read(4) in _MARKS


async def file_frames(
    audio: AudioReader, speed: float, most_a_second: float, show: Callable[[float], None]
) -> AsyncIterator[Frame]:
    """Each frame when its last sample is due. A `speed` or `most_a_second` of 0 sets no limit."""
    kind = "s16le" if audio.subtype in ("PCM_16", "PCM_U8", "PCM_S8") else "f32le"
    started = due = time.monotonic()
    sent = 0
    for sequence, block in enumerate(audio.blocks(audio.rate // _FRAMES_A_SECOND or 1)):
        sent += len(block)
        paced = started + (speed and sent / audio.rate / speed)
        due = max(due + (most_a_second and 1 / most_a_second), paced)
        await asyncio.sleep(max(due - time.monotonic(), 0))
        yield Frame(audio.rate, audio.channels, kind, to_bytes(block, kind), sequence)
        show(min(sent / max(audio.frames, 1), 1))


async def microphone_frames(device: str) -> AsyncIterator[Frame]:
    """Frames that we are too slow to send are dropped, which their sequence numbers show."""
    try:
        import sounddevice
    except ImportError:
        raise ValueError("a microphone needs: pip install sounddevice") from None
    except OSError as error:
        raise ValueError(f"{error}; install PortAudio, such as Debian's libportaudio2") from None
    loop, numbers = asyncio.get_running_loop(), itertools.count()
    frames: asyncio.Queue[Frame] = asyncio.Queue(_MICROPHONE_QUEUE)

    def keep(samples: bytes) -> None:
        frame = Frame(rate, 1, "s16le", samples, next(numbers))
        if not frames.full():
            frames.put_nowait(frame)

    def heard(block: np.ndarray, *_: object) -> None:
        loop.call_soon_threadsafe(keep, to_bytes(block, "s16le"))

    chosen = None if device == "default" else int(device) if device.isdecimal() else device
    try:
        rate = _MICROPHONE_RATE
        try:
            sounddevice.check_input_settings(chosen, channels=1, samplerate=rate)
        except sounddevice.PortAudioError:
            rate = int(sounddevice.query_devices(chosen, "input")["default_samplerate"])
        size = rate // _FRAMES_A_SECOND
        with sounddevice.InputStream(rate, size, chosen, channels=1, callback=heard):
            while True:
                yield await asyncio.wait_for(frames.get(), _MICROPHONE_TIMEOUT)
    except TimeoutError:
        raise ValueError(f"the microphone {device!r} has stopped giving sound") from None
    except sounddevice.PortAudioError as error:
        raise ValueError(f"cannot record from the microphone {device!r}: {error}") from None


async def send_frames(frames: AsyncIterator[Frame], broker: Broker, topic: str) -> float:
    """Returns the seconds of sound sent."""
    seconds = 0.0
    async with connect(broker) as connection:
        async for frame in frames:
            check(frame)
            fields = {name: value for name, value in frame._asdict().items() if value is not None}
            await connection.send(topic, pack(fields, "msgpack"))
            seconds += frame.length / frame.rate
        await connection.drain()
    return seconds
