"""The N-body ways against the direct one, through `smooth`, filter and all.

python -m benchmarks.nbody [--particles 50000] [--many 1000000]
"""

import argparse
import resource
import sys
import time

import numpy as np

import streamsmc as smc
from benchmarks.timing import print_table, use_one_core
from streamsmc.models import Growth, Linear

TOLERANCE = 1e-6  # the default


@smc.model
class HeavyGrowth(Growth):
    def transition(self, x, step):
        drift = x / 2 + 25 * x / (1 + x * x) + 8 * smc.math.cos(1.2 * step.index)
        return smc.StudentT(4.0, drift, smc.math.sqrt(self.q))


def timed(model, ys, particles, **options):
    options |= {"seed": 1, "tolerance": TOLERANCE}
    for count in (100, 3000):  # compiles each way that the real run may take
        smc.smooth(model, ys[:3], particles=count, **options)
    start = time.perf_counter()
    found = smc.smooth(model, ys, particles=particles, **options)
    return time.perf_counter() - start, found


def one_dimension(particles):
    cases = [
        (Growth(), "marginal", ["auto", "fgt", "dual-tree"]),
        (Growth(), "map", ["dual-tree"]),
        (Growth(), "two-filter", ["auto"]),
        (HeavyGrowth(), "marginal", ["dual-tree"]),
    ]
    for model, method, ways in cases:
        ys = smc.simulate(model, 6, seed=0)[1]
        slow, direct = timed(model, ys, particles, method=method, summation="direct")
        noise = "Student-t" if isinstance(model, HeavyGrowth) else "Gaussian"
        each = 1e9 * slow / (len(ys) - 1) / particles**2
        for way in ways:
            fast, found = timed(model, ys, particles, method=method, summation=way)
            gap = np.abs((found.mean - direct.mean) / direct.std).max()
            yield noise, method, way, slow, each, fast, slow / fast, float(gap)


def three_dimensions(particles):
    matrix = [[0.9, 0.2, 0.0], [-0.2, 0.8, 0.1], [0.0, 0.3, 0.7]]
    model = Linear(matrix, [[1.0, 0.3, 0.0], [0.3, 1.0, 0.2], [0.0, 0.2, 1.0]])
    ys = smc.simulate(model, 10, seed=0)[1]
    exact = smc.smooth(model, ys, method="exact")

    def run(count, way):
        seconds, found = timed(model, ys, count, method="marginal", summation=way)
        return seconds, float(np.sqrt(np.mean(((found.mean - exact.mean) / exact.std) ** 2)))

    fast, error = run(particles, "auto")
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    few = min(particles, 15_000)
    per_pair = run(few, "direct")[0] / few**2
    equal = int(np.sqrt(fast / per_pair))
    yield "auto", f"{particles:,}", fast, error, peak, per_pair * particles**2 / fast
    yield "direct, in equal time", f"{equal:,}", *run(equal, "direct"), "", ""
    yield "direct, extrapolated", f"{particles:,}", per_pair * particles**2, "", "", 1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=50_000, help="in one dimension; 0 skips")
    parser.add_argument("--many", type=int, default=1_000_000, help="in three; 0 skips")
    args = parser.parse_args()
    use_one_core()
    if args.many:  # first, so that the process's peak memory is this run's
        print(f"Marginal smoothing, 3-D linear Gaussian, 10 steps, tolerance {TOLERANCE}.\n")
        header = "Summation", "Particles", "Seconds", "RMS error / std", "Peak GB", "Speed-up"
        print_table(header, three_dimensions(args.many))
    if args.particles:
        print(f"Growth, 6 steps, {args.particles:,} particles, tolerance {TOLERANCE}.\n")
        header = "Noise", "Method", "Summation", "Direct s", "Direct ns a pair", "Seconds"
        print_table((*header, "Speed-up", "Gap / std"), one_dimension(args.particles))


if __name__ == "__main__":
    main()
