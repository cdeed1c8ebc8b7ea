"""`streamsmc feed`: replay a file to a topic."""

import asyncio
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import click
import numpy as np

from streamsmc.cli._files import file_options, progress_bar, read_series
from streamsmc.cli._sound import listen, sound_options
from streamsmc.daemon.config.broker import DEFAULT_URL, Broker
from streamsmc.daemon.mqtt.client import publishing
from streamsmc.formats.audio import Sound
from streamsmc.formats.audio_frames import Frame, check, to_bytes
from streamsmc.formats.audio_input import is_sound
from streamsmc.formats.documents import MAX_BATCH
from streamsmc.formats.files.series import FileFormat, Series, open_file
from streamsmc.formats.messages import pack

_ROWS_AT_ONCE = 2048
_FRAMES_A_SECOND = 50


@click.command()
@click.option("--topic", required=True, metavar="T", help="Where to publish.")
@click.option("--broker", "url", metavar="URL", help=f"Its address. [default: {DEFAULT_URL}]")
@click.option(
    "--speed",
    type=click.FloatRange(min=0),
    default=0,
    metavar="X",
    help="Keep the file's pace, X times as fast. 0, the default, ignores it.",
)
@click.option(
    "--batch",
    type=click.IntRange(1, MAX_BATCH),
    default=1,
    metavar="N",
    help="Readings in a message, as arrays. [default: 1]",
)
@click.option(
    "--max-rate",
    type=click.FloatRange(min=0),
    default=500,
    metavar="N",
    help="The most messages a second, or 0 for no limit. [default: 500]",
)
@sound_options
@file_options
def feed(
    file: str | None,
    file_format: FileFormat,
    topic: str,
    url: str | None,
    speed: float,
    batch: int,
    max_rate: float,
    microphone: str | None,
    raw: Frame | None,
) -> None:
    """Replay a table, a GPS track or sound to a topic.

    Each message is JSON, {"time": 1772608089.0, "value": 12.4}, sent at QoS 1. A pipeline reads
    it with time = "time". FILE may be - for standard input. Sound, from a file, a pipe or a
    microphone, goes as msgpack frames of 20 ms.

    A vector is an array, and a missing value is null. The time, the readings and the inputs also
    stand under their own names. Times are the file's, with any step of its clock taken out. A
    stream skips times that it has had, so replay a file to a new topic.

    Mosquitto by default drops what passes 1,000 queued messages, which is why --max-rate has a
    limit. To go faster, use --batch. Credentials come from the STREAMSMC_BROKER__ variables.
    """
    if not topic or set(topic) & set("+#\0"):
        raise ValueError(f"--topic is {topic!r}; it must be one topic, without + or #")
    if (file is None) == (microphone is None):
        raise click.UsageError("Give either FILE or --microphone.")
    broker = Broker.at(url)
    if file is None or raw or is_sound(file):
        with (
            listen(file, microphone, raw) as sound,
            progress_bar("Sending", not sound.live) as show,
        ):
            seconds = asyncio.run(_send_sound(sound, broker, topic, speed, max_rate, show))
        click.echo(f"Sent {seconds:,.1f} s of sound to {topic}.", err=True)
        return
    with open_file(file, file_format) as opened:
        series = read_series(opened, None, list(dict.fromkeys([*file_format.inputs, "accuracy"])))
        with progress_bar("Sending") as show:
            asyncio.run(_send(series, broker, topic, speed, batch, max_rate, show))
    click.echo(f"Sent {len(series):,} readings to {topic}.", err=True)


# The flags of files come with a FILE that is required, and a microphone needs none.
next(parameter for parameter in feed.params if parameter.name == "file").required = False


async def _send_sound(
    sound: Sound,
    broker: Broker,
    topic: str,
    speed: float,
    max_rate: float,
    show: Callable[[float], None],
) -> float:
    """Send each frame when its last sample is due. Returns the seconds of sound sent."""
    kind = "s16le" if sound.subtype in ("PCM_16", "PCM_U8", "PCM_S8") else "f32le"
    check(usual := Frame(sound.rate, sound.channels, kind))
    blocks, sent = sound.blocks(sound.rate // _FRAMES_A_SECOND), 0
    async with publishing(broker) as publisher:
        started = due = time.monotonic()
        for sequence in itertools.count():
            # A pipe may be silent for long, and the connection must be kept alive meanwhile.
            if (block := await asyncio.to_thread(next, blocks, None)) is None:
                break
            sent += len(block)
            paced = started + (speed and sent / sound.rate / speed)
            due = max(due + (max_rate and 1 / max_rate), paced)
            await asyncio.sleep(max(due - time.monotonic(), 0))
            if not np.isnan(block).all():  # the gap in the numbers tells of a lost block
                frame = usual._replace(samples=to_bytes(block, kind), sequence=sequence)
                fields = {k: value for k, value in frame._asdict().items() if value is not None}
                await publisher.send(topic, pack(fields, "msgpack"))
            show(sound.share(sent))
        await publisher.drain()
    return sent / sound.rate


async def _send(
    series: Series,
    broker: Broker,
    topic: str,
    speed: float,
    batch: int,
    max_rate: float,
    show: Callable[[float], None],
) -> None:
    async with publishing(broker) as publisher:
        started = due = time.monotonic()
        for count, (elapsed, message) in enumerate(_messages(series, batch), 1):
            # A broker acknowledges at once, and then drops what a slower subscriber cannot take.
            due = max(due + (max_rate and 1 / max_rate), started + (speed and elapsed / speed))
            if (wait := due - time.monotonic()) > 0:
                await asyncio.sleep(wait)
            await publisher.send(topic, pack(message, "json"))
            show(min(count * batch / len(series), 1))
        await publisher.drain()


def _messages(series: Series, batch: int) -> Iterator[tuple[float, dict[str, Any]]]:
    """Each message, with the time from the first reading to its last."""
    first = series.read(0, 1).times[0]
    for chunk in series.chunks(batch * (_ROWS_AT_ONCE // batch + 1)):
        columns = {
            "time": chunk.times,
            "value": chunk.values[:, 0] if len(series.names) == 1 else chunk.values,
        }
        if chunk.inputs is not None:
            columns.update(zip(series.input_names, chunk.inputs.T, strict=False))
        # The file's own names too, so that a config written for its columns works.
        own: list[tuple[str, np.ndarray]] = [(series.time_name or "time", chunk.times)]
        for name, values in [*own, *zip(series.names, chunk.values.T, strict=True)]:
            columns.setdefault(name, values)
        for start in range(0, len(chunk.times), batch):
            rows = start if batch == 1 else slice(start, start + batch)
            last = chunk.times[start : start + batch][-1]
            yield last - first, {name: values[rows].tolist() for name, values in columns.items()}
