"""Two shards against one, each with one thread, on a load that is nearly all estimation.

    python -m benchmarks.shards [--streams 600] [--particles 4000] [--rounds 3]

Both run on one local Ray cluster, in the isolation that tests/daemon/cluster/isolation.py makes.
They take turns at the same work, timed from the first message sent to the last estimate heard.
"""

import argparse
import contextlib
import statistics
import sys
import tempfile
import time
from pathlib import Path

import msgpack

from benchmarks.timing import print_table
from tests.brokers import Client, Mosquitto, wait_until
from tests.daemon.cluster import isolation
from tests.daemon.cluster.harness import Shards
from tests.daemon.harness import series

BATCH = 128
KEYS = {"model": "growth", "params": None, "lag": 8, "block": 8, "timeout": "never"}
KEYS |= {"layout": "columns", "filtered": False}


def rate(client, prefix, streams, start, stop):
    """Readings a second, for a message to each stream."""
    times, values = (array[start:stop].tolist() for array in series(10_000))
    payload, last = msgpack.packb({"t": times, "v": values}), stop - KEYS["lag"] - 1
    waiting = {f"{prefix}/{stream}" for stream in range(streams)}

    def hear(_, __, raw):
        if (message := msgpack.unpackb(raw.payload))["index"][-1] == last:
            waiting.discard(message["stream"])

    client.paho.on_message = hear
    started = time.perf_counter()
    for topic in sorted(waiting):
        client.paho.publish(topic, payload, qos=1)
    wait_until(lambda: not waiting, 600)
    return streams * (stop - start) / (time.perf_counter() - started)


def measure(folder, options):
    with contextlib.ExitStack() as stack:
        server = stack.enter_context(Mosquitto(folder))
        client = stack.enter_context(Client(server.port, "out/#"))
        address, drivers = stack.enter_context(isolation.head(cpus=3)), {}
        for count in (1, 2):
            (own := folder / str(count)).mkdir()
            keys = KEYS | {"subscribe": f"in{count}/+", "particles": options.particles}
            driver = stack.enter_context(Shards(own, server.url, keys, limits={"threads": 1}))
            driver.ray = address
            drivers[count] = driver.start(count)
            rate(client, f"in{count}", options.streams, 0, 32)
        rates = {count: [] for count in drivers}
        for start in range(32, 32 + options.rounds * BATCH, BATCH):
            for count, found in rates.items():
                found.append(rate(client, f"in{count}", options.streams, start, start + BATCH))
        shares = " and ".join(f"{drivers[2].metric('streams', shard=n):.0f}" for n in "01")
    one, two = map(statistics.median, rates.values())
    work = f"{options.streams} `growth` streams of {options.particles:,} particles"
    header = ["Work", "Streams of each", "One shard, readings a second", "Two shards", "Ratio"]
    print_table(header, [[work, shares, one, two, two / one]])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--streams", type=int, default=600)
    parser.add_argument("--particles", type=int, default=4000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not options.inside:
        run = isolation.isolated("-m", "benchmarks.shards", "--inside", *sys.argv[1:])
        sys.exit(run.returncode)
    with tempfile.TemporaryDirectory() as folder:
        measure(Path(folder), options)


if __name__ == "__main__":
    main()
