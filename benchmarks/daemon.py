"""The daemon's speed, against a bare relay and against the library alone.

    python -m benchmarks.daemon [--model sensor] [--readings 30000] [--batches 800]

For a rate, the consumer is suspended while the broker takes the messages, so that the publisher
does not compete for a core. The clock runs from its resumption to its last estimate.
"""

import argparse
import signal
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import msgpack
import numpy as np

import streamsmc as smc
from benchmarks.timing import print_table
from tests.brokers import Client, Mosquitto, wait_until
from tests.daemon.harness import ROOT, Daemon, payloads, series

STREAMS = 100
WARM = 80  # Readings of each stream before the clock starts: `sensor` works harder on its first.
LIGHT = 30  # Readings of each stream at a tenth of the full rate.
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


def single_rate(process, port, readings):
    """Readings a second. Only one stream in ten is listened to, which costs little."""
    watched = [f"out/{stream}/filtered" for stream in range(9, STREAMS, 10)]
    with Client(port, *watched) as client:
        for stop in (WARM, len(readings)):
            part = readings[WARM:] if stop > WARM else readings[:WARM]
            messages = [(f"in/{stream}", reading) for reading in part for stream in range(STREAMS)]
            count = stop * len(watched)
            seconds = timed_backlog(
                process, client, messages, lambda count=count: len(client.messages) >= count
            )
    return len(messages) / seconds


def latencies(port, readings, first, rate):
    """From publishing a reading to hearing its filtered estimate, at a steady rate."""
    sent, heard = {}, []
    with Client(port, *[f"out/{stream}/filtered" for stream in range(9, STREAMS, 10)]) as client:
        client.paho.on_message = lambda _, __, m: heard.append((time.perf_counter(), m.payload))
        started = time.perf_counter()
        for number in range(len(readings) * STREAMS):
            index, stream = divmod(number, STREAMS)
            if (early := started + number / rate - time.perf_counter()) > 0:
                time.sleep(early)
            sent[f"in/{stream}", first + index] = time.perf_counter()
            client.paho.publish(f"in/{stream}", readings[index], qos=1)
        wait_until(lambda: len(heard) >= len(readings) * STREAMS // 10)
    messages = [(moment, msgpack.unpackb(payload)) for moment, payload in heard]
    return [moment - sent[m["stream"], m["index"]] for moment, m in messages]


def singles(folder, model, count):
    each = WARM + count // STREAMS
    readings = payloads(*series(each + LIGHT + count // STREAMS // 2))
    with Mosquitto(folder) as server:
        command = [sys.executable, "-m", "benchmarks.relay", str(server.port)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=ROOT) as relay:
            try:
                relay.stdout.readline()
                bare = single_rate(relay, server.port, readings[:each])
            finally:
                relay.kill()
        keys = {"model": model, "params": None, "particles": None, "lag": 10}
        with Daemon(folder, server.url, keys, state={"directory": "singles"}) as daemon:
            ours = single_rate(daemon.process, server.port, readings[:each])
            light = latencies(server.port, readings[each : each + LIGHT], each, ours / 10)
            half = latencies(server.port, readings[each + LIGHT :], each + LIGHT, ours / 2)
    waits = ["{:.3g}, {:.3g}".format(*np.percentile(w, [50, 99]) * 1e3) for w in (half, light)]
    work = f"Single readings, {STREAMS} `{model}` streams"
    return [work, "aiomqtt relay", ours, bare, ours / bare, *waits]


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
    return [f"Batches of {size}, `{model}`", "The library", ours, alone, ours / alone, "", ""]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=smc.models.DEFAULT)
    parser.add_argument("--readings", type=int, default=30_000)
    parser.add_argument("--batches", type=int, default=800)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            singles(Path(folder), options.model, options.readings),
            batches(Path(folder), options.model, options.batches),
        ]
    rates = ["Readings a second", "Theirs", "Ratio"]
    waits = ["Median and 99th-percentile ms at half load", "At a tenth"]
    print_table(["Work", "Against", *rates, *waits], rows)


if __name__ == "__main__":
    main()
