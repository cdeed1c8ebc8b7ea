"""streamsmc demo"""

import asyncio
import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import click

from streamsmc.cli import _simulated
from streamsmc.cli._simulated import PACE, Feed
from streamsmc.daemon import logs
from streamsmc.daemon.config import Config
from streamsmc.daemon.config.broker import Broker
from streamsmc.daemon.config.settings import validate
from streamsmc.daemon.messages import IncomingMessage, OutgoingMessage, acknowledge
from streamsmc.daemon.mqtt.connection import connect
from streamsmc.formats import messages

_PATIENCE = 60  # Seconds to wait for the last estimates, once all is compiled.


@click.command()
@click.option(
    "--seconds",
    default=30.0,
    show_default=True,
    type=click.FloatRange(0.1, 86400),
    help="How long the feeds run.",
)
def demo(seconds: float) -> None:
    """Smooth simulated feeds through a broker and the daemon, all on this machine."""
    logs.configure("warning", "text")
    count = round(seconds * PACE)
    readings, sounds = _simulated.readings(count), (_simulated.Drums(), _simulated.Speech())
    try:
        with tempfile.TemporaryDirectory() as folder, _compiling(sounds, Path(folder)):
            asyncio.run(_demo([*readings, *sounds], count, Path(folder)))
    except (KeyboardInterrupt, asyncio.CancelledError):
        os._exit(0)  # A compilation may be under way, and would crash the interpreter's teardown.
    click.echo("\n" + "\n".join(sound.report() for sound in sounds))
    click.echo(f"\nRoot mean square error over {count} readings")
    click.echo(f"{'feed':12}{'raw':>10}{'filtered':>10}{'smoothed':>10}")
    for feed in readings:
        errors = "".join(f"{error:10.3f}" for error in feed.errors())
        click.echo(f"{f'{feed.name} ({feed.unit})':12}{errors}")


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def _pipeline(feed: Feed) -> dict[str, object]:
    return {"subscribe": f"demo/{feed.name}", "timeout": 1} | feed.keys


@contextlib.contextmanager
def _compiling(feeds: Sequence[Feed], folder: Path) -> Iterator[None]:
    """Fill the compile cache from other cores, while the daemon is busy with earlier pipelines."""
    with contextlib.ExitStack() as stack:
        for feed in feeds:
            keys = [f"{key} = {json.dumps(value)}" for key, value in _pipeline(feed).items()]
            (path := folder / f"{feed.name}.toml").write_text("\n".join(["[pipelines.a]", *keys]))
            command = [sys.executable, "-m", "streamsmc", "check", str(path)]
            child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            stack.callback(stack.enter_context(child).kill)
            with contextlib.suppress(ProcessLookupError):
                os.setpriority(os.PRIO_PROCESS, child.pid, 19)  # The first feed comes first.
        yield


async def _demo(feeds: Sequence[Feed], count: int, folder: Path) -> None:
    loop, task = asyncio.get_running_loop(), asyncio.current_task()
    signal.signal(signal.SIGTERM, lambda *_: task and loop.call_soon_threadsafe(task.cancel))
    from streamsmc.daemon.service import open_daemon

    table = {
        "broker": {"url": f"mqtt://127.0.0.1:{_free_port()}", "embedded": True},
        "http": {"listen": _free_port()},
        "pipelines": {feed.name: _pipeline(feed) for feed in feeds},
    }
    config, stop = validate(Config, table, folder), asyncio.Event()
    async with open_daemon(config) as daemon:
        click.echo(f"Live page: http://{config.http.listen}/\nBroker:    {config.broker.url}")
        click.echo("The first time, each feed's estimates begin once its model is compiled.\n")
        running = asyncio.create_task(daemon.run(stop))
        try:
            while not (daemon.estimating or running.done()):
                await asyncio.sleep(0.05)
            if not running.done():
                await _play(
                    config.broker, feeds, count, lambda: running.done() or not daemon.obstacles()
                )
        finally:
            stop.set()
            await running


async def _play(
    broker: Broker, feeds: Sequence[Feed], count: int, ready: Callable[[], bool]
) -> None:
    """Publish as sensors would, and listen as any subscriber would."""
    by_stream = {f"demo/{feed.name}": feed for feed in feeds}

    def receive(received: list[IncomingMessage]) -> None:
        acknowledge(received)
        for message in received:
            fields = messages.decode(message.payload)
            feed = by_stream[fields["stream"]]
            if row := feed.hear(message.topic.rpartition("/")[2], fields):
                _print_row(feed.name, *row)

    async with connect(broker, receive) as subscriber, connect(broker) as sensors:
        await subscriber.listen(["smooth/#"])
        _print_row("feed", "index", "raw", "filtered", "smoothed", "truth")
        start, began = time.time(), time.monotonic()
        for index in range(count):
            await asyncio.sleep(began + index / PACE - time.monotonic())
            sensors.publish(
                [OutgoingMessage(t, f.payload(index, start)) for t, f in by_stream.items()]
            )
            await sensors.drain()
        while not ready():
            await asyncio.sleep(0.05)
        deadline = time.monotonic() + _PATIENCE
        while not all(feed.answered(count) for feed in feeds):
            if time.monotonic() > deadline:
                raise OSError(f"the last estimates did not come within {_PATIENCE} s")
            await asyncio.sleep(0.05)


def _print_row(feed: str, index: object, *cells: str) -> None:
    click.echo((f"{feed:6}{index:>6}" + "".join(f"{cell:>19}" for cell in cells)).rstrip())
