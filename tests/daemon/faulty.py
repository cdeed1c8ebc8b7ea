"""Name `tests.daemon.faulty:Level` as the model, and certain readings make the estimator fail."""

import ctypes
import resource
import time
from pathlib import Path

from streamsmc import Smoother
from streamsmc.daemon.pipelines.base import Pipeline
from streamsmc.daemon.pipelines.readings import processor
from streamsmc.models import Level as Level

RAISES, CRASHES, STALLS = 1001.0, 1002.0, 1003.0


def misbehaving(advance, place):
    """`place` is where the readings stand among the arguments."""

    def wrapped(*arguments):
        result, ys = advance(*arguments), arguments[place]  # So a failure leaves the state changed.
        if RAISES in ys:
            raise ZeroDivisionError("a mistake in the model")
        if CRASHES in ys:
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            ctypes.string_at(0)
        while STALLS in ys and not Path("resume").exists():
            time.sleep(0.02)
        return result

    return wrapped


def compile_slowly(pipeline, compile_=Pipeline.compile):
    while pipeline.name == "uncompiled" and not Path("resume").exists():
        time.sleep(0.02)
    compile_(pipeline)


Pipeline.compile = compile_slowly
Smoother.advance = misbehaving(Smoother.advance, 1)
processor.advance_all = misbehaving(processor.advance_all, 3)
