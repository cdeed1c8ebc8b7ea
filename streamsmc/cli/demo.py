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
from streamsmc.formats.audio_frames import to_bytes

_RATE = 25  # Readings a second from each feed. Their stamps are a second apart.
_LAG = 12
_PATIENCE = 60  # Seconds to wait for the last estimates.
_HOME = np.array([48.2, 11.4])
_METRES = 111_195 * np.array([1, np.cos(np.radians(_HOME[0]))])  # In a degree north, and east.


@dataclass
class _Feed:
    """`truth` and `readings` are [reading, component], and `scale` turns them into `unit`."""

    name: str
    model: str
    unit: str
    truth: np.ndarray
    readings: np.ndarray
    scale: Any = 1.0
    means: dict[str, dict[int, list[float]]] = field(
        default_factory=lambda: {"filtered": {}, "smoothed": {}}
    )

    def errors(self) -> list[float]:
        """Raw, filtered and smoothed."""
        series = [self.readings, *(np.array(list(m.values())) for m in self.means.values())]
        return [np.linalg.norm((s - self.truth) * self.scale) / np.sqrt(len(s)) for s in series]


class _Drums:
    """A drum in noise, sent as sound in real time. `errors` are those of its beats, in seconds."""

    RATE, PERIOD = 8000, 0.48

    def __init__(self) -> None:
        self.start, self.bpm = time.time(), None
        self.errors: dict[str, list[float]] = {"predicted": [], "confirmed": []}

    def frame(self, index: int) -> bytes:
        seconds = index / _RATE + np.arange(self.RATE // _RATE) / self.RATE
        loudness = 0.2 * np.exp(-(seconds % self.PERIOD) / 0.03) + 0.03
        samples = to_bytes(np.random.default_rng(index).normal(0, loudness), "s16le")
        frame = {"sequence": index, "time": self.start + index / _RATE, "samples": samples}
        return messages.pack(frame, "msgpack")

    def hear(self, kind: str, message: dict[str, Any]) -> None:
        if kind == "tempo":
            self.bpm = message["bpm"] or self.bpm
            return
        at = message["time"] - self.start
        number = round(at / self.PERIOD)
        self.errors[kind].append(at - number * self.PERIOD)
        if kind == "predicted" and number % 2:
            _row("drums", number, "", f"next beat {at:.3f}", "", f"{number * self.PERIOD:.3f}")

    def report(self) -> str:
        found = [
            f"{len(errors)} beats {kind}, within {1000 * max(map(abs, errors)):.0f} ms"
            for kind, errors in self.errors.items()
            if errors
        ]
        found += [f"tempo {self.bpm:.0f}"] if self.bpm else []
        summary = "; ".join(found) or "too short to find the beat"
        return f"Drums at {60 / self.PERIOD:.0f} beats a minute: {summary}"


@click.command()
@click.option("--seconds", default=20.0, show_default=True, type=click.FloatRange(0.1, 86400))
def demo(seconds: float) -> None:
    """Smooth simulated feeds through a broker and the daemon, all on this machine."""
    logs.configure("warning", "text")
    with tempfile.TemporaryDirectory() as state, contextlib.suppress(KeyboardInterrupt):
        asyncio.run(_demo(_feeds(round(seconds * _RATE)), state))


def _feeds(count: int) -> list[_Feed]:
    """A room's temperature, a tank that is refilled and whose gauge spikes, and a GPS track."""
    rng, t = np.random.default_rng(1), np.arange(count)[:, None]
    room = 21 + 1.5 * np.sin(t / 28)
    tank = 70 - 0.15 * (t % 130)
    spikes = (t % 43 == 11) * rng.choice([-15, 15], t.shape)
    heading = 0.012 * t + np.sin(t / 25)
    bike = _HOME + np.cumsum(5 * np.hstack([np.cos(heading), np.sin(heading)]), axis=0) / _METRES
    return [
        _Feed("room", "sensor", "C", room, rng.normal(room, 0.4)),
        _Feed("tank", "sensor", "cm", tank, rng.normal(tank, 1.0) + spikes),
        _Feed("bike", "track", "m", bike, rng.normal(bike, 8 / _METRES), _METRES),
    ]


def _config(feeds: list[_Feed], state: str) -> Config:
    common = {"time": "time", "lag": _LAG, "timeout": 1}
    table = {
        "broker": {"url": f"mqtt://127.0.0.1:{free_port()}", "embedded": True},
        "http": {"listen": free_port()},
        "state": {"directory": state},
        "pipelines": {
            feed.name: common | {"subscribe": f"demo/{feed.name}", "model": feed.model}
            for feed in feeds
        }
        | {
            "drums": {
                "subscribe": "demo/drums",
                "audio": "beats",
                "rate": _Drums.RATE,
                "timeout": 1,
            }
        },
    }
    return validate(Config, table)


async def _demo(feeds: list[_Feed], state: str) -> None:
    click.echo("Compiling the models. The first run takes a minute or so; later ones do not.")
    from streamsmc.daemon.service import open_daemon

    config, stop, drums = _config(feeds, state), asyncio.Event(), _Drums()
    async with open_daemon(config) as daemon:
        running = asyncio.create_task(daemon.run(stop))
        try:
            while daemon.obstacles() and not running.done():
                await asyncio.sleep(0.05)
            if not running.done():
                click.echo(
                    f"Broker: {config.broker.url}  Live page: http://{config.http.listen}/\n"
                )
                await _play(config.broker, feeds, drums)
        finally:
            stop.set()
            await running
    click.echo(f"\n{drums.report()}")
    click.echo(f"\nRoot mean square error over {len(feeds[0].truth)} readings")
    click.echo(f"{'feed':12}{'raw':>10}{'filtered':>10}{'smoothed':>10}")
    for feed in feeds:
        errors = "".join(f"{error:10.3f}" for error in feed.errors())
        click.echo(f"{f'{feed.name} ({feed.unit})':12}{errors}")


async def _play(broker: Broker, feeds: list[_Feed], drums: _Drums) -> None:
    """Publish the readings as a sensor would, and listen as any subscriber would."""
    by_stream, count = {f"demo/{feed.name}": feed for feed in feeds}, len(feeds[0].truth)

    def receive(message: Message) -> None:
        message.acknowledge()
        estimate, kind = messages.decode(message.payload), message.topic.rpartition("/")[2]
        if estimate["stream"] not in by_stream:
            return drums.hear(kind, estimate)
        feed, index = by_stream[estimate["stream"]], estimate["index"]
        feed.means[kind][index] = list(estimate["mean"].values())[: feed.truth.shape[1]]
        if kind == "smoothed" and index % _RATE == _RATE // 2 - 1:
            rows: list[Any] = [feed.readings, *feed.means.values(), feed.truth]
            digits = 2 if feed.truth.shape[1] == 1 else 5
            cells = [" ".join(f"{value:.{digits}f}" for value in row[index]) for row in rows]
            _row(feed.name, index, *cells)

    async with connect(broker, receive) as subscriber, connect(broker) as sensors:
        await subscriber.listen(["smooth/#"])
        _row("feed", "index", "raw", "filtered", "smoothed", "truth")
        start, began = round(time.time()) - count, time.monotonic()
        drums.start = time.time()
        for index in range(count):
            await asyncio.sleep(began + index / _RATE - time.monotonic())
            await sensors.send("demo/drums", drums.frame(index))
            for topic, feed in by_stream.items():
                reading = {"time": start + index, "value": feed.readings[index].tolist()}
                await sensors.send(topic, messages.pack(reading, "json"))
        deadline = time.monotonic() + _PATIENCE
        while any(len(feed.means["smoothed"]) < count for feed in feeds):
            if time.monotonic() > deadline:
                raise OSError(f"the last estimates did not come within {_PATIENCE} s")
            await asyncio.sleep(0.05)


def _row(feed: str, index: object, *cells: str) -> None:
    click.echo(f"{feed:5}{index:>6}" + "".join(f"{cell:>19}" for cell in cells))
