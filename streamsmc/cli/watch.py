"""streamsmc watch"""

import asyncio
import contextlib

import click

from streamsmc.daemon.config.broker import DEFAULT_URL, Broker
from streamsmc.daemon.config.topics import Filter
from streamsmc.daemon.mqtt.connection import BrokerError, Message, connect
from streamsmc.formats import messages
from streamsmc.formats.documents import parse
from streamsmc.formats.values import brief


@click.command()
@click.argument("topic")
@click.option("--broker", metavar="URL", help=f"Default: {DEFAULT_URL}.")
@click.option("--count", type=click.IntRange(1), help="Stop after this many messages.")
def watch(topic: str, broker: str | None, count: int | None) -> None:
    """Print each message on TOPIC, which may hold wildcards: its topic, then JSON."""
    Filter(topic)
    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(_watch(Broker.at(broker), topic, count))


async def _watch(broker: Broker, topic: str, count: int | None) -> None:
    shown, subscribed = 0, False
    failure: OSError | None = None

    # Printing here, not through a queue, lets a slow reader of our output hold the broker back.
    def show(message: Message) -> None:
        nonlocal shown, failure
        if shown != count:
            shown += 1
            try:
                name = message.topic if message.topic.isprintable() else repr(message.topic)
                click.echo(f"{name} {_readable(message.payload)}")
            except OSError as error:
                failure = error
            message.acknowledge()
        if shown == count or failure:
            message.source.abort("finished")

    while shown != count:
        try:
            async with connect(broker, show) as connection:
                await connection.listen([topic])
                subscribed = True
                click.echo(f"Watching {topic} at {broker.url}", err=True)
                await connection.wait_lost()
        except BrokerError as error:
            if failure:
                raise failure from None
            if shown != count:
                if not subscribed:
                    raise
                click.echo(f"{error}; trying again", err=True)
                await asyncio.sleep(2)


def _readable(payload: bytes) -> str:
    try:
        found = parse(payload)
        if isinstance(found, dict):  # JSON has no form for the samples in a frame of sound.
            found |= {k: f"<{len(v)} bytes>" for k, v in found.items() if isinstance(v, bytes)}
        return messages.pack(found, "json").decode()
    except (ValueError, TypeError):
        return brief(payload)
