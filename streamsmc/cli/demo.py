"""streamsmc demo"""

import asyncio
import contextlib
import tempfile
import time
from dataclasses import dataclass, field
from typing import Any

import click
import numpy as np

from streamsmc.daemon import logs
from streamsmc.daemon.broker import Broker, free_port
from streamsmc.daemon.config import Config
from streamsmc.daemon.mqtt import Message, connect
from streamsmc.daemon.settings import validate
from streamsmc.formats import messages

_RATE = 25  # Readings a second from each feed.
_LAG = 12
_PATIENCE = 60  # Seconds to wait for the last estimates.


@dataclass
class _Feed:
    name: str
    truth: np.ndarray
    readings: np.ndarray
    params: dict[str, float]
    means: dict[str, dict[int, float]] = field(
        default_factory=lambda: {"filtered": {}, "smoothed": {}}
    )

    def error(self, values: Any) -> float:
        return float(np.sqrt(np.mean((values - self.truth) ** 2)))


@click.command()
@click.option("--seconds", default=15.0, show_default=True, type=click.FloatRange(0.1, 86400))
def demo(seconds: float) -> None:
    """Smooth simulated feeds through a broker and the daemon, all on this machine."""
    logs.configure("warning", "text")
    with tempfile.TemporaryDirectory() as state, contextlib.suppress(KeyboardInterrupt):
        asyncio.run(_demo(_feeds(round(seconds * _RATE)), state))


def _feeds(count: int) -> list[_Feed]:
    rng, t = np.random.default_rng(1), np.arange(count) / _RATE
    noise = rng.normal(size=(3, count))
    room = 21 + 1.5 * np.sin(t * 0.9)
    wind = 8 + np.cumsum(rng.normal(0, 0.15, count))
    tank = 60 + 8 * np.cos(t * 0.5)
    spikes = (np.arange(count) % 23 == 11) * rng.normal(0, 25, count)
    return [
        _Feed("room", room, room + 0.4 * noise[0], {"drift": 0.4, "noise": 0.4}),
        _Feed("wind", wind, wind + noise[1], {"drift": 0.75, "noise": 1.0}),
        _Feed("tank", tank, tank + noise[2] + spikes, {"drift": 1.5, "noise": 1.0, "df": 4}),
    ]


def _config(feeds: list[_Feed], state: str) -> Config:
    common = {"value": "value", "time": "time", "lag": _LAG, "timeout": 1, "model": "level"}
    table = {
        "broker": {"url": f"mqtt://127.0.0.1:{free_port()}", "embedded": True},
        "http": {"listen": free_port()},
        "state": {"directory": state},
        "pipelines": {
            feed.name: common | {"subscribe": f"demo/{feed.name}", "params": feed.params}
            for feed in feeds
        },
    }
    return validate(Config, table)


async def _demo(feeds: list[_Feed], state: str) -> None:
    click.echo("Compiling the models. The first run takes a minute or so; later ones do not.")
    from streamsmc.daemon.service import open_daemon

    config, stop = _config(feeds, state), asyncio.Event()
    async with open_daemon(config) as daemon:
        running = asyncio.create_task(daemon.run(stop))
        try:
            while daemon.obstacles() and not running.done():
                await asyncio.sleep(0.05)
            if not running.done():
                click.echo(
                    f"Broker: {config.broker.url}  Live page: http://{config.http.listen}/\n"
                )
                await _play(config.broker, feeds)
        finally:
            stop.set()
            await running
    click.echo(f"\nRoot mean square error over {len(feeds[0].truth)} readings")
    click.echo(f"{'feed':8}{'raw':>10}{'filtered':>10}{'smoothed':>10}")
    for feed in feeds:
        series = [feed.readings, *(np.array(list(m.values())) for m in feed.means.values())]
        click.echo(f"{feed.name:8}" + "".join(f"{feed.error(s):10.3f}" for s in series))


async def _play(broker: Broker, feeds: list[_Feed]) -> None:
    """Publish the readings as a sensor would, and listen as any subscriber would."""
    by_stream, count = {f"demo/{feed.name}": feed for feed in feeds}, len(feeds[0].truth)

    def receive(message: Message) -> None:
        message.acknowledge()
        estimate, kind = messages.decode(message.payload), message.topic.rpartition("/")[2]
        feed, index = by_stream[estimate["stream"]], estimate["index"]
        feed.means[kind][index] = mean = estimate["mean"]["level"]
        if kind == "smoothed" and index % _RATE == _RATE // 2 - 1:
            click.echo(
                f"{feed.name:8}{index:6}{feed.readings[index]:10.2f}"
                f"{feed.means['filtered'][index]:10.2f}{mean:10.2f} +- "
                f"{estimate['std']['level']:4.2f}{feed.truth[index]:10.2f}"
            )

    async with connect(broker, receive) as subscriber, connect(broker) as sensors:
        await subscriber.listen(["smooth/#"])
        click.echo(
            f"{'feed':8}{'index':>6}{'raw':>10}{'filtered':>10}{'smoothed':>10}{'truth':>18}"
        )
        start, began = time.time(), time.monotonic()
        for index in range(count):
            await asyncio.sleep(began + index / _RATE - time.monotonic())
            for topic, feed in by_stream.items():
                reading = {"time": start + index / _RATE, "value": float(feed.readings[index])}
                await sensors.send(topic, messages.pack(reading, "json"))
        deadline = time.monotonic() + _PATIENCE
        while any(len(feed.means["smoothed"]) < count for feed in feeds):
            if time.monotonic() > deadline:
                raise OSError(f"the last estimates did not come within {_PATIENCE} s")
            await asyncio.sleep(0.05)
