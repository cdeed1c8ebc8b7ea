"""streamsmc watch"""

import asyncio
import contextlib

import click

from streamsmc.cli._subscription import follow
from streamsmc.daemon.config.broker import DEFAULT_URL, Broker
from streamsmc.daemon.config.topics import Filter
from streamsmc.formats import messages
from streamsmc.formats.documents import parse
from streamsmc.formats.values import brief


@click.command()
@click.argument("topic")
@click.option("--broker", metavar="URL", help=f"Its address. [default: {DEFAULT_URL}]")
@click.option("--count", type=click.IntRange(1), help="Stop after this many messages.")
def watch(topic: str, broker: str | None, count: int | None) -> None:
    """Print each message on TOPIC, which may hold wildcards: its topic, then JSON."""
    Filter(topic)
    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(_watch(Broker.at(broker), topic, count))


async def _watch(broker: Broker, topic: str, count: int | None) -> None:
    shown = 0
    async with contextlib.aclosing(follow(broker, topic)) as received:
        async for message in received:
            name = message.topic.value
            # This blocks the loop, so a slow reader of our output holds the broker back.
            click.echo(f"{name if name.isprintable() else repr(name)} {_readable(message.payload)}")
            if (shown := shown + 1) == count:
                return


def _readable(payload: bytes) -> str:
    try:
        found = parse(payload)
        if isinstance(found, dict):  # JSON has no form for the samples in a frame of sound.
            found |= {k: f"<{len(v)} bytes>" for k, v in found.items() if isinstance(v, bytes)}
        return messages.pack(found, "json").decode()
    except (ValueError, TypeError):
        return brief(payload)
