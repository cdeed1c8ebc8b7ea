"""Kill the daemon, restart its broker and change its config while readings flow.

    python -m benchmarks.faults [--kills 100] [--restarts 10] [--changes 0] [--broker mosquitto]

Half of the streams carry timestamps. The others are bare numbers, whose redeliveries only the
packet receipts can reveal. Every reading must get its estimates, under indices that have no gap.
Without changes, every estimate is also compared, bit for bit, with the library's.

A change takes effect by SIGHUP, by a restart or by a kill. For other brokers see
`benchmarks.brokers`; they run in a network namespace that has only loopback.
"""

import argparse
import random
import sys
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path

import msgpack
import numpy as np

from benchmarks.brokers import BROKERS
from benchmarks.timing import print_table
from tests.brokers import Client, wait_until
from tests.daemon.cluster import isolation
from tests.daemon.harness import (
    OPTIONS,
    PARAMS,
    PIPELINE,
    START,
    Daemon,
    distinct,
    library,
    payloads,
)

STREAMS = 10
MAIN = PIPELINE | {"timeout": "never"}
SECOND = {"subscribe": "+/2", "publish": "second", "model": "level", "fields": ["v"]}
CHOICES = {
    "model": ["level", "level", "sensor"],
    "lag": [0, 1, 4, 12, "5s"],
    "block": [1, 2, 7],
    "params": [PARAMS, {"drift": 1.0}, {}],
    "method": ["auto", "exact", "backward"],
    "particles": [32, 64],
    "reorder": [0, 0.2],
    "subscribe": ["in/+", "in/#"],
}


class Sensors(threading.Thread):
    """Sends a reading for each stream, over and over. Hold `pause` to keep it between rounds."""

    def __init__(self, port, seconds):
        super().__init__(daemon=True)
        self.port, self.seconds, self.rounds = port, seconds, []
        self.pause, self.finished = threading.Lock(), threading.Event()

    def run(self):
        rng = np.random.default_rng(0)
        with Client(self.port) as self.client:
            while not self.finished.wait(self.seconds):
                values, now = rng.integers(0, 3, STREAMS) / 2, START + len(self.rounds)
                with self.pause:
                    for stream, value in enumerate(values):
                        payload = payloads([now], [value])[0] if stream % 2 else f'{{"v":{value}}}'
                        sent = self.client.paho.publish(f"in/{stream}", payload, qos=1)
                    sent.wait_for_publish()
                self.rounds.append(values)


def changed(pipelines, choices, chance):
    """Other settings, perhaps under another name, and perhaps beside a pipeline that overlaps."""
    name, keys = next(iter(pipelines.items()))
    keys = keys | {key: chance.choice(choices[key]) for key in chance.sample(list(choices), 3)}
    if keys["model"] == "sensor":
        keys |= {"params": {}, "method": "auto"}
    name = chance.choice([name, name, "main", "renamed"])
    return {name: keys} | ({"second": SECOND} if chance.random() < 0.4 else {})


def disturb(daemon, server, sensors, faults, seconds, choices):
    chance = random.Random(1)
    chance.shuffle(faults := list(Counter(faults).elements()))
    for number, fault in enumerate(faults, 1):
        if fault == "change":
            daemon.config["pipelines"] = changed(daemon.config["pipelines"], choices, chance)
            fault = chance.choice(["reload", "reload", "reload", "stop", "kill"])
        if chance.random() < 0.8 or fault in ("reload", "stop"):  # Others fall during the start.
            wait_until(lambda: daemon.ready, 600)
        time.sleep(chance.uniform(0, seconds))
        assert daemon.process.poll() is None, daemon.log
        if fault == "reload":
            assert "not reloaded" not in (answer := daemon.reload()), answer
        elif fault == "restart":
            with sensors.pause:  # A sender's own repeat of a bare number is outside the promise.
                server.stop()
                wait_until(lambda: not sensors.client.paho.is_connected())
                server.start()
                wait_until(sensors.client.paho.is_connected)
        else:
            getattr(daemon, fault)()
            daemon.launch()
        print(f"\r{number} of {len(faults)} faults", end="", file=sys.stderr)
    print(file=sys.stderr)


