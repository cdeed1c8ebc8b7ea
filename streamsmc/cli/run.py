"""streamsmc run"""

import asyncio
import logging
import os
import signal
import threading
from importlib.util import find_spec
from pathlib import Path
from typing import get_args

import click

from streamsmc.daemon import config, logs
from streamsmc.daemon.cluster.layout import Split


@click.command()
@click.argument("path", metavar="CONFIG", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--ray", metavar="ADDRESS", help="Run as shards on this Ray cluster, such as auto.")
@click.option(
    "--shards",
    metavar="K",
    type=click.IntRange(min=1),
    help="How many, with --ray. [default: as before]",
)
@click.option(
    "--split",
    type=click.Choice(get_args(Split)),
    help="How streams are dealt out to shards. [default: as before, or hash]",
)
def run(path: Path, ray: str | None, shards: int | None, split: Split | None) -> None:
    """Run the daemon until SIGTERM or Ctrl-C. SIGHUP reloads the config."""
    hangup = threading.Event()
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, lambda *_: hangup.set())
    if not ray and (shards or split or ray is not None):
        raise click.UsageError("shards run on a Ray cluster; give its address, as in --ray auto")
    settings = config.load(path)
    logs.configure(settings.log.level, settings.log.format)
    if ray:
        _drive(settings, hangup, ray, shards, split)
    else:
        asyncio.run(_serve(settings, hangup))
    if any(thread.name == "compile" for thread in threading.enumerate()):
        logging.shutdown()
        os._exit(0)  # The state is saved, and LLVM does not survive the interpreter's teardown.


async def _serve(settings: config.Config, hangup: threading.Event) -> None:
    stop = _signalled()
    from streamsmc.daemon.reloading import Reloader
    from streamsmc.daemon.service import open_daemon

    async with open_daemon(settings) as daemon:
        await daemon.run(stop, Reloader(settings, hangup).run(daemon.reload))


def _drive(
    settings: config.Config,
    hangup: threading.Event,
    address: str,
    count: int | None,
    split: Split | None,
) -> None:
    if not find_spec("ray"):
        raise ValueError("--ray needs Ray; in streamsmc's folder, run: pip install '.[ray]'")
    from streamsmc.daemon.cluster import actors, driver
    from streamsmc.daemon.journal.locks import locked

    async def supervise() -> None:
        shards = [actors.Actor(each) for each in orders]
        await driver.Driver(settings, layout, shards).run(_signalled(), hangup)

    with locked(settings.state.directory):
        layout, orders = driver.prepare(settings, count, split)
        with actors.joined(address):
            layout.save(settings.state.directory)  # Only now, so a wrong address settles nothing.
            asyncio.run(supervise())


def _signalled() -> asyncio.Event:
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: loop.is_closed() or loop.call_soon_threadsafe(stop.set))
    return stop
