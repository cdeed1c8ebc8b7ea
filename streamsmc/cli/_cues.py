"""Sends predicted beats at their time, as OSC and as MIDI clock; and the flags that say where."""

import contextlib
import functools
import socket
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import click
import mido
import mido.sockets
from pythonosc.udp_client import SimpleUDPClient

from streamsmc.audio.metronome import Cue, Metronome
from streamsmc.cli._files import note

EARLIEST, LATEST = -0.2, 2.0  # offsets, in seconds
_CONNECT_SECONDS = 5
_MISSES = 8  # a few are usual while a pipe's backlog is cleared
_LATE = (
    "beats are known too late to be sent; use shorter buffers, a longer lead or a later --offset"
)

_FLAGS = [
    click.option(
        "--osc",
        multiple=True,
        metavar="HOST:PORT[/ADDRESS]",
        help="Send each beat here as OSC over UDP. [default address: /beat]",
    ),
    click.option(
        "--midi",
        multiple=True,
        metavar="PORT",
        help="Send MIDI clock to the port with this in its name, to a new port if it is "
        "`virtual`, or to tcp://HOST:PORT.",
    ),
    click.option(
        "--offset",
        type=click.FloatRange(EARLIEST, LATEST),
        default=0.0,
        metavar="SECONDS",
        help="Send this much after the beat; below 0, before it. [default: 0]",
    ),
]


class Targets(NamedTuple):
    osc: tuple[str, ...]
    midi: tuple[str, ...]
    offset: float


def cue_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command gets `targets`, which is None if there is nowhere to send."""

    @functools.wraps(command)
    def gathered(osc: tuple[str, ...], midi: tuple[str, ...], offset: float, **flags: Any) -> None:
        if offset and not (osc or midi):
            raise click.UsageError("--offset goes with --osc or --midi.")
        command(targets=Targets(osc, midi, offset) if osc or midi else None, **flags)

    for flag in reversed(_FLAGS):
        gathered = flag(gathered)
    return gathered


class Sender:
    """Runs a metronome in a thread. A receiver that fails is noted once, and stops no other."""

    def __init__(self, targets: Targets, cleanup: contextlib.ExitStack) -> None:
        self._osc = {text: _open_osc(text, cleanup) for text in targets.osc}
        self._midi = {text: _open_midi(text, cleanup) for text in targets.midi}
        self._offset, self._origin, self._metronome = targets.offset, 0.0, Metronome()
        self._changed, self._closing = threading.Condition(), False
        self._noted: set[str] = set()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def add(self, cues: list[Cue], origin: float) -> None:
        """`origin` is `time.monotonic()` at the cues' time 0, as now known."""
        with self._changed:
            self._origin = origin + self._offset
            for cue in cues:
                self._metronome.add(cue)
            self._changed.notify()

    def finish(self) -> None:
        """Wait until every beat has been sent."""
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join()

    def close(self) -> None:
        with self._changed:
            self._closing, self._metronome = True, Metronome()
            self._send([], ["stop"])
            self._changed.notify()

    def _run(self) -> None:
        with self._changed:
            while self._metronome.pending or not self._closing:
                self._changed.wait(min(self._metronome.due + self._origin - time.monotonic(), 60))
                self._send(*self._metronome.take(time.monotonic() - self._origin))
                if self._metronome.missed >= _MISSES:
                    self._note_once("late", _LATE)

    def _send(self, beats: list[Cue], messages: list[str]) -> None:
        for receivers, items in ((self._osc, beats), (self._midi, messages)):
            for name, send in receivers.items():
                try:
                    for item in items:
                        send(item)
                except (OSError, ValueError) as error:
                    self._note_once(name, f"cannot send to {name}: {error}")

    def _note_once(self, subject: str, remark: str) -> None:
        if subject not in self._noted:
            self._noted.add(subject)
            note(remark)


@contextlib.contextmanager
def sending(targets: Targets) -> Iterator[Sender]:
    with contextlib.ExitStack() as cleanup:
        cleanup.callback((sender := Sender(targets, cleanup)).close)
        yield sender


def _host_and_port(flag: str, text: str) -> tuple[str, int, str]:
    with contextlib.suppress(ValueError):
        parts = urlsplit(text if "://" in text else f"//{text}")
        if parts.hostname and parts.port:
            return parts.hostname, parts.port, parts.path
    raise ValueError(f"{flag} is {text!r}; it needs a host and a port, as in 127.0.0.1:9000")


def _open_osc(text: str, cleanup: contextlib.ExitStack) -> Callable[[Any], None]:
    host, port, address = _host_and_port("--osc", text)
    try:  # Looked up once, and as IPv4 if it can be, on which most receivers listen.
        found = min(socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM))
    except OSError as error:
        raise ValueError(f"--osc {text}: {error.strerror}") from None
    client = SimpleUDPClient(str(found[4][0]), port, allow_broadcast=True)
    cleanup.callback(client.close)
    return lambda cue: client.send_message(
        address or "/beat", [cue.position, cue.meter, cue.bpm, cue.bar_confidence]
    )


def _open_midi(text: str, cleanup: contextlib.ExitStack) -> Callable[[Any], None]:
    try:
        port = _midi_socket(text) if text.startswith("tcp://") else _midi_device(text)
    except ImportError:
        raise ValueError("a MIDI port needs the extra `midi`: pip install python-rtmidi") from None
    except (OSError, SystemError) as error:  # RtMidi's errors are the second kind.
        raise ValueError(f"cannot open --midi {text}: {error}") from None
    cleanup.enter_context(port)
    return lambda kind: port.send(mido.Message(kind))


def _midi_socket(text: str) -> Any:
    address = _host_and_port("--midi", text)[:2]
    connection = socket.create_connection(address, _CONNECT_SECONDS)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return mido.sockets.SocketPort(*address, conn=connection)


def _midi_device(text: str) -> Any:
    if text == "virtual":
        return mido.open_output("streamsmc", virtual=True)
    names = mido.get_output_names()
    found = [text] if text in names else [name for name in names if text.lower() in name.lower()]
    if len(found) != 1:
        choices = ", ".join(map(repr, [*names, "virtual"]))
        raise ValueError(f"--midi {text} matches {len(found)} ports; choose from {choices}")
    return mido.open_output(found[0])
