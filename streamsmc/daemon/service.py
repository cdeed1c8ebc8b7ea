"""A plain daemon: it takes the state directory, and starts what listens."""

import contextlib
from collections.abc import AsyncIterator

from streamsmc.daemon.assembly import Daemon, assemble
from streamsmc.daemon.cluster.layout import Layout
from streamsmc.daemon.cluster.moving import tidy
from streamsmc.daemon.config import Config
from streamsmc.daemon.journal.locks import locked
from streamsmc.daemon.mqtt.embedded import embedded
from streamsmc.daemon.pipelines import kinds


@contextlib.asynccontextmanager
async def open_daemon(config: Config) -> AsyncIterator[Daemon]:
    """Check the config, take the state directory, and start the listeners."""
    pipelines = kinds.build(config)
    async with contextlib.AsyncExitStack() as stack:
        stack.enter_context(locked(config.state.directory))
        layout = Layout.load(config.state.directory)
        layout.require(config, 0)
        await tidy(config, layout)
        daemon = stack.enter_context(assemble(config, pipelines))
        await stack.enter_async_context(daemon.site.serve(config.http))
        if config.broker.embedded:
            daemon.broker_lives = stack.enter_context(embedded(config.broker))
        yield daemon
