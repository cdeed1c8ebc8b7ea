"""What a stream and a reading cost, and from that what 100,000 streams need.

    python -m benchmarks.capacity [--model sensor] [--streams 400] [--write]

`--write` puts the tables into docs/capacity.md. Costs are CPU time, so they count no waiting.
Each stream gets one reading at a time, as slow sensors give them. Linux only.
"""

import argparse
import contextlib
import io
import math
import os
import re
import sqlite3
import tempfile
from pathlib import Path
from types import SimpleNamespace

import msgpack

import streamsmc as smc
from benchmarks.timing import print_table
from tests.brokers import Client, Mosquitto, wait_until
from tests.daemon.harness import ROOT, Daemon, payloads, series

WARM = 300  # Readings, by which a stream's memory has stopped growing.
ROUNDS = 25
STREAMS = 100_000
PERIODS = (60, 10, 1)  # Seconds between a stream's readings.
LOAD = 0.5  # Of a core: the rest is for bursts, and for catching up.
SNAPSHOT_EVERY = 100
OUTAGE = 300


def cpu(process):
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def resident(process):
    return int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]) * os.sysconf(
        "SC_PAGESIZE"
    )


def measure(folder, model, count):
    topics, cost = [f"in/{stream:06}" for stream in range(count)], SimpleNamespace()
    times, values = series(WARM + 2 * ROUNDS)
    singles = payloads(times, values)[WARM:]
    keys = {"model": model, "params": None, "particles": None, "lag": 10, "timeout": "never"}

    def send(payload):
        for topic in topics:
            sent = client.paho.publish(topic, payload, qos=1)
        sent.wait_for_publish()

    def each(daemon, rounds):
        """The daemon's and the broker's CPU seconds for one message."""
        before = cpu(daemon.process), cpu(server.process)
        for payload in rounds:
            heard = len(client.messages)
            send(payload)
            wait_until(lambda heard=heard: len(client.messages) >= heard + 2 * count)
        after = cpu(daemon.process), cpu(server.process)
        return [(b - a) / (count * len(rounds)) for a, b in zip(before, after, strict=True)]

    def start(layout="rows", **limits):
        return Daemon(folder, server.url, keys | {"layout": layout}, limits={"threads": 1} | limits)

    with Mosquitto(folder) as server, Client(server.port, "out/#") as client:
        with start("columns") as daemon:
            cost.process = resident(daemon.process)
            send(msgpack.packb({"t": times[:WARM].tolist(), "v": values[:WARM].tolist()}))
            daemon.reach(count * WARM, "estimates_total", kind="filtered")
            cost.stream = (resident(daemon.process) - cost.process) / count
            daemon.stop()
        with start() as daemon:
            each(daemon, singles[:1])
            cost.reading, cost.broker = each(daemon, singles[1:ROUNDS])
            before, heard = cpu(daemon.process), len(client.messages)
            for _ in range(ROUNDS):
                send(b"{}")
            client.publish(topics[0], singles[ROUNDS])  # Its estimates show that the rest are done.
            wait_until(lambda: len(client.messages) >= heard + 2)
            cost.skip = (cpu(daemon.process) - before) / (count * ROUNDS)
            daemon.stop()
        with start(active_streams=1) as daemon:
            cost.parked, _ = each(daemon, singles[ROUNDS + 1 : ROUNDS + 4])
            daemon.stop()
        cost.snapshot, cost.entry = stored(daemon.database)
    with Mosquitto(folder) as server, Client(server.port) as client:
        with Client(server.port, "in/+"):
            before = resident(server.process)
        for payload in singles[:ROUNDS]:
            send(payload)
        cost.queued = (resident(server.process) - before) / (count * ROUNDS)
    return cost


def stored(path):
    """Bytes of the file for a snapshot, and for a journal entry of one reading."""
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as database:

        def freed(deletion):
            database.execute("VACUUM")
            [(before,)] = database.execute("PRAGMA page_count")
            rows = database.execute(deletion).rowcount
            database.execute("VACUUM")
            [(after,)], [(size,)] = (
                database.execute(f"PRAGMA page_{n}") for n in ("count", "size")
            )
            return (before - after) * size / rows

        return freed("DELETE FROM snapshots"), freed("DELETE FROM journal WHERE weight = 1")


def report(cost, model):
    print_table(
        [f"Cost, for `{model}` with lag 10", "Measured"],
        [
            ["CPU for a reading and its two estimates", f"{cost.reading * 1e6:,.0f} µs"],
            ["The same, if its stream must be loaded and parked", f"{cost.parked * 1e6:,.0f} µs"],
            ["CPU for a message that a shard ignores", f"{cost.skip * 1e6:,.0f} µs"],
            ["Mosquitto's CPU for a reading and its estimates", f"{cost.broker * 1e6:,.0f} µs"],
            ["Memory of a daemon without streams", f"{cost.process / 1e6:,.0f} MB"],
            ["Memory of an active stream", f"{cost.stream / 1e3:,.0f} kB"],
            ["Mosquitto's memory for a queued reading", f"{cost.queued:,.0f} bytes"],
            ["Disk for a snapshot", f"{cost.snapshot / 1e3:,.1f} kB"],
            ["Disk for a journal entry", f"{cost.entry:,.0f} bytes"],
        ],
    )
    plans = [plan(cost, STREAMS / period) for period in PERIODS]
    header = [f"{STREAMS:,} streams, a reading every", *(f"{period} s" for period in PERIODS)]
    print_table(header, [[name, *(each[name] for each in plans)] for name in plans[0]])


def plan(cost, rate):
    shards = math.ceil(rate * cost.reading / LOAD)
    spare = LOAD - rate * cost.skip
    hashed = math.ceil(rate * (cost.reading - cost.skip) / spare) if spare > 0 else "Cannot keep up"
    disk = 2 * STREAMS * (cost.snapshot + SNAPSHOT_EVERY * cost.entry)
    return {
        "Readings a second": f"{rate:,.0f}",
        "Shards of one core, split by filter": shards,
        "Or split by hash": 1 if shards == 1 else hashed,
        "Memory of all shards, GB": f"{(shards * cost.process + STREAMS * cost.stream) / 1e9:.1f}",
        "Disk, GB": f"{disk / 1e9:.1f}",
        "Mosquitto's load, in cores": f"{rate * cost.broker:.2f}",
        "Messages queued in an outage": f"{rate * OUTAGE:,.0f}",
        "Their memory at the broker, GB": f"{rate * OUTAGE * cost.queued / 1e9:.1f}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=smc.models.DEFAULT)
    parser.add_argument("--streams", type=int, default=400)
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        cost = measure(Path(folder), options.model, options.streams)
    with contextlib.redirect_stdout(io.StringIO()) as output:
        report(cost, options.model)
    print(output.getvalue(), end="")
    if options.write:
        page, tables = ROOT / "docs" / "capacity.md", output.getvalue().split("\n\n")
        text = re.sub(r"(?m)(^\|.*\n)+", lambda _: tables.pop(0) + "\n", page.read_text())
        page.write_text(text)


if __name__ == "__main__":
    main()
