"""Many streams for a long time: memory must stay flat, and the state directory bounded.

    python -m benchmarks.soak [--streams 1000] [--readings 10000000] [--batch 100]

Snapshots come every 1,000 readings of a stream, as they do by default for single readings, so
the first 30% of the run is the warm-up in which each stream gets its two.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import msgpack
import numpy as np

from benchmarks.timing import print_table
from tests.brokers import Client, Mosquitto
from tests.daemon.harness import START, Daemon, library

SMOOTHING = {"lag": 10, "block": 25, "particles": 100}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--streams", type=int, default=1000)
    parser.add_argument("--readings", type=int, default=10_000_000)
    parser.add_argument("--batch", type=int, default=100)
    options = parser.parse_args()
    streams, batch = options.streams, options.batch
    rounds = options.readings // (streams * batch)
    rng, first_stream, history, rows = np.random.default_rng(0), [], [], []
    pipeline = SMOOTHING | {"layout": "columns", "timeout": "never"}
    state = {"snapshot_every": round(1000 / batch * max(1, batch / 64))}
    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto(Path(folder)) as server,
        Client(server.port, "out/0/smoothed") as client,
        Daemon(Path(folder), server.url, pipeline, state=state) as daemon,
    ):
        started = time.monotonic()
        for number in range(1, rounds + 1):
            times = (START + np.arange((number - 1) * batch, number * batch)).tolist()
            values = rng.normal(0, 0.5, (streams, batch)).tolist()
            first_stream += values[0]
            for stream in range(streams):
                client.paho.publish(
                    f"in/{stream}", msgpack.packb({"t": times, "v": values[stream]}), 1
                )
            sent = number * streams * batch
            while daemon.metric("estimates_total", kind="filtered") < sent:
                time.sleep(0.2)
            history.append((daemon.memory("VmRSS"), daemon.metric("state_bytes")))
            if number % max(rounds // 10, 1) == 0:
                memory, size = np.array(history[-1]) / 1e6
                rows.append([f"{sent:,}", round(time.monotonic() - started), memory, size])
                print(f"{sent:,} readings", file=sys.stderr)
        daemon.stop()
    means = [
        m for raw in client.on("out/0/smoothed") for m in msgpack.unpackb(raw)["mean"]["level"]
    ]
    exact = library(START + np.arange(len(first_stream)), first_stream, **SMOOTHING)
    right = means == exact.mean[:, 0].tolist()
    print_table(["Readings", "Seconds", "Memory, MB", "State, MB"], rows)
    warm = int(0.3 * rounds)
    memory, size = np.max(history[warm:], axis=0) / history[warm] - 1
    print(f"peak growth after warm-up: memory {memory:.1%}, state {size:.1%}")
    print(f"the first stream {'equals' if right else 'DIFFERS FROM'} the library's result")
    sys.exit(not right or bool(memory >= 0.05) or bool(size >= 0.25))


if __name__ == "__main__":
    main()
