"""Kill the daemon and restart its broker while readings flow; nothing may be missing or differ.

    python -m benchmarks.faults [--kills 100] [--restarts 10] [--protocol auto]

Half of the streams carry timestamps. The others are bare numbers, whose redeliveries only the
packet receipts can reveal. Every estimate is compared, bit for bit, with the library's.
"""

import argparse
import random
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

from benchmarks.timing import print_table
from tests.brokers import Client, Mosquitto, wait_until
from tests.daemon.harness import OPTIONS, START, Daemon, distinct, library, payloads

STREAMS = 10


class Sensors(threading.Thread):
    """Sends a reading for each stream, over and over. Hold `pause` to keep it between rounds."""

    def __init__(self, port):
        super().__init__(daemon=True)
        self.port, self.rounds = port, []
        self.pause, self.finished = threading.Lock(), threading.Event()

    def run(self):
        rng = np.random.default_rng(0)
        with Client(self.port) as self.client:
            while not self.finished.wait(0.02):
                values, now = rng.integers(0, 3, STREAMS) / 2, START + len(self.rounds)
                with self.pause:
                    for stream, value in enumerate(values):
                        payload = payloads([now], [value])[0] if stream % 2 else f'{{"v":{value}}}'
                        sent = self.client.paho.publish(f"in/{stream}", payload, qos=1)
                    sent.wait_for_publish()
                self.rounds.append(values)


def disturb(daemon, server, sensors, kills, restarts):
    chance = random.Random(1)
    faults = ["kill"] * kills + ["restart"] * restarts
    chance.shuffle(faults)
    for number, fault in enumerate(faults, 1):
        if chance.random() < 0.8:  # The others fall during the start.
            wait_until(lambda: daemon.ready, 600)
        time.sleep(chance.uniform(0, 1.5))
        assert daemon.process.poll() is None, daemon.log
        if fault == "kill":
            daemon.kill()
            daemon.launch()
        else:
            with sensors.pause:  # A sender's own repeat of a bare number is outside the promise.
                server.stop()
                wait_until(lambda: not sensors.client.paho.is_connected())
                server.start()
                wait_until(sensors.client.paho.is_connected)
        print(f"\r{number} of {len(faults)} faults", end="", file=sys.stderr)
    print(file=sys.stderr)


def compare(raw, values, stamped):
    """How many estimates are missing, surplus and different. A repeat that differs raises."""
    found, wanted = distinct(raw["smoothed"]), len(values) - OPTIONS["lag"]
    times = [message["time"] for message in distinct(raw["filtered"]).values()]
    missing = len(set(range(wanted)) - set(found)) + max(len(values) - len(times), 0)
    surplus = len(set(found) - set(range(wanted)))
    if missing or surplus:
        return missing, surplus, 0
    exact = library(START + np.arange(len(values)) if stamped else times, values)
    rows = np.column_stack([exact.time, exact.mean, exact.std, exact.lower, exact.upper])
    groups = ("mean", "std", "lower", "upper")
    got = [[m["time"], *(m[group]["level"] for group in groups)] for m in found.values()]
    return 0, 0, int((rows != got).any(axis=1).sum())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--restarts", type=int, default=10)
    parser.add_argument("--protocol", default="auto")
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto(Path(folder)) as server,
        Client(server.port, "out/#") as subscriber,
    ):
        tables = {"state": {"snapshot_every": 50}, "broker": {"protocol": options.protocol}}
        with Daemon(Path(folder), server.url, {"timeout": "never"}, **tables) as daemon:
            sensors = Sensors(server.port)
            sensors.start()
            disturb(daemon, server, sensors, options.kills, options.restarts)
            sensors.finished.set()
            sensors.join()
            wait_until(lambda: daemon.ready, 600)
            heard = None
            while heard != len(subscriber.messages):
                heard = len(subscriber.messages)
                time.sleep(5)
    values, totals, received = np.array(sensors.rounds), np.zeros(3, int), 0
    for stream in range(STREAMS):
        raw = {kind: subscriber.on(f"out/{stream}/{kind}") for kind in ("filtered", "smoothed")}
        totals += compare(raw, values[:, stream], stamped=stream % 2)
        received += len(raw["smoothed"])
    repeats = received - (values.size - STREAMS * OPTIONS["lag"])
    header = ["Kills", "Broker restarts", "Readings", "Missing", "Surplus", "Different", "Repeats"]
    print_table(header, [[options.kills, options.restarts, values.size, *totals, repeats]])
    sys.exit(bool(totals.any()))


if __name__ == "__main__":
    main()
