"""`streamsmc cue`: send a daemon's predicted beats to lights and instruments."""

import asyncio
import contextlib
import functools
import signal
import time
from typing import Any

import click

from streamsmc.audio.metronome import Cue
from streamsmc.cli._cues import Sender, Targets, cue_options, sending
from streamsmc.cli._files import note
from streamsmc.cli._subscription import follow
from streamsmc.daemon.config.broker import DEFAULT_URL, Broker
from streamsmc.formats.documents import parse

_FURTHEST = 5.0  # seconds from now; a prediction beyond this is by a wrong clock


@click.command()
@click.argument("topic")
@click.option("--broker", metavar="URL", help=f"Its address. [default: {DEFAULT_URL}]")
@cue_options
def cue(topic: str, broker: str | None, targets: Targets | None) -> None:
    """Send the beats that a daemon predicts, each at its time, as OSC or MIDI clock.

    TOPIC is that of one stream, such as beats/stage, with or without its last level, /predicted.
    """
    if not targets:
        raise click.UsageError("Give --osc or --midi.")
    if not topic or set(topic) & set("+#\0"):
        raise ValueError(f"TOPIC is {topic!r}; it must be that of one stream, without + or #")
    topic = topic.removesuffix("/predicted") + "/predicted"
    with sending(targets) as sender, contextlib.suppress(KeyboardInterrupt, asyncio.CancelledError):
        asyncio.run(_relay(Broker.at(broker), topic, sender))


async def _relay(broker: Broker, topic: str, sender: Sender) -> None:
    if task := asyncio.current_task():  # so that the clock is stopped, as on Ctrl-C
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
    note_once = functools.cache(note)
    async for message in follow(broker, topic):
        if not (beat := _read(message.payload)):
            note_once(f"a message on {topic} is not a predicted beat, and is left out")
        elif abs(beat.time - time.time()) > _FURTHEST:
            note_once("beats that are not near this machine's time are left out; check the clocks")
        else:
            sender.add([beat], time.monotonic() - time.time())


def _read(payload: Any) -> Cue | None:
    try:
        found = parse(payload)
        beat = Cue(*(kind(found[name]) for name, kind in Cue.__annotations__.items()))
    except (ValueError, TypeError, KeyError, OverflowError):
        return None
    plausible = 1 <= beat.bpm <= 1000 and 1 <= beat.position <= beat.meter <= 100
    return beat if plausible and beat.time > 0 and 0 <= beat.bar_confidence <= 1 else None
