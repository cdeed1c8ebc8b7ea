"""`python -m tests.daemon.cluster.local CONFIG K [SPLIT]`: a driver and shards, without Ray."""

import asyncio
import pickle
import signal
import sys
import threading

from streamsmc.daemon import config, logs
from streamsmc.daemon.cluster import driver
from streamsmc.daemon.cluster.member import Member
from streamsmc.daemon.journal.locks import locked


async def main(path, count, split=None):
    settings, stop = config.load(path), asyncio.Event()
    logs.configure("info", "text")
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stop.set)
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, (hangup := threading.Event()).set)
    with locked(settings.state.directory):
        layout, orders = driver.prepare(settings, int(count), split)
        layout.save(settings.state.directory)
        members = [Member(pickle.loads(pickle.dumps(each))) for each in orders]
        await driver.Driver(settings, layout, members).run(stop, hangup)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
