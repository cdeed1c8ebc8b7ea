"""Error against cost for every method, filter and lag.

python -m benchmarks.methods [--replicates 6] [--particles 1000 5000]

The error is the RMS gap between `mean` and the exact answer, in exact posterior stds. For the MAP
methods that answer is the exact MAP path. The cost is microseconds a reading, filter included.
"""

import argparse
import time
from itertools import product

import numpy as np

import streamsmc as smc
from benchmarks.timing import print_table, use_one_core
from streamsmc.core.engine import METHODS
from streamsmc.models import Growth, Linear
from tests.oracles import growth_posterior, moments

STEPS = 100
LINEAR = ("genealogy", "backward")  # the others get fewer seeds when particles are many


class Problem:
    def __init__(self, model, replicates):
        self.model, self.replicates = model, replicates
        self.ys = smc.simulate(model, STEPS, seed=0)[1]
        if isinstance(model, Growth):
            grid, _, smoothed, _ = growth_posterior(self.ys)
            self.mean, self.std = moments(smoothed, grid[:, None])
            self.mode = growth_mode(model, self.ys)
        else:
            exact = smc.smooth(model, self.ys, method="exact")
            self.mean, self.mode, self.std = exact.mean, exact.mean, exact.std

    def measure(self, method="backward", particles=1000, lag=STEPS, replicates=None, **options):
        """The error, and the least cost, over some seeds."""
        options |= {"method": method, "particles": particles, "lag": lag}
        exact = self.mode if method.startswith("map") else self.mean
        smc.smooth(self.model, self.ys[:3], method=method, particles=particles)
        squares, costs = [], []
        for seed in range(replicates or self.replicates):
            smoother = smc.Smoother(self.model, seed=seed, **options)
            start = time.perf_counter()
            parts = [smoother.extend(self.ys), smoother.flush()]
            costs.append(1e6 * (time.perf_counter() - start) / STEPS)
            squares.append(((smc.Estimates.concatenate(parts).mean - exact) / self.std) ** 2)
        return f"{np.sqrt(np.mean(squares)):.3f} in {min(costs):,.0f}"


def growth_mode(model, ys):
    """Viterbi on a grid that is fine beside the posterior's narrowest std."""
    grid = np.linspace(-30, 30, 3001)
    fits = -((ys - grid**2 / 20) ** 2) / (2 * model.r)
    gaps = grid[:, None] - (grid / 2 + 25 * grid / (1 + grid**2))
    scores, parents = fits[0] - grid**2 / (2 * model.q), []
    for t in range(1, len(ys)):
        terms = scores - (gaps - 8 * np.cos(1.2 * t)) ** 2 / (2 * model.q)
        parents.append(terms.argmax(axis=1))
        scores = fits[t] + terms[np.arange(len(grid)), parents[-1]]
    path = [scores.argmax()]
    for chosen in reversed(parents):
        path.append(chosen[path[-1]])
    return grid[path[::-1], None]


def tracking():
    """Position and velocity in a plane, with random accelerations and noisy positions."""
    plane = np.eye(2)
    noise = 0.25 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], plane)
    return Linear(np.kron([[1, 1], [0, 1]], plane), noise, np.eye(2, 4), 1.0)


def by_method(growth, track, counts):
    for method in METHODS:
        cells = []
        for problem, count in product((growth, track), counts):
            applies = method != "exact" or (problem is track and count == counts[0])
            seeds = 2 if method not in LINEAR and count > 2000 else None
            cells.append(problem.measure(method, count, replicates=seeds) if applies else "")
        yield f"`{method}`", *cells


def by_stream(growth, track):
    for lag, block in [(0, 1), (2, 1), (5, 1), (20, 1), (20, 20), ("auto", 1)]:
        cells = [
            problem.measure(method, lag=lag, block=block)
            for problem in (growth, track)
            for method in ("backward", "genealogy")
        ]
        yield lag, block, *cells


def by_filter(growth, track):
    for options in [{}, {"filter": "auxiliary"}, {"moves": 2}, {"resampling": "multinomial"}]:
        name = ", ".join(f"`{key}={value!r}`" for key, value in options.items()) or "Defaults"
        yield name.replace("'", '"'), growth.measure(**options), track.measure(**options)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=6)
    parser.add_argument("--particles", type=int, nargs="+", default=[1000, 5000])
    args = parser.parse_args()
    use_one_core()
    problems = Problem(Growth(), args.replicates), Problem(tracking(), args.replicates)
    names = "Growth", "Tracking"
    sizes = [f"{name}, {count:,}" for name in names for count in args.particles]
    print_table(("Method", *sizes), by_method(*problems, args.particles))
    methods = [f"{name}, `{method}`" for name in names for method in ("backward", "genealogy")]
    print_table(("Lag", "Block", *methods), by_stream(*problems))
    print_table(("Filter", *names), by_filter(*problems))


if __name__ == "__main__":
    main()
