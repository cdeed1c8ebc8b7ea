"""Hears Home Assistant say that it has started.

This has a connection of its own, without a session. So a broker that denies the topic costs no
reading, and the daemon's session holds only what the pipelines ask for.
"""

import asyncio
from collections.abc import Callable

from streamsmc.daemon.config import Config
from streamsmc.daemon.logs import log
from streamsmc.daemon.messages import IncomingMessage, acknowledge
from streamsmc.daemon.mqtt.connection import BrokerError, Refused, connect

_RETRY_SECONDS = 2.0
_REFUSED_SECONDS = 3600.0


async def listen(config: Config, on_birth: Callable[[], None]) -> None:
    """Until it is cancelled. A birth may be missed between two connections, so one is assumed."""
    topic, has_listened = f"{config.topics.discovery}/status", False

    def receive(messages: list[IncomingMessage]) -> None:
        acknowledge(messages)
        if any(m.payload == b"online" and not m.retained for m in messages):
            on_birth()

    while True:
        try:
            async with connect(config.broker, receive) as connection:
                await connection.listen([topic])
                log.info("listening for Home Assistant's start on %s", topic)
                if has_listened:
                    on_birth()
                has_listened = True
                await connection.wait_lost()
        except Refused as error:
            log.warning("sensors will not be announced again when Home Assistant starts: %s", error)
            await asyncio.sleep(_REFUSED_SECONDS)
        except (BrokerError, ValueError):  # The daemon's own connection reports these.
            await asyncio.sleep(_RETRY_SECONDS)
