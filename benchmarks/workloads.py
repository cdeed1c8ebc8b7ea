"""The speed benchmarks' work, cut short, for `benchmarks.release` to time under two versions.

It may use only what the first release offers. Run as a module, it reads a name on each line, and
answers with the CPU seconds that the work took.
"""

import sys
import time
import warnings
from functools import cache, partial

import numpy as np

import streamsmc as smc
from benchmarks.marginalized import Manoeuvres, RestlessNoise
from benchmarks.nbody import HeavyGrowth
from benchmarks.user_models import Growth, Tracking, Volatility
from streamsmc import audio, models
from tests.audio.rhythms import drums

SWITCHING, SAMPLED = (smc.conditionally_linear(cls)() for cls in (Manoeuvres, RestlessNoise))
# Not simulated by the library, whose random numbers may differ from one version to the next.
NOISE = np.random.default_rng(0).normal(size=(20_000, 2))
WALK = NOISE[::-1].cumsum(axis=0) + NOISE
STEPS = np.arange(len(NOISE))
SWELL = 3 * np.sin(STEPS / 40) + NOISE[:, 0]
ROAD = np.c_[10 * np.sin(STEPS / 15), 0.5 * STEPS] + NOISE


@cache
def growth(count):
    states = [0.0]
    for step in range(1, count):
        x = states[-1]
        states.append(x / 2 + 25 * x / (1 + x * x) + 8 * np.cos(1.2 * step) + 3.16 * NOISE[step, 0])
    return np.square(states) / 20 + NOISE[:count, 1]


def stream(model, ys, lag=None, **options):
    """The whole series unless there is a `lag`, by particles, and without a band."""
    options = {"method": "backward", "interval": None, "seed": 1} | options

    def work():
        smoother = smc.Smoother(model, lag=len(ys) if lag is None else lag, **options)
        smoother.extend(ys)
        smoother.flush()

    return work


def defaults(model, ys):
    return lambda: smc.Smoother(model, lag=10, seed=1).extend(ys)


def building():
    for _ in range(100):
        smc.Smoother(Growth(), lag=10, method="backward", seed=1)


def pushing():
    smoother = smc.Smoother(Growth(), lag=0, method="backward", seed=1)
    for y in growth(1000).tolist():
        smoother.push(y)


def fitting(**options):
    return partial(
        smc.fit, models.Level(2.0, 2.0, initial_std=50), WALK[:200, 0], iterations=5, **options
    )


def pairs(model, method, summation, particles):
    return stream(model, growth(6), method=method, summation=summation, particles=particles)


RETURNS = np.exp(np.sin(STEPS[:1000] / 30) / 2) * NOISE[:1000, 0]
SOUND = drums(0.5, 4)[0]
WORKLOADS = {
    "filter, 1,000 particles": stream(Growth(), growth(3000), 0),
    "filter, 10,000 particles": stream(Growth(), growth(300), 0, particles=10_000),
    "filter with the default band": stream(Growth(), growth(3000), 0, interval=0.9),
    "filter, a reading a call": pushing,
    "filter, auxiliary": stream(Growth(), growth(1000), 0, filter="auxiliary"),
    "filter with moves": stream(Growth(), growth(1000), 0, moves=2),
    "building a Smoother": building,
    "genealogy": stream(Growth(), growth(1000), method="genealogy"),
    "backward, growth": stream(Growth(), growth(1000)),
    "backward, growth, 10,000 particles": stream(Growth(), growth(300), particles=10_000),
    "backward, growth, lag 5": stream(Growth(), growth(1000), 5, interval=0.9),
    "backward, tracking": stream(Tracking(), ROAD[:300]),
    "backward, volatility": stream(Volatility(), RETURNS),
    "backward-exact": stream(Growth(), growth(50), method="backward-exact"),
    "backward-rejection": stream(Growth(), growth(100), method="backward-rejection"),
    **{
        method: stream(Growth(), growth(30), method=method)
        for method in ("marginal", "two-filter", "map", "map-reverse")
    },
    "exact": stream(Tracking(), ROAD[:1000], 10, method="exact"),
    "N-body, direct": pairs(Growth(), "marginal", "direct", 2000),
    "N-body, Gauss transform": pairs(Growth(), "marginal", "fgt", 20_000),
    "N-body, dual-tree sums": pairs(HeavyGrowth(), "marginal", "dual-tree", 5000),
    "N-body, dual-tree maxima": pairs(Growth(), "map", "dual-tree", 20_000),
    **{
        f"Rao-Blackwellised, {kind}, {task}": stream(model, SWELL[:500], particles=256, **options)
        for kind, model in {"switching": SWITCHING, "sampled": SAMPLED}.items()
        for task, options in {"filter": {"lag": 0}, "smoother": {"lag": 20, "block": 100}}.items()
    },
    "multirate": stream(smc.Multirate(models.Level(0.2), 4), SWELL[:300], 20, block=20),
    "tvar": stream(models.TVAR(), SOUND[:4000], 64, block=256),
    "variable rate, curve": stream(models.Curve(), SWELL[:60], 20, block=10),
    "variable rate, manoeuvre": stream(models.Manoeuvre(), ROAD[:20], 10, block=10),
    **{
        f"learning, {method}": stream(models.Volatility(), RETURNS[:200], 10, learn=method)
        for method in ("gradient", "em", "liu-west")
    },
    "fit, exact": fitting(),
    "fit, particles": fitting(particles=500, seed=1),
    "defaults, growth": defaults(Growth(), growth(1000)),
    "defaults, level": defaults(models.Level(), WALK[:1000, 0]),
    "defaults, sensor": defaults(models.Sensor(), SWELL[:2000]),
    "defaults, track": defaults(models.Track(), 48 + ROAD[:1000] / 1e5),
    "denoiser": lambda: audio.Denoiser(16_000, seed=1).extend(SOUND[:8000]),
    "beat tracker": lambda: audio.BeatTracker(16_000, seed=1).extend(SOUND),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        start = time.process_time()
        WORKLOADS[line.strip()]()
        print(time.process_time() - start, flush=True)
