"""Gathers a survey from a broker."""

import asyncio
import contextlib
import time

from streamsmc.daemon.config.broker import Broker
from streamsmc.daemon.config.topics import covers
from streamsmc.daemon.mqtt.client import subscribed
from streamsmc.daemon.survey.pipelines import Survey

_ANNOUNCEMENTS = "homeassistant/#"


async def listen(survey: Survey, broker: Broker, topic: str, seconds: float) -> None:
    """Add what comes on a filter, and what devices announce, for so long after subscribing."""

    async def gather(subscription: str) -> None:
        async with subscribed(broker, subscription) as messages:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    async for message in messages:
                        payload = message.payload if isinstance(message.payload, bytes) else b""
                        survey.add(message.topic.value, payload, time.time(), message.retain)
                        await asyncio.sleep(0)  # On a busy broker there is always a next one.

    is_covered = covers(topic, _ANNOUNCEMENTS)
    await asyncio.gather(*map(gather, [topic] if is_covered else [topic, _ANNOUNCEMENTS]))
