"""Effective draws a second beside `particles`' PMMH, for the volatility of GBP/USD in 1997-99.

python -m benchmarks.posterior [--data FOLDER] [--particles N] [--draws N]
"""

import argparse
import os
import time
import warnings
from pathlib import Path

import numpy as np

import streamsmc as smc
from benchmarks import peers
from benchmarks.timing import print_table, use_one_core
from streamsmc.learning.mixing import effective_size
from streamsmc.models import Volatility

PRIOR = {"mean": smc.Normal(0, 2), "persistence": smc.Beta(9, 1), "shock": smc.Gamma(2, 0.5)}
WARMUP, HEAD_START = 500, 100  # draws that we drop, and that the peer does


def ours(ys, particles, draws, seed, warmup=WARMUP):
    options = {"particles": particles, "draws": draws, "warmup": warmup, "seed": seed}
    began = time.perf_counter()
    found = smc.posterior(Volatility(), ys, prior=PRIOR, chains=1, progress=False, **options)
    return time.perf_counter() - began, np.vstack(list(found.draws.values()))


def theirs(ys, particles, draws, like):
    job = {"start": like.mean(axis=1), "stds": like.std(axis=1), "iterations": HEAD_START + draws}
    seconds, points = peers.run("particles", "particles_pmmh", ys=ys, particles=particles, **job)
    return seconds, points[0, HEAD_START:].T


def row(label, seconds, draws):
    size = min(effective_size(values[None]) for values in draws)
    moments = (f"{values.mean():.2f} ± {values.std():.2f}" for values in draws)
    return label, *moments, seconds, size, size / seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("STREAMSMC_DATA", "../shared/data")
    )
    parser.add_argument("--particles", type=int, default=300)
    parser.add_argument("--draws", type=int, default=1000)
    arguments = parser.parse_args()
    use_one_core()
    warnings.simplefilter("ignore", smc.AccuracyWarning)

    file = arguments.data / "sensors" / "gbp_usd_1997_1999.txt"
    ys = 100 * np.diff(np.log(np.loadtxt(file, skiprows=2, usecols=3, comments="(C)")))
    ours(ys, arguments.particles, 4, 0, warmup=20)  # compiles
    runs = [ours(ys, arguments.particles, arguments.draws, seed) for seed in (1, 2, 3)]
    rows = [row(f"streamsmc, seed {seed}", *run) for seed, run in enumerate(runs, 1)]
    if peers.python_for("particles"):
        rows.append(row("particles", *theirs(ys, arguments.particles, arguments.draws, runs[0][1])))
    print_table(["Sampler", *PRIOR, "Seconds", "Least effective size", "A second"], rows)
    if len(rows) > len(runs):
        ratio = np.median([own[-1] for own in rows[:-1]]) / rows[-1][-1]
        print(f"The median of ours gives {ratio:.0f} times the effective draws a second.")


if __name__ == "__main__":
    main()
