"""Shards as a user runs them, and what tests of them share."""

import asyncio
import os
import re
import subprocess
import sys
import threading

from streamsmc.daemon import config
from streamsmc.daemon.cluster import moving
from tests.brokers import wait_until
from tests.daemon.cluster.isolation import require_isolation
from tests.daemon.harness import ROOT, Daemon, toml


class Shards(Daemon):
    """A driver. `start` takes a number of shards, or 0 for a plain daemon on the same config.

    With `ray` set to a cluster's address they are actors, and otherwise they share its process.
    """

    ray = None

    def write(self):
        path = self.folder / "streamsmc.toml"
        path.write_text(toml(self.config))
        return path

    def start(self, shards=0, split=None, **options):
        return super().start(shards=shards, split=split, **options)

    def launch(self, shards=0, split=None, env=None):
        arguments = ["streamsmc", "run", self.write()]
        if self.ray:
            require_isolation()
            arguments += ["--ray", self.ray] + ["--shards", shards] * bool(shards)
            arguments += ["--split", split] * bool(split)
        elif shards:
            arguments = ["tests.daemon.cluster.local", self.write(), shards, *filter(None, [split])]
        self.lines = []
        self.process = subprocess.Popen(
            [sys.executable, "-m", *map(str, arguments)],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env=os.environ | {"PYTHONPATH": str(ROOT)} | (env or {}),
        )
        self._reader = threading.Thread(target=self._read, args=[self.process.stdout])
        self._reader.start()
        return self

    def reshard(self, count, split=None):
        return asyncio.run(moving.reshard(config.load(self.write()), count, split))

    def __enter__(self):
        return self

    def processes(self, shard, count=1):
        """The process ids that an actor has had, once there are `count`."""

        def found():
            return re.findall(rf"shard {shard}: started on \S+ as process (\d+)", self.log)

        wait_until(lambda: len(found()) >= count, what=f"start {count} of shard {shard}")
        return [int(text) for text in found()]
