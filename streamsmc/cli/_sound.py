"""Where the commands get their sound: a file, a pipe or a microphone, and the flags that say so."""

import contextlib
import functools
import itertools
import queue
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any, get_args

import click
import numpy as np

from streamsmc.formats.audio import BLOCK, Sound
from streamsmc.formats.audio_frames import Frame, SampleFormat
from streamsmc.formats.audio_input import open_sound

_MICROPHONE_RATE = 16000
_MICROPHONE_QUEUE = 500  # Blocks.
_MICROPHONE_TIMEOUT = 10  # Seconds.

_FLAGS = [
    click.option("--microphone", metavar="DEVICE", help="Listen to this device, or default."),
    click.option(
        "--raw",
        type=click.Choice(get_args(SampleFormat)),
        help="The sound is samples of this kind, with no header. It needs --rate.",
    ),
    click.option(
        "--rate",
        type=click.IntRange(1000, 768_000),
        metavar="HZ",
        help="Of raw samples, or to ask of the microphone.",
    ),
    click.option(
        "--channels", type=click.IntRange(1, 64), metavar="N", help="Likewise. [default: 1]"
    ),
]


def sound_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command gets `microphone`, and `raw`: a frame with no samples, or None.

    With a microphone, the frame's rate is 0 unless one was asked for.
    """

    @functools.wraps(command)
    def gathered(raw: str | None, rate: int | None, channels: int | None, **flags: Any) -> None:
        recording = flags["microphone"] is not None
        if raw and not rate:
            raise click.UsageError("--raw needs --rate, since raw samples do not say theirs.")
        if (rate or channels) and not (raw or recording):
            raise click.UsageError("--rate and --channels go with --raw or --microphone.")
        shape = Frame(rate or 0, channels or 1, raw or "")
        command(raw=shape if raw or recording else None, **flags)

    for flag in reversed(_FLAGS):
        gathered = flag(gathered)
    return gathered


@contextlib.contextmanager
def listen(file: str | None, microphone: str | None, raw: Frame | None) -> Iterator[Sound]:
    """Open the file, or else the microphone. Ctrl-C or SIGTERM is the end of live sound.

    The command then finishes as usual, and keeps what it has recorded. A second signal stops it.
    """
    sound = open_sound(file, raw) if file else Microphone(str(microphone), raw)
    with sound, contextlib.ExitStack() as cleanup:

        def stop(*_: object) -> None:
            cleanup.close()
            sound.stopped = True

        if sound.live and threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                cleanup.callback(signal.signal, number, signal.signal(number, stop))
        yield sound


class Microphone(Sound):
    """Blocks that are not taken in time are lost, and come as NaN."""

    live, subtype = True, "PCM_16"

    def __init__(self, device: str, wanted: Frame | None) -> None:
        try:
            import sounddevice
        except ImportError:
            raise ValueError(
                "a microphone needs the extra `microphone`: pip install sounddevice"
            ) from None
        except OSError as error:
            raise ValueError(
                f"{error}; install PortAudio, such as Debian's libportaudio2"
            ) from None
        self.name, self._library = f"the microphone {device!r}", sounddevice
        self._device = (
            None if device == "default" else int(device) if device.isdecimal() else device
        )
        rate, self.channels = wanted[:2] if wanted else (0, 1)
        with self._explained():
            self.rate = rate or self._usual_rate()

    def blocks(self, size: int = BLOCK) -> Iterator[np.ndarray]:
        waiting: queue.Queue[tuple[int, np.ndarray]] = queue.Queue(_MICROPHONE_QUEUE)
        numbers, expected = itertools.count(), 0

        def heard(block: np.ndarray, *_: object) -> None:
            with contextlib.suppress(queue.Full):
                waiting.put_nowait((next(numbers), block.astype(float)))

        options = {"channels": self.channels, "callback": heard}
        with self._explained(), self._library.InputStream(self.rate, size, self._device, **options):
            while not self.stopped:
                number, block = waiting.get(timeout=_MICROPHONE_TIMEOUT)
                yield from (np.full_like(block, np.nan) for _ in range(expected, number))
                yield block
                expected = number + 1

    def _usual_rate(self) -> int:
        library, rate = self._library, _MICROPHONE_RATE
        try:
            library.check_input_settings(self._device, channels=self.channels, samplerate=rate)
        except library.PortAudioError:
            return int(library.query_devices(self._device, "input")["default_samplerate"])
        return rate

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except queue.Empty:
            raise ValueError(f"{self.name} has stopped giving sound") from None
        except self._library.PortAudioError as error:
            raise ValueError(f"cannot record from {self.name}: {error}") from None
