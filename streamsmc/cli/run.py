"""streamsmc run"""

import asyncio
import logging
import os
import signal
import threading
from pathlib import Path

import click

from streamsmc.daemon import config, logs


@click.command()
@click.argument("path", metavar="CONFIG", type=click.Path(dir_okay=False, path_type=Path))
def run(path: Path) -> None:
    """Run the daemon until SIGTERM or Ctrl-C."""
    settings = config.load(path)
    logs.configure(settings.log.level, settings.log.format)
    asyncio.run(_serve(settings))
    if any(thread.name == "compile" for thread in threading.enumerate()):
        logging.shutdown()
        os._exit(0)  # The state is saved, and LLVM does not survive the interpreter's teardown.


async def _serve(settings: config.Config) -> None:
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: loop.is_closed() or loop.call_soon_threadsafe(stop.set))
    from streamsmc.daemon.service import open_daemon

    async with open_daemon(settings) as daemon:
        await daemon.run(stop)
