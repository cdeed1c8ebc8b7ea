"""A subscription for a command that runs until it is stopped."""

import asyncio
from collections.abc import AsyncGenerator

import aiomqtt
import click

from streamsmc.daemon.config.broker import Broker
from streamsmc.daemon.mqtt.client import subscribed
from streamsmc.daemon.mqtt.connection import BrokerError

_RETRY_SECONDS = 2


async def follow(broker: Broker, topic: str) -> AsyncGenerator[aiomqtt.Message, None]:
    """Each message, across lost connections. A failure of the first one is raised."""
    admitted = False
    while True:
        try:
            async with subscribed(broker, topic) as received:
                admitted = True
                click.echo(f"Watching {topic} at {broker.url}", err=True)
                async for message in received:
                    yield message
        except BrokerError as error:
            if not admitted:
                raise
            click.echo(f"{error}; trying again", err=True)
            await asyncio.sleep(_RETRY_SECONDS)
