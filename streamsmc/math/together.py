"""Compiling kernels on several cores.

Numba compiles one function at a time. So other processes compile the other kernels into the disk
cache, from which this one loads them. Should one fail, its kernel is compiled here after all.
"""

import contextlib
import os
import pickle
import subprocess
import sys
from typing import Any

import numba
from numba.core import event

_CHILD = """
import importlib, pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
module, name, kinds = pickle.load(sys.stdin.buffer)
getattr(importlib.import_module(module), name).compile(kinds)
"""


def compile_together(*calls: tuple[Any, ...]) -> list[int]:
    """Each call is a module's kernel and an example of each argument. Returns their addresses."""
    jobs = [(kernel, tuple(map(numba.typeof, examples))) for kernel, *examples in calls]
    with contextlib.ExitStack() as children:
        others = _Others(jobs[1:] if os.cpu_count() != 1 else [], children)
        with event.install_listener("numba:compile", others):
            jobs[0][0].compile(jobs[0][1])
    for kernel, kinds in jobs:
        kernel.compile(kinds)
    return [kernel.addresses[kinds] for kernel, kinds in jobs]


class _Others(event.Listener):
    """Starts the processes when Numba begins to compile, which it does not for what is on disk."""

    def __init__(self, jobs: list[tuple[Any, tuple]], children: contextlib.ExitStack) -> None:
        self._jobs, self._children = jobs, children

    def on_start(self, _: event.Event) -> None:
        while self._jobs:
            kernel, kinds = self._jobs.pop()
            job = pickle.dumps(sys.path) + pickle.dumps((kernel.__module__, kernel.__name__, kinds))
            with contextlib.suppress(OSError):
                command, quiet = [sys.executable, "-c", _CHILD], subprocess.DEVNULL
                child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet)
                self._children.enter_context(child)
                assert child.stdin
                child.stdin.write(job)
                child.stdin.close()

    def on_end(self, _: event.Event) -> None:
        pass
