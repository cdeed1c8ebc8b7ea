"""100,000 streams in one daemon: its memory, its waits, and how it comes back from SIGKILL.

    python -m benchmarks.capacity [--streams 100000] [--period 60] [--history 64] [--write]

Every stream is first given a history, in one message. Then each sends a reading every `period`
seconds, and the daemon is killed while they do. `--write` puts the table into docs/cluster.md.
It takes about a quarter of an hour, and needs Linux.
"""

import argparse
import asyncio
import contextlib
import io
import re
import sqlite3
import sys
import tempfile
import time
from pathlib import Path

import msgpack

import streamsmc as smc
from benchmarks.load import Load, cpu_seconds, value
from benchmarks.timing import print_table
from streamsmc.daemon.config.broker import Broker
from streamsmc.daemon.messages import OutgoingMessage
from streamsmc.daemon.mqtt.connection import connect
from tests.brokers import Mosquitto
from tests.daemon.harness import ROOT, START, Daemon

KEYS = {"subscribe": "many/in/+", "publish": "many/out/{1}", "value": "v", "time": "t"}
KEYS |= {"encoding": "json"}
CAUGHT_UP = 1.0  # Seconds: the age of the oldest unanswered reading.
MOST_BYTES, MOST_SECONDS = 4e9, 60


def note(text):
    print(time.strftime("%X"), text, file=sys.stderr, flush=True)


async def give_history(url, daemon, streams, length):
    times = [START + number for number in range(length)]
    async with connect(Broker(url=url, protocol="3.1.1")) as sensors:
        for first in range(0, streams, 1000):
            some = range(first, min(first + 1000, streams))
            rows = {stream: [value(stream, number) for number in range(length)] for stream in some}
            payloads = {stream: msgpack.packb({"t": times, "v": v}) for stream, v in rows.items()}
            sensors.publish([OutgoingMessage(f"many/in/{s}", p) for s, p in payloads.items()])
            await sensors.drain()
            while daemon.metric("estimates_total", kind="filtered") < first * length:
                await asyncio.sleep(0.2)
    while daemon.metric("estimates_total", kind="filtered") < streams * length:
        await asyncio.sleep(0.2)


async def catch_up(load, rate):
    """Keep the pace until no reading has waited for long."""
    await load.pace(rate, CAUGHT_UP)
    while time.perf_counter() - next(iter(load.unanswered.values()), float("inf")) > CAUGHT_UP:
        await load.pace(rate, CAUGHT_UP)


async def measure(server, daemon, options):
    rate, period, found = options.streams / options.period, options.period, {}
    async with Load("many", options.streams, options.history).connected(server.url) as load:
        note("loading every stream")
        await load.pace(rate, period)
        await catch_up(load, rate)
        load.take_waits()
        note("the steady state")
        pids = {"daemon": daemon.process.pid, "broker": server.process.pid}
        before = {name: cpu_seconds(pid) for name, pid in pids.items()}
        await load.pace(rate, period)
        found |= {name: (cpu_seconds(pid) - before[name]) / period for name, pid in pids.items()}
        found["waits"], found["memory"] = load.take_waits(), daemon.memory("VmHWM")
        found["active"] = daemon.metric("streams", state="active")

        note("SIGKILL")
        killed = time.perf_counter()
        daemon.kill()
        restart = asyncio.create_task(asyncio.to_thread(daemon.start))
        while not restart.done():
            await load.pace(rate, 0.25)
        await restart
        found["ready"] = time.perf_counter() - killed
        await load.pace(rate, period)  # Each stream is loaded by its next reading.
        await catch_up(load, rate)
        await load.settle()
        found["longest"] = max(load.waits)
        found["memory"] = max(found["memory"], daemon.memory("VmHWM"))
        found["disk"], found["readings"] = daemon.metric("state_bytes"), load.sent
    return found


def mean_snapshot(database):
    with contextlib.closing(sqlite3.connect(database)) as opened:
        return opened.execute("SELECT avg(length(data)) FROM snapshots").fetchone()[0] or 0.0


def report(found, options):
    rate = options.streams / options.period
    each = (found["memory"] - found["empty"]) / options.streams
    print_table(
        [
            f"{options.streams:,} `{options.model}` streams, {rate:,.0f} readings a second",
            "Measured",
        ],
        [
            ["Streams in memory", f"{found['active']:,.0f}"],
            ["Readings in the run, none without its estimate", f"{found['readings']:,}"],
            ["Peak memory", f"{found['memory'] / 1e9:.2f} GB"],
            ["Of that, the daemon without streams", f"{found['empty'] / 1e6:.0f} MB"],
            ["And each stream", f"{each / 1e3:.1f} kB"],
            ["State directory", f"{found['disk'] / 1e9:.2f} GB"],
            ["A snapshot", f"{found['snapshot'] / 1e3:.1f} kB"],
            ["The daemon's load, in cores", f"{found['daemon']:.2f}"],
            ["Mosquitto's load, in cores", f"{found['broker']:.2f}"],
            ["Median and 99th-percentile wait", "{:.3g} and {:.3g} ms".format(*found["waits"])],
            ["From SIGKILL until `/readyz` succeeds", f"{found['ready']:.1f} s"],
            ["The longest wait that the kill caused", f"{found['longest']:.1f} s"],
        ],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=smc.models.DEFAULT)
    parser.add_argument("--streams", type=int, default=100_000)
    parser.add_argument("--period", type=float, default=60)
    parser.add_argument("--history", type=int, default=64)
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    keys = KEYS | {"model": options.model}
    with tempfile.TemporaryDirectory() as name, Mosquitto(folder := Path(name)) as server:
        with Daemon(folder, server.url, pipelines={"main": keys | {"layout": "columns"}}) as daemon:
            note("giving every stream a history")
            empty = daemon.memory("VmRSS")
            asyncio.run(give_history(server.url, daemon, options.streams, options.history))
            daemon.stop()
        with Daemon(folder, server.url, pipelines={"main": keys}) as daemon:
            found = asyncio.run(measure(server, daemon, options))
        found |= {"empty": empty, "snapshot": mean_snapshot(daemon.database)}
    with contextlib.redirect_stdout(io.StringIO()) as output:
        report(found, options)
    print(output.getvalue(), end="")
    if options.write:
        page, table = ROOT / "docs" / "cluster.md", output.getvalue().rstrip() + "\n"
        page.write_text(re.sub(r"(?m)(^\|.*\n)+", lambda _: table, page.read_text(), count=1))
    sys.exit(found["memory"] >= MOST_BYTES or found["ready"] >= MOST_SECONDS)


if __name__ == "__main__":
    main()
