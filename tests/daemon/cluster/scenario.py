"""What test_actors.py runs under `isolated`: shards on Ray, and what may befall them."""

import os
import signal
import sys
from pathlib import Path

from streamsmc.daemon import config
from streamsmc.daemon.administration.backups import back_up
from streamsmc.daemon.journal.locks import InUse, locked
from tests.brokers import Client, Mosquitto, wait_until
from tests.daemon.cluster.harness import Shards
from tests.daemon.cluster.isolation import head
from tests.daemon.harness import Daemon, distinct, payloads, series
from tests.ports import free_port

NAMES = "abcdef"
READINGS = {name: payloads(*series(400, seed)) for seed, name in enumerate(NAMES)}
LAG = 5


def send(client, start, stop):
    for at in range(start, stop):
        for name in NAMES:
            sent = client.paho.publish(f"in/{name}", READINGS[name][at], qos=1)
    sent.wait_for_publish(120)


def estimates(client, prefix, count):
    """Every message of every stream, once all that `count` readings give are there."""
    found = {}
    for name in NAMES:
        for kind, wanted in (("filtered", count), ("smoothed", count - LAG)):
            topic = f"{prefix}/{name}/{kind}"
            wait_until(lambda t=topic, n=wanted: n - 1 in distinct(client.on(t)), what=topic)
            found[name, kind] = distinct(client.on(topic))
    return found


def is_free(folder):
    try:
        with locked(folder, wait=0):
            return True
    except InUse:
        return False


def main(folder):
    (folder / "mine.py").write_text("from streamsmc.models import Level as Mine\n")
    (folder / "secret").write_text("unchecked")
    (folder / "alone").mkdir()
    broker = {"username": "plant", "password_file": "secret"}
    tables = {"broker": broker, "topics": {"status": "status"}, "state": {"snapshot_every": 30}}
    override = {"env": {"STREAMSMC_PIPELINES__MAIN__LAG": str(LAG)}}
    with (
        Mosquitto(folder) as server,
        Client(server.port, "out/#", "alone/#", "status") as client,
        Daemon(folder / "alone", server.url, {"publish": "alone/{1}", "lag": LAG}),
        head(cpus=2) as address,
        Shards(
            folder, server.url, {"model": "mine:Mine", "publish": "first/{1}"}, **tables
        ) as shards,
    ):

        def status_becomes(status):
            wait_until(lambda: client.on("status")[-1:] == [status], what=status)

        shards.ray = f"127.0.0.1:{free_port()}"
        assert shards.launch(3, **override).wait() == 1
        assert "cannot join the Ray cluster" in shards.log

        shards.ray = address
        shards.start(2, **override)
        status_becomes(b"online")

        # The config is reloaded, so that a replacement must not start with the first one.
        shards.config["pipelines"]["main"]["publish"] = "out/{1}"
        assert "reloaded" in shards.reload()
        wait_until(lambda: all(f"shard {n}: reloaded" in shards.log for n in "01"))

        # A shard is killed with readings in hand, and Ray replaces it.
        send(client, 0, 200)
        client.wait("out/b/smoothed", 40)
        os.kill(shards.processes(1)[0], signal.SIGKILL)
        status_becomes(b"offline")
        send(client, 200, 300)
        assert shards.metric("ready", shard="0") == 1
        assert estimates(client, "out", 300) == estimates(client, "alone", 300)
        assert len(set(shards.processes(1, count=2))) == 2
        shards.reach(2, "ready")
        assert [shards.metric("streams", shard=n) for n in "01"] == [4, 2]
        status_becomes(b"online")

        # An operator's request reaches every shard.
        assert back_up(config.load(shards.write()), folder / "backup.zip") == len(NAMES)

        # A shard is asked to end, as when its node goes down, and is replaced too.
        send(client, 300, 320)
        os.kill(shards.processes(0)[0], signal.SIGTERM)
        shards.processes(0, count=2)
        shards.reach(2, "ready")
        status_becomes(b"online")

        # The driver is killed, and its shards end with it.
        send(client, 320, 350)
        shards.kill()
        status_becomes(b"offline")
        wait_until(lambda: all(map(is_free, folder.glob("state/gen*"))), what="the shards' end")
        send(client, 350, 400)
        shards.start(**override)
        assert estimates(client, "out", 400) == estimates(client, "alone", 400)

        status_becomes(b"online")
        shards.stop()
        status_becomes(b"offline")
        assert all(f"shard {n}: stopped" in shards.log for n in "01")
        assert "WARNING" not in shards.log.partition("shard 0: stopped")[2]


if __name__ == "__main__":
    main(Path(sys.argv[1]))
