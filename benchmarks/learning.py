"""How near learning comes to the right parameters, and what it costs.

python -m benchmarks.learning [--data FOLDER] [--seeds N] [--readings N]
"""

import argparse
import os
import time
from pathlib import Path

import numpy as np

import streamsmc as smc
from benchmarks.timing import print_table, use_one_core
from streamsmc.models import Volatility
from tests.learning.cases import LocalLevel, maximum

BEFORE, AFTER = Volatility(-1.0, 0.95, 0.3), Volatility(0.5, 0.8, 0.6)
START = Volatility(0.0, 0.5, 1.0)


def nile_rows(ys, seeds):
    best = maximum(lambda q, r: LocalLevel(q, r).exact(ys), [1469, 15099])
    for particles in (None, 1000):
        smc.fit(LocalLevel(), ys, particles=particles, iterations=1)  # compiles
        for method in ("em", "gradient"):
            for variance in (1, 1000):
                start, began = LocalLevel(variance, variance), time.process_time()
                fits = [
                    smc.fit(start, ys, method=method, particles=particles, seed=seed).model
                    for seed in range(seeds)
                ]
                seconds = (time.process_time() - began) / seeds
                worst = max(best - model.exact(ys) for model in fits)
                variances = np.mean([(model.r, model.q) for model in fits], axis=0)
                yield method, particles or "exact", variance, worst, *variances, seconds


def online_rows(count, seeds):
    yield "truth", *(describe([model]) for model in (BEFORE, AFTER)), ""
    plain = None
    for learn in (None, "gradient", "em", "liu-west"):
        smc.Smoother(START, lag=10, learn=learn).extend(np.arange(40.0))  # compiles
        found, began = ([], []), time.process_time()
        for seed in range(seeds):
            smoother = smc.Smoother(START, lag=10, learn=learn, seed=seed)
            for part, truth in enumerate((BEFORE, AFTER)):
                smoother.extend(smc.simulate(truth, count, seed=2 * seed + part)[1])
                found[part].append(smoother.model)
        seconds = time.process_time() - began
        plain = plain or seconds
        if learn:
            yield learn, *map(describe, found), seconds / plain


def describe(models):
    values = np.array([(model.mean, model.persistence, model.shock) for model in models])
    if len(models) == 1:
        return ", ".join(f"{value:.2f}" for value in values[0])
    return ", ".join(f"{v.mean():.2f} ± {v.std(ddof=1):.2f}" for v in values.T)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("STREAMSMC_DATA", "../shared/data")
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--readings", type=int, default=15_000, help="on each side of the change")
    arguments = parser.parse_args()
    use_one_core()

    nile = np.loadtxt(arguments.data / "sensors" / "nile.csv", delimiter=",", skiprows=1)[:, 1]
    header = ["Method", "Particles", "Starting variances", "Most nats lost", "r", "q", "Seconds"]
    print_table(header, nile_rows(nile, arguments.seeds))
    print("Volatility's mean, persistence and shock, ± their std over seeds:\n")
    header = ["learn", "Before the change", "After it", "Time over not learning"]
    print_table(header, online_rows(arguments.readings, arguments.seeds))


if __name__ == "__main__":
    main()
