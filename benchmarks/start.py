"""The wait for a first estimate with nothing compiled, beside the last release's.

That release's demo needs iotcore, from the extra `benchmarks`.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.release import RELEASE, ROOT, export
from benchmarks.timing import print_table

# The arguments of each command, and how the line with its first estimate begins.
COMMANDS = {"smooth": (["smooth", "readings.csv"], r"-?\d"), "demo": (["demo"], "room")}


def wait(library, arguments, answer):
    with tempfile.TemporaryDirectory() as folder:
        readings = np.random.default_rng(0).normal(size=300).cumsum()
        np.savetxt(Path(folder) / "readings.csv", readings, header="value", comments="")
        cold = {"PYTHONPATH": str(library), "NUMBA_CACHE_DIR": f"{folder}/cache"}
        command, start = [sys.executable, "-m", "streamsmc", *arguments], time.perf_counter()
        options = {"cwd": folder, "env": os.environ | cold, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, **options) as process:
            answered = any(re.match(answer, line) for line in process.stdout)
            seconds = time.perf_counter() - start
            process.terminate()
    return seconds if answered else sys.exit(f"{arguments[0]} gave no estimate under {library}")


def rows():
    release = export(RELEASE)
    for name, command in COMMANDS.items():
        theirs, ours = (wait(library, *command) for library in (release, ROOT))
        yield name, theirs, ours, ours / theirs


if __name__ == "__main__":
    print_table(["Command", "Release, s", "Now, s", "Ratio"], rows())
