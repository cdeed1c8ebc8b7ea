"""`python -m tests.daemon.cluster.killer CONFIG K`: a move that is killed again and again.

Each attempt is killed at a later step, and the last one just as the new layout is in force.
"""

import asyncio
import inspect
import itertools
import os
import signal
import sys

from streamsmc.daemon import config
from streamsmc.daemon.cluster import handover, moving
from streamsmc.daemon.cluster.layout import Layout
from streamsmc.daemon.journal.store import Store

STEPS = [
    (Layout, "save", 1),
    (Store, "commit", 1),  # Journaled, and not acknowledged.
    (handover._Session, "advance", 4),
    (handover, "_align", 1),
    (Store, "adopt", 1),
    (Store, "adopt", 2),
    (moving.shutil, "rmtree", 1),  # Half of what the last attempt left is gone.
    (moving, "_copy", 1),
    (moving, "_move", 1),
]


def die_after(owner, name, call):
    original, calls = getattr(owner, name), itertools.count(1)

    def die():
        if next(calls) == call:
            os.kill(os.getpid(), signal.SIGKILL)

    def plain(*arguments):
        result = original(*arguments)
        die()
        return result

    async def awaited(*arguments):
        result = await original(*arguments)
        die()
        return result

    setattr(owner, name, awaited if inspect.iscoroutinefunction(original) else plain)


if __name__ == "__main__":
    settings = config.load(sys.argv[1])
    moving.kinds.build(settings)
    for step in STEPS:
        if not (child := os.fork()):
            die_after(*step)
            asyncio.run(moving.reshard(settings, int(sys.argv[2])))
            os._exit(0)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL, step
