"""A state directory that SIGKILL left, and what a daemon publishes once it has resumed it.

Each stream has a snapshot and a journal after it, whose last estimates never reached the
broker. The daemon is driven only as a process.
"""

import io
import json
import tarfile
import time
from pathlib import Path

import msgpack
import numpy as np

from tests.brokers import Client, Mosquitto, wait_until
from tests.daemon.harness import START, Daemon, distinct
from tests.daemon.proxy import Proxy
from tests.stored.cases import DRIVE, NOISE, SWELL

LAG, PUBLISHED, UNPUBLISHED, LATER = 2, 28, 3, 8
_LEVEL = {"model": "level", "params": {"drift": 0.5, "noise": 0.4}}
READINGS = {
    "level": _LEVEL | {"particles": 200},
    "exact": _LEVEL | {"method": "exact", "reorder": 1},
    "learning": _LEVEL | {"particles": 200, "learn": True},
    "linear": {"model": "linear", "particles": 200},
    "opening": {},
    "sensor": {},
    "track": {"model": "track", "value": ["v.0", "v.1"]},
}
_FRAME = 40  # samples
_SOUND = 0.1 * np.sin(np.arange(2000) / 4) * (np.arange(2000) > 600) + 0.01 * NOISE[:2000]


def daemon_in(folder, url):
    keys = {"value": "v", "time": "t", "lag": LAG}
    pipelines = {name: keys | own for name, own in READINGS.items()}
    pipelines["speech"] = {"audio": "denoise", "rate": 4000, "seed": 1}
    pipelines["taps"] = {"onsets": "beats", "time": "t", "value": "v"}
    pipelines["notes"] = pipelines["taps"] | {"lag": 0}
    for name, own in pipelines.items():
        own |= {"subscribe": f"in/{name}", "publish": f"out/{name}"}
        own |= {} if "onsets" in own else {"timeout": "never"}
    return Daemon(folder, url, pipelines=pipelines, state={"snapshot_every": 20})


def stored_count(name):
    """How many messages of a stream are in the directory. `sensor` is past its first 48."""
    return PUBLISHED + UNPUBLISHED + 40 * (name == "sensor")


def messages(name):
    """All that a stream is sent. The first two readings after the kill are missing."""
    count = stored_count(name)
    if name == "speech":
        return [frame(number) for number in range(count + LATER)]
    values = (DRIVE if name == "track" else SWELL)[: count + LATER].copy()
    values[count : count + 2] = np.nan
    rows = [{"t": START + n, "v": value} for n, value in enumerate(values.tolist())]
    return [json.dumps(row).replace("NaN", "null") for row in rows]


def frame(number):
    samples = np.rint(32768 * _SOUND[_FRAME * number :][:_FRAME]).astype("<i2").tobytes()
    return msgpack.packb({"sequence": number, "time": START + number / 100, "samples": samples})


def tap(number):
    return json.dumps({"t": START + number / 2, "v": 80})


def leave(folder):
    """Run a daemon, kill it, and return its state directory as a tar file."""
    with (
        Mosquitto(folder, "max_inflight_messages 100") as server,
        Proxy(server.port) as network,
        Client(server.port, "out/#") as client,
        daemon_in(folder, network.url) as daemon,
    ):
        names, sent = [*READINGS, "speech"], 0
        for name in names:
            for message in messages(name)[: stored_count(name) - UNPUBLISHED]:
                client.publish(f"in/{name}", message)
                daemon.reach(sent := sent + 1, "messages_total")
        for name in READINGS:
            client.wait(f"out/{name}/smoothed", stored_count(name) - UNPUBLISHED - LAG)
        time.sleep(2)  # for the daemon to note what the broker has confirmed
        network.mute = True
        client.publish("in/taps", *map(tap, range(12)))
        client.publish("in/notes", tap(0))
        for name in names:
            client.publish(f"in/{name}", *messages(name)[: stored_count(name)][-UNPUBLISHED:])
        smoothed = sum(stored_count(name) - LAG for name in READINGS)
        wait_until(lambda: daemon.metric("estimates_total", kind="smoothed") == smoothed)
        daemon.reach(sent + 13 + UNPUBLISHED * len(names), "messages_total")
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w") as archive:
        for path in sorted(filter(Path.is_file, (folder / "state").iterdir())):
            entry = tarfile.TarInfo(f"state/{path.name}")
            entry.size = path.stat().st_size
            archive.addfile(entry, io.BytesIO(path.read_bytes()))
    return packed.getvalue()


def unpack(packed, folder):
    (folder / "state").mkdir()
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        for entry in archive:
            (folder / entry.name).write_bytes(archive.extractfile(entry).read())


def resume(folder):
    """Start a daemon on the directory and send the rest. Returns what it published, and its log."""
    with (
        Mosquitto(folder) as server,
        Client(server.port, "out/#") as client,
        daemon_in(folder, server.url) as daemon,
    ):

        def heard(topic, enough):
            def found():
                return list(distinct(client.on(f"out/{topic}")).values())

            wait_until(lambda: any(map(enough, found())), what=f"the end of {topic}")
            return found()

        published = {}
        for name in [*READINGS, "speech"]:
            client.publish(f"in/{name}", *messages(name)[stored_count(name) :])
        for name in READINGS:
            last = START + stored_count(name) + LATER - 1
            for kind, end in {"filtered": last, "smoothed": last - LAG}.items():
                topic = f"{name}/{kind}"
                published[topic] = heard(topic, lambda message, end=end: message["time"] == end)
        frames = heard("speech/denoised", lambda f: f["index"] + len(f["samples"]) // 2 >= 1300)
        samples = np.frombuffer(b"".join(f["samples"] for f in frames), "<i2")
        published["speech"] = {"index": frames[0]["index"], "samples": samples.tolist()}
        beats = heard("taps/confirmed", lambda message: message["time"] > START + 5.4)
        published["taps"] = [message["time"] - START for message in beats]
        daemon.stop()
    return published, daemon.log
