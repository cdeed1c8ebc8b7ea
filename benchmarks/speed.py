"""Speed against other libraries, on one core, with the same particles and readings.

Times are the best of several seeds, in nanoseconds per particle and step, without compiling. Ours
include building the Smoother, and are taken again beside each rival, as a machine's pace drifts.
Error is the mean absolute distance from the exact posterior mean, as a median over the seeds,
because a run that loses a mode is far worse than the rest.
"""

import numpy as np

import streamsmc as smc
from benchmarks import peers
from benchmarks.baselines import plain_filter, tuned_filter
from benchmarks.timing import best_time, print_table, use_one_core
from benchmarks.user_models import MODELS, problem

SEEDS = 15
NUMBA = {"plain Numba": plain_filter, "hand-tuned Numba": tuned_filter}
WORK = [
    ("growth", "filter", 1000, 1000, [*NUMBA, "particles", "cuthbert", "smcx"]),
    ("growth", "filter", 10_000, 300, [*NUMBA, "particles", "cuthbert", "smcx"]),
    ("growth", "backward", 1000, 1000, ["particles", "cuthbert"]),
    ("growth", "backward", 10_000, 300, ["particles", "cuthbert"]),
    ("tracking", "backward", 1000, 300, ["particles"]),
    ("volatility", "backward", 1000, 1000, ["particles"]),
    ("growth", "backward-exact", 1000, 50, ["cuthbert"]),
]


def measure(library, name, method, particles, ys):
    """Seconds, and means [seed, step, component]."""
    if library in peers.REQUIREMENTS:
        return peers.run(
            library, model=name, method=method, particles=particles, ys=ys, seeds=SEEDS
        )

    def estimate():
        options = {"particles": particles, "seed": len(means), "interval": None}
        if library in NUMBA:
            means.append(NUMBA[library](ys[:, 0], particles, len(means)))
        elif method == "filter":
            smoother = smc.Smoother(MODELS[name], lag=0, method="backward", **options)
            means.append(smoother.extend(ys).mean)
        else:
            means.append(smc.smooth(MODELS[name], ys, method=method, **options).mean)

    means = []
    return best_time(estimate, SEEDS), np.array(means)


def rows():
    for name, method, particles, length, others in WORK:
        ys, filtered, smoothed = problem(name, length)
        exact = filtered if method == "filter" else smoothed
        for library in others:
            if library in peers.REQUIREMENTS and not peers.python_for(library):
                continue
            ours, our_means = measure("streamsmc", name, method, particles, ys)
            theirs, means = measure(library, name, method, particles, ys)
            costs = [seconds / length / particles * 1e9 for seconds in (ours, theirs)]
            errors = [
                np.median(np.abs(found - exact).mean(axis=(1, 2))) for found in (our_means, means)
            ]
            yield name, method, f"{particles:,}", library, *costs, theirs / ours, *errors


if __name__ == "__main__":
    use_one_core()
    header = ["Model", "Work", "Particles", "Against", "Ours, ns", "Theirs, ns", "Speed-up"]
    print_table([*header, "Our error", "Their error"], rows())