def compare(raw, values, stamped, is_exact):
    """Counts of what is wrong with one stream's estimates. A repeat that differs raises."""
    filtered, smoothed = (distinct(raw[kind]) for kind in ("filtered", "smoothed"))
    times, sent = [m["time"] for m in filtered.values()], START + np.arange(len(values))
    wrong = Counter(missing=len(values) - len(smoothed), surplus=len(smoothed) - len(values))
    for kind, found in (("filtered", filtered), ("smoothed", smoothed)):
        order = list(dict.fromkeys(msgpack.unpackb(payload)["index"] for payload in raw[kind]))
        wrong["gaps"] += int((np.diff([-1, *order]) != 1).sum())
        wrong["different"] += [m["time"] for m in found.values()] != times
    if stamped:
        wrong["missing"] = len(set(sent) - {m["time"] for m in smoothed.values()})
    if is_exact and not +wrong:
        exact = library(sent if stamped else times, values)
        rows = np.column_stack([exact.time, exact.mean, exact.std, exact.lower, exact.upper])
        groups = ("mean", "std", "lower", "upper")
        got = [[m["time"], *(m[group]["level"] for group in groups)] for m in smoothed.values()]
        wrong["different"] = int((rows != got[: -OPTIONS["lag"]]).any(axis=1).sum())
    return +wrong


def run(folder, server, faults, protocol="auto", seconds=1.5, pace=0.02, choices=CHOICES):
    """The number of readings, and what is wrong with the streams without and with timestamps."""
    tables = {"state": {"snapshot_every": 50}, "broker": {"protocol": protocol}}
    with (
        Client(server.port, "out/#") as subscriber,
        Daemon(folder, server.url, MAIN, **tables) as daemon,
    ):
        sensors = Sensors(server.port, pace)
        sensors.start()
        disturb(daemon, server, sensors, faults, seconds, choices)
        sensors.finished.set()
        sensors.join()
        wait_until(lambda: daemon.ready, 600)
        values = np.array(sensors.rounds)

        def hear_all(kind):
            """Or give up after a silence that is longer than any wait for a redelivery."""
            topics, heard = [f"out/{stream}/{kind}" for stream in range(STREAMS)], None
            while any(len(set(subscriber.on(topic))) < len(values) for topic in topics):
                if heard != len(subscriber.messages):
                    heard, deadline = len(subscriber.messages), time.monotonic() + 45
                elif time.monotonic() > deadline:
                    break
                time.sleep(0.5)

        hear_all("filtered")
        time.sleep(seconds)  # For any that are surplus.
        daemon.config["pipelines"] = {"other": MAIN | {"subscribe": "elsewhere/+"}}
        daemon.reload()  # Which makes the last estimates final.
        hear_all("smoothed")
    wrong = [Counter(), Counter()]
    for stream in range(STREAMS):
        raw = {kind: subscriber.on(f"out/{stream}/{kind}") for kind in ("filtered", "smoothed")}
        wrong[stream % 2] += compare(raw, values[:, stream], stream % 2, not faults.get("change"))
    return values.size, wrong


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--restarts", type=int, default=10)
    parser.add_argument("--changes", type=int, default=0)
    parser.add_argument("--broker", choices=BROKERS, default="mosquitto")
    parser.add_argument("--protocol", default="auto")
    parser.add_argument("--pace", type=float, default=0.02, help="seconds between rounds")
    options = parser.parse_args()
    if options.broker != "mosquitto" and isolation.faults():
        sys.exit(isolation.isolated("-m", "benchmarks.faults", *sys.argv[1:]).returncode)
    faults = {"kill": options.kills, "restart": options.restarts, "change": options.changes}
    with tempfile.TemporaryDirectory() as folder, BROKERS[options.broker](Path(folder)) as server:
        readings, wrong = run(Path(folder), server, faults, options.protocol, pace=options.pace)
    columns = ["missing", "surplus", "gaps", "different"]
    print(f"{options.broker}: " + ", ".join(f"{count} {name}s" for name, count in faults.items()))
    print_table(
        ["Streams", "Readings", *map(str.capitalize, columns)],
        [
            [name, readings // 2, *(counts[column] for column in columns)]
            for name, counts in zip(["Bare", "Timestamped"], wrong, strict=True)
        ],
    )
    sys.exit(any(wrong))


if __name__ == "__main__":
    main()
