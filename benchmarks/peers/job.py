"""How a peer's script takes its job and reports. It runs in the peer's venv."""

import json
import sys
import time
from types import SimpleNamespace

import numpy as np

JOB = SimpleNamespace(**json.load(sys.stdin))


def report(estimate):
    """Time `estimate(seed)` for each seed, after one run that compiles."""
    np.asarray(estimate(0))
    seconds, means = [], []
    for seed in range(JOB.seeds):
        start = time.perf_counter()
        means.append(np.asarray(estimate(seed)))
        seconds.append(time.perf_counter() - start)
    json.dump([min(seconds), np.array(means).tolist()], sys.stdout)
