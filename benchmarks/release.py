"""This checkout's speed beside that of a git revision, by default the last release.

python -m benchmarks.release [--against REVISION] [--rounds 15] [WORD...]

Each version runs in a process of its own, on the same core, and they take turns at each of
`benchmarks.workloads` whose name has one of the words. A time is the least over the rounds, which
leaves out compiling. The revision and its compiled kernels are kept in `.peers/`.
"""

import argparse
import contextlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

from benchmarks.timing import print_table, use_one_core
from benchmarks.workloads import WORKLOADS

ROOT = Path(__file__).parent.parent
RELEASE = "e34b0bf"
ALLOWED = 1.05


def export(revision):
    """A folder with that revision's library, and this checkout's benchmarks."""

    def git(*arguments):
        return subprocess.check_output(["git", *arguments], cwd=ROOT)

    commit = git("rev-parse", "--short", f"{revision}^{{commit}}").decode().strip()
    (folder := ROOT / ".peers" / f"streamsmc-{commit}").mkdir(parents=True, exist_ok=True)
    subprocess.run(["tar", "-x"], input=git("archive", commit, "streamsmc"), cwd=folder, check=True)
    leave_out = shutil.ignore_patterns("__pycache__", "samples")
    for name in ("benchmarks", "tests"):
        shutil.copytree(ROOT / name, folder / name, ignore=leave_out, dirs_exist_ok=True)
    return folder


@contextlib.contextmanager
def timer(folder):
    """A function that times a workload under the library in this folder."""
    command = [sys.executable, "-m", "benchmarks.workloads"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"PYTHONPATH": str(folder)}
    with subprocess.Popen(command, cwd=folder, env=environment, **pipes) as worker:

        def seconds(name):
            print(name, file=worker.stdin, flush=True)
            return float(worker.stdout.readline() or sys.exit(f"{name} failed in {folder}"))

        yield seconds


def rows(names, revision, rounds):
    with timer(export(revision)) as before, timer(ROOT) as now:
        for name in names:
            turns = [(before(name), now(name)) for _ in range(rounds + 1)]
            theirs, ours = map(min, zip(*turns, strict=True))
            ratio = ours / theirs
            yield name, 1e3 * theirs, 1e3 * ours, ratio, "behind" * (ratio > ALLOWED)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--against", default=RELEASE, metavar="REVISION")
    parser.add_argument("--rounds", type=int, default=15)
    given = parser.parse_args()
    names = [name for name in WORKLOADS if any(word in name for word in given.words or [""])]
    if not names:
        parser.error(f"no workload has such a name; there are: {'; '.join(WORKLOADS)}")
    use_one_core()
    header = ["Work", f"{given.against}, ms", "Now, ms", "Ratio", f"Over {ALLOWED}"]
    print_table(header, rows(names, given.against, given.rounds))


if __name__ == "__main__":
    main()
