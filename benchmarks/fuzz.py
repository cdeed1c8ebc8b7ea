"""Send the daemon malformed payloads under a memory cap: it must neither crash nor stall.

    python -m benchmarks.fuzz [--payloads 100000] [--seed 0]

The payloads are damaged copies of good ones in every format, and some outsized ones. A sound
stream runs among them, and must come out equal to the library's result. Linux only.
"""

import argparse
import json
import random
import resource
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import msgpack

from benchmarks.timing import print_table
from tests.brokers import Client, Mosquitto, wait_until
from tests.daemon.harness import PIPELINE, START, Daemon, expect, library, payloads, series

HEADROOM = 512 * 2**20  # Address space allowed beyond that of the daemon once it is ready.
ROUND = 500

READERS = {
    "bare": {},
    "json": {"value": "air.v", "time": "t", "key": "id", "reorder": 1, "predict": 2},
    "track": {"model": "track", "value": ["lat", "lon"], "time": "t", "inputs": {"accuracy": "a"}},
    "senml": {"format": "senml", "value": "temp", "lag": "10s"},
    "influx": {"format": "influx", "fields": ["temp"], "encoding": "json", "layout": "columns"},
}
ODD = [None, True, "", "nan", "\ud800", "1e999", "a/#+", "x" * 300, 1e308, -1e308, 5e-324, 2**63]
ODD += [-1, 0, [], {}, [[]], [None], [1, "a"], {"v": {}}, float("inf"), "2026-13-45T99:00"]
OUTSIZED = [
    b"[" * 200_000,
    b'{"a":' * 50_000,
    b"\x91" * 200_000,
    b"\xdd\xff\xff\xff\xff",
    b"\xdf\x7f\xff\xff\xff" * 999,
    b"\xdc\xff\xff" * 50_000,
    b"9" * 500_000,
    b"[" + b"1," * 150_000 + b"1]",
    b"[" + b"{}," * 1_000_000 + b"{}]",
    b"m,t=" + b"\\" * 300_000,
    bytes(5 * 2**20),
]


def malformed(chance, reader, now):
    def field(good):
        return chance.choice(ODD) if chance.random() < 0.3 else good

    if chance.random() < 0.001:
        return chance.choice(OUTSIZED)
    value, stamp = field(chance.gauss(20, 1)), field(now)
    document = {
        "json": {"id": field(7), "t": stamp, "air": field({"v": value})},
        "track": {"t": stamp, "lat": value, "lon": field(11.4), "a": field(5)},
        "senml": [{"bt": stamp, "n": field("temp"), "v": value}, field({"t": field(1)})],
    }.get(reader, value)
    data = json.dumps(document).encode()
    if reader == "influx":
        data = f"air,room={field('a')} temp={value} {stamp}".encode(errors="replace")
    elif chance.random() < 0.3:
        data = msgpack.packb(document, unicode_errors="surrogatepass")
    data = bytearray(data)
    for _ in range(chance.choice([0, 0, 1, 1, 2, 5])):
        at = chance.randrange(len(data) + 1)
        patch = chance.choice([b"", chance.randbytes(chance.randint(1, 4)), data[:at], b'"', b"e9"])
        data[at : at + chance.choice([0, 1, 3, 999])] = patch
    return bytes(data)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--payloads", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    chance, rounds = random.Random(options.seed), options.payloads // ROUND
    sound, slowest, longest = series(rounds + 10), 0.0, 0.0
    pipelines = {"main": PIPELINE | {"timeout": "never"}} | {
        name: {"subscribe": f"{name}/+", "lag": 3} | keys for name, keys in READERS.items()
    }
    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto(Path(folder)) as server,
        Client(server.port, "out/#") as client,
        Daemon(
            Path(folder), server.url, pipelines=pipelines, topics={"dead_letter": "x"}
        ) as daemon,
    ):
        cap = daemon.memory("VmSize") + HEADROOM
        resource.prlimit(daemon.process.pid, resource.RLIMIT_AS, (cap, cap))
        before = daemon.memory("VmRSS")
        for number, good in enumerate(payloads(*sound)):
            started = time.monotonic()
            for count in range(ROUND * (number < rounds)):
                reader = chance.choice(list(READERS))
                payload = malformed(chance, reader, START + number * ROUND + count)
                client.paho.publish(f"{reader}/{count % 5}", payload, qos=1)
            client.publish("in/a", good)
            asked = time.monotonic()
            assert daemon.get("/healthz")[0] == 200, daemon.log
            slowest = max(slowest, time.monotonic() - asked)
            client.wait("out/a/filtered", number + 1)
            longest = max(longest, time.monotonic() - started)
            assert "Traceback" not in daemon.log
        expect(client, "out/a/smoothed", library(*sound))
        wait_until(lambda: daemon.metric("queue_depth") == 0, what="the queues to drain")
        reasons = Counter()
        for sample in daemon.samples():
            if sample.name == "streamsmc_rejections_total":
                reasons[sample.labels["reason"]] += int(sample.value)
        taken, failures = daemon.metric("readings_total"), daemon.metric("failures_total")
        peak = daemon.memory("VmHWM")
        daemon.stop()
        daemon.start().stop()
    rows = {
        "Payloads": rounds * ROUND,
        "Readings taken": taken,
        **{f"Rejected: {reason}": count for reason, count in (+reasons).items()},
        "Failures in models": failures,
        "Memory when ready, MB": before / 1e6,
        "Peak memory, MB": peak / 1e6,
        "Slowest /healthz, s": slowest,
        f"Slowest {ROUND} payloads, s": longest,
        "Lines of log": len(daemon.lines),
    }
    print_table(["Measure", "Value"], rows.items())
    print("no crash, no stall, and the sound stream equals the library's result")
    if failures:
        sys.exit("".join(line for line in daemon.lines if "WARNING" not in line))


if __name__ == "__main__":
    main()
