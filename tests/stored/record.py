"""Pin a release: `python -m tests.stored.record NUMBER [NAME...]`, run on that release's code.

It writes the samples and pins that do not exist yet, and never replaces one.
"""

import json
import lzma
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from tests.stored import directory
from tests.stored.cases import CASES
from tests.stored.files import SAMPLES, checksum, find_sample, read_sample


def record(stem, case):
    if not find_sample(stem):
        case.past(estimator := case.build())
        (SAMPLES / f"{stem}.snapshot.xz").write_bytes(lzma.compress(estimator.snapshot()))
    found = case.continuations(read_sample(stem), 12 * case.runs)
    return {
        "mean": {name: _rounded(np.mean(runs, axis=0), 10) for name, runs in found.items()},
        "error": {name: _rounded(_error(runs), 3) for name, runs in found.items()},
    }


def _error(runs):
    return np.std(np.subtract(runs, runs[0]), axis=0, ddof=1)  # exactly 0 where all agree


def _rounded(values, digits):
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"), [float])(values).tolist()


def record_directory(stem):
    with TemporaryDirectory() as before, TemporaryDirectory() as after:
        if not find_sample(stem):
            (SAMPLES / f"{stem}.tar.xz").write_bytes(lzma.compress(directory.leave(Path(before))))
        directory.unpack(read_sample(stem), Path(after))
        return {"published": directory.resume(Path(after))[0]}


def main(number, *names):
    for name in names or [*CASES, "killed"]:
        stem = f"{name}-{int(number)}"
        if not (path := SAMPLES / f"{stem}.pin.json").exists():
            pin = record_directory(stem) if name == "killed" else record(stem, CASES[name])
            path.write_text(json.dumps({"sha256": checksum(stem)} | pin) + "\n")
            print("pinned", stem, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
