"""The daemon's speed, against Node-RED and against the library alone.

    python -m benchmarks.daemon [--model sensor] [--readings 40000] [--batches 800]

Single readings: both programs run side by side, and the load goes to each in turn. A top rate is
measured with 2,000 readings always on their way. Node-RED is installed from npm, and then all of
this runs in a network namespace that has only loopback.

Batches: the daemon is suspended while the broker takes the messages, and the clock runs from its
resumption to its last estimate.
"""

import argparse
import asyncio
import contextlib
import os
import signal
import socket
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import msgpack
import numpy as np

import streamsmc as smc
from benchmarks import node_red
from benchmarks.load import Load, cpu_seconds
from benchmarks.timing import print_table
from tests.brokers import Client, Mosquitto, wait_until
from tests.daemon.cluster.isolation import isolated
from tests.daemon.harness import Daemon, series

STREAMS, SAMPLE = 200, 10  # One in ten is listened to.
OUTSTANDING, LAG = 2000, 10
WARM = 100  # Readings of each stream before the clock starts.
TURNS = 5  # At the top rate, for each program.
SHARE, PACED_SECONDS = 0.4, 10  # Of Node-RED's top rate, for the waits.
ROUNDS = 9  # Of batches, which the library and the daemon take in turns.
BLOCKS = {"lag": 32, "block": 256}


def timed_backlog(process, client, messages, finished):
    process.send_signal(signal.SIGSTOP)
    try:
        for topic, payload in messages:
            sent = client.paho.publish(topic, payload, qos=1)
        sent.wait_for_publish()
    finally:
        started = time.perf_counter()
        process.send_signal(signal.SIGCONT)
    wait_until(finished, 600)
    return time.perf_counter() - started


async def compare(server, programs, count):
    """A row for each of `programs`, which maps a name to its process. Node-RED is the last."""
    async with contextlib.AsyncExitStack() as stack:
        loads = {}
        for name in programs:
            loads[name] = Load(name, STREAMS, sample=SAMPLE)
            await stack.enter_async_context(loads[name].connected(server.url))
            await loads[name].saturate(WARM * STREAMS, OUTSTANDING)
        rates, costs = {name: [] for name in programs}, dict.fromkeys(programs, 0)
        for name in list(programs) * TURNS:
            pids = programs[name].pid, server.process.pid, os.getpid()
            before = np.array([cpu_seconds(pid) for pid in pids])
            rates[name].append(await loads[name].saturate(count, OUTSTANDING))
            costs[name] += ([cpu_seconds(pid) for pid in pids] - before) * 1e6 / (count * TURNS)
        rows, theirs = [], np.median(rates[name])
        for name, load in loads.items():
            load.take_waits()
            await load.pace(SHARE * theirs, PACED_SECONDS)
            await load.settle()
            await asyncio.sleep(1)
            assert load.smoothed * SAMPLE >= load.sent - (LAG + 1) * STREAMS, load.smoothed
            top = np.median(rates[name])
            rows.append([name, top, top / theirs, *load.take_waits(), *costs[name]])
    return rows


def singles(folder, model, count, protocol):
    keys = {"subscribe": "streamsmc/in/+", "publish": "streamsmc/out/{1}", "model": model}
    keys |= {"value": "v", "time": "t", "lag": LAG, "encoding": "json"}
    tables = {"pipelines": {"main": keys}, "state": {"directory": "singles"}}
    with (
        Mosquitto(folder) as server,
        node_red.running(folder, server.port, "Node-RED") as peer,
        Daemon(folder, server.url, broker={"protocol": protocol}, **tables) as daemon,
    ):
        rows = asyncio.run(compare(server, {"streamsmc": daemon.process, "Node-RED": peer}, count))
    header = [f"{STREAMS} `{model}` streams", "Top rate, readings a second", "Over Node-RED's"]
    header += [f"Median wait at {SHARE:.0%} of its top rate, ms", "99th percentile"]
    print_table([*header, "CPU for a reading, µs", "Mosquitto's", "The generator's"], rows)


def batches(folder, model, count):
    """One stream is estimated by one thread at a time. Both sides give smoothed estimates only."""
    size = BLOCKS["block"]
    times, values = (array.reshape(-1, size) for array in series((ROUNDS * count + 2) * size))
    smoother = smc.Smoother(smc.models.load(model), **BLOCKS, seed=3)
    keys = {"model": model, "params": None, "particles": None} | BLOCKS
    keys |= {"layout": "columns", "filtered": False}
    rows = zip(times.tolist(), values.tolist(), strict=True)
    messages = [("in/a", msgpack.packb({"t": t, "v": v})) for t, v in rows]
    with (
        Mosquitto(folder) as server,
        Client(server.port, "out/#") as client,
        Daemon(folder, server.url, keys, state={"directory": "batches"}) as daemon,
    ):

        def reached(index):
            return client.messages and msgpack.unpackb(client.messages[-1][1])["index"][-1] == index

        def turn(start, stop):
            started = time.perf_counter()
            for batch in range(start, stop):
                smoother.extend(values[batch], times[batch])
            alone = time.perf_counter() - started
            finished = partial(reached, smoother.count - len(smoother.pending) - 1)
            return timed_backlog(daemon.process, client, messages[start:stop], finished), alone

        turn(0, 2)
        seconds = [turn(start, start + count) for start in range(2, len(times), count)]
    ours, alone = count * size / np.mean(seconds, axis=0)
    header = ["Work", "Readings a second", "The library alone", "Ratio"]
    print_table(
        header, [[f"One `{model}` stream, in batches of {size}", ours, alone, ours / alone]]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=smc.models.DEFAULT)
    parser.add_argument("--protocol", default="auto")
    parser.add_argument("--readings", type=int, default=40_000, help="in each turn")
    parser.add_argument("--batches", type=int, default=800, help="in each turn; 0 for none")
    options = parser.parse_args()
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        node_red.install()
        sys.exit(isolated("-m", "benchmarks.daemon", *sys.argv[1:]).returncode)
    with tempfile.TemporaryDirectory() as folder:
        singles(Path(folder), options.model, options.readings, options.protocol)
        if options.batches:
            batches(Path(folder), options.model, options.batches)


if __name__ == "__main__":
    main()
