"""`streamsmc smooth` on ten million rows: time for each row and peak memory, against shorter files.

The files need about 2 GB in the temporary folder. Few particles are used, so that reading and
writing weigh as much as they can.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np

from benchmarks.timing import print_table, use_one_core

_CHUNK = 10_000


def write_table(path: Path, count: int) -> None:
    """A noisy daily cycle, a row a second, with ISO dates."""
    rng = np.random.default_rng(1)
    with path.open("w") as out:
        out.write("timestamp,temperature\n")
        for start in range(0, count, _CHUNK):
            seconds = np.arange(start, min(start + _CHUNK, count))
            dates = (np.datetime64("2026-01-01T00:00:00") + seconds).astype(str).tolist()
            values = 20 + 3 * np.sin(2 * np.pi * seconds / 86400) + rng.normal(0, 0.3, len(dates))
            out.writelines(map("{},{:.2f}\n".format, dates, values.tolist()))


def measure(folder: Path, count: int, particles: int) -> tuple[float, float]:
    """The command's processor seconds and peak megabytes."""
    write_table(folder / "in.csv", count)
    flags = f"--model level --set drift=0.01 --set noise=0.3 --particles {particles} --seed 1"
    command = [sys.executable, "-m", "streamsmc", "smooth", folder / "in.csv", *flags.split()]
    process = subprocess.Popen([*command, "-o", folder / "out.csv"])
    _, status, usage = os.wait4(process.pid, 0)
    with (folder / "out.csv").open("rb") as out:
        if status or sum(1 for _ in out) != count + 1:
            raise SystemExit(f"smooth did not write {count:,} rows")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def results(folder: Path, rows: int, particles: int) -> Iterator[tuple[object, ...]]:
    measure(folder, 20_000, particles)  # Fills the code cache.
    start_up, _ = measure(folder, 10, particles)
    first = None
    for count in (rows // 100, rows // 10, rows):
        seconds, megabytes = measure(folder, count, particles)
        each = 1e6 * (seconds - start_up) / count
        first = first or (each, megabytes)
        yield f"{count:,}", seconds, each, each / first[0], megabytes, megabytes / first[1]


@click.command(help=__doc__)
@click.option("--rows", default=10_000_000, show_default=True)
@click.option("--particles", default=64, show_default=True)
def main(rows: int, particles: int) -> None:
    use_one_core()
    header = ["Rows", "Seconds", "µs a row, after start-up", "Ratio", "Peak MB", "Ratio"]
    with tempfile.TemporaryDirectory() as folder:
        print_table(header, results(Path(folder), rows, particles))


if __name__ == "__main__":
    main()
