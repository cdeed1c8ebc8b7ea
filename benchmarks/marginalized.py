"""The Rao-Blackwellised engine against the plain one, on the same models and in the same time.

The plain engine gets as many particles as it can run in the time that the other takes.
"""

import argparse
import time

import numpy as np

import streamsmc as smc
from benchmarks.timing import print_table, use_one_core
from streamsmc.math import exp


class Manoeuvres:
    """A position and a velocity that is now and then pushed hard."""

    def initial(self):
        return smc.Categorical((0.9, 0.1))

    def transition(self, u, step):
        return smc.Categorical((0.97, 0.03) if u == 0 else (0.2, 0.8))

    def linear_initial(self, u, step):
        return smc.Normal(0.0, 1.0), smc.Normal(0.0, 0.3)

    def linear_transition(self, u, x, step):
        return smc.Normal(x[0] + x[1], 0.1), smc.Normal(x[1], 0.03 if u == 0 else 0.5)

    def observation(self, u, x, step):
        return smc.Normal(x[0], 1.0)


class RestlessNoise(Manoeuvres):
    """A position and a velocity, read with noise whose log std wanders."""

    def initial(self):
        return smc.Normal(0.0, 0.5)

    def transition(self, u, step):
        return smc.Normal(0.98 * u, 0.1)

    def linear_transition(self, u, x, step):
        return smc.Normal(x[0] + x[1], 0.1), smc.Normal(x[1], 0.1)

    def observation(self, u, x, step):
        return smc.Normal(x[0], exp(u))


@smc.model
class PlainManoeuvres:
    """The push is chosen a step ahead, which gives position and velocity the same law."""

    def initial(self):
        return smc.Categorical((0.893, 0.107)), smc.Normal(0.0, 1.0), smc.Normal(0.0, 0.3)

    def transition(self, x, step):
        u, position, velocity = x
        regime = smc.Categorical((0.97, 0.03) if u == 0 else (0.2, 0.8))
        push = 0.03 if u == 0 else 0.5
        return regime, smc.Normal(position + velocity, 0.1), smc.Normal(velocity, push)

    def observation(self, x, step):
        return smc.Normal(x[1], 1.0)


@smc.model
class PlainRestlessNoise:
    def initial(self):
        return smc.Normal(0.0, 0.5), smc.Normal(0.0, 1.0), smc.Normal(0.0, 0.3)

    def transition(self, x, step):
        u, position, velocity = x
        moved = smc.Normal(position + velocity, 0.1)
        return smc.Normal(0.98 * u, 0.1), moved, smc.Normal(velocity, 0.1)

    def observation(self, x, step):
        return smc.Normal(x[1], exp(x[0]))


def measure(model, ys, particles, block, repeats):
    """Microseconds a reading, and variances over seeds: of the likelihood, and of the position."""
    seconds, totals, positions = [], [], []
    for seed in range(repeats):
        lag = 20 if block else 0
        options = {"lag": lag, "block": block or 1, "particles": particles, "interval": None}
        smoother = smc.Smoother(model, method="backward", seed=seed, **options)
        start = time.process_time()
        found = smc.Estimates.concatenate([smoother.extend(ys), smoother.flush()])
        seconds.append(time.process_time() - start)
        totals.append(smoother.log_likelihood)
        positions.append(found.mean[:, -2])
    return min(seconds) / len(ys) * 1e6, np.var(totals), np.var(positions, axis=0).mean()


def compare(cls, plain, size):
    model = smc.conditionally_linear(cls)()
    _, ys = smc.simulate(model, size.readings, seed=0)
    for task, block in (("filter", 0), ("smoother", 100)):
        ours, particles = measure(model, ys, size.particles, block, size.repeats), size.particles
        for _ in range(4):
            particles = round(particles * ours[0] / measure(plain, ys, particles, block, 3)[0])
        theirs = measure(plain, ys, particles, block, size.repeats)
        ratios = float(theirs[1] / ours[1]), float(theirs[2] / ours[2])
        yield cls.__name__, task, size.particles, particles, ours[0], theirs[0], *ratios


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--readings", type=int, default=500)
    parser.add_argument("--particles", type=int, default=256)
    parser.add_argument("--repeats", type=int, default=50)
    size = parser.parse_args()
    use_one_core()
    header = ["Model", "Task", "Particles", "Plain particles", "µs a reading", "Plain µs"]
    header += ["Log-likelihood variance, plain over ours", "Position variance, plain over ours"]
    pairs = (Manoeuvres, PlainManoeuvres()), (RestlessNoise, PlainRestlessNoise())
    print_table(header, (row for pair in pairs for row in compare(*pair, size)))


if __name__ == "__main__":
    main()
