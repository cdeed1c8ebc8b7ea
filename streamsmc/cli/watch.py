"""streamsmc watch"""

import asyncio
import contextlib

import click

from streamsmc.daemon.config.broker import DEFAULT_URL, Broker
from streamsmc.daemon.config.topics import Filter
from streamsmc.daemon.mqtt.client import subscribed
from streamsmc.daemon.mqtt.connection import BrokerError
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
    shown, admitted = 0, False
    while True:
        try:
            async with subscribed(broker, topic) as received:
                admitted = True
                click.echo(f"Watching {topic} at {broker.url}", err=True)
                async for message in received:
                    name = message.topic.value
                    # This blocks the loop, so a slow reader of our output holds the broker back.
                    click.echo(
                        f"{name if name.isprintable() else repr(name)} {_readable(message.payload)}"
                    )
                    if (shown := shown + 1) == count:
                        return
        except BrokerError as error:
            if not admitted:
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
