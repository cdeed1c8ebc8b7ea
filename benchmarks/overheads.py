"""The library against itself: single readings, threads, start-up, scaling and the floor."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import streamsmc as smc
from benchmarks.baselines import floor
from benchmarks.timing import best_time, print_table, time_ratio, use_one_core
from benchmarks.user_models import Growth

YS = smc.simulate(Growth(), 20_000, seed=1)[1][:, 0]
ONE_FUNCTION = "import numba\n@numba.njit(cache=True)\ndef f(x):\n    return x + 1\nf(1)"
FIRST_ESTIMATE = "import streamsmc as smc\nsmc.Smoother(smc.models.Growth(), lag=1).extend([1, 2])"
FILTER_COST = "from benchmarks.overheads import *\nprint(best_time(filtering, 50))"
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}


def work(length=500, particles=1000, lag=5, streams=1, threads=1):
    def stream(seed):
        smoother = smc.Smoother(
            Growth(), lag=lag, method="backward", particles=particles, seed=seed
        )
        for start in range(0, length, 100):
            smoother.extend(YS[start : start + 100])

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(stream, range(streams)))


def new_filter(**options):
    """One for each run, since the model's law depends on a reading's index."""
    return smc.Smoother(Growth(), lag=0, method="backward", seed=1, **options)


def filtering():
    new_filter(interval=None).extend(YS[:2000])


def peak_memory(length):
    tracemalloc.start()
    work(length)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def script(code, **environment):
    """The best time of a script in a new process, and its output."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "script.py")).write_text(code)
        env, printed = os.environ | {"PYTHONPATH": str(Path.cwd())} | environment, []
        seconds = best_time(
            lambda: printed.append(subprocess.check_output([sys.executable, path], env=env)), 4
        )
    return seconds, printed


def rows():
    threads = time_ratio(lambda: work(streams=16), lambda: work(streams=16, threads=2))
    yield "16 streams at lag 5: speed on two threads over one", threads
    use_one_core()

    values = YS[:2000].tolist()
    pushed = time_ratio(
        lambda: list(map(new_filter().push, values)), lambda: new_filter().extend(values)
    )
    yield "Time of `push` over `extend`, lag 0", pushed
    start, least = script(FIRST_ESTIMATE)[0], script(ONE_FUNCTION)[0]
    yield f"Second start ({start:.2f} s) over Numba with one cached function", start / least

    for name, value in [("length", 5000), ("particles", 10_000), ("lag", 50), ("streams", 10)]:
        yield f"Time at ten times the {name}", time_ratio(partial(work, **{name: value}), work)
    yield "Peak memory at ten times the length", peak_memory(5000) / peak_memory(500)

    bare = partial(floor, YS[:2000], 1000)
    yield "Time of the filter over the floor", time_ratio(filtering, bare, 50)
    if "avx2" in Path("/proc/cpuinfo").read_text():
        avx2, own = (min(map(float, script(FILTER_COST, **cpu)[1])) for cpu in (AVX2, {}))
        yield "Time of the filter with AVX2 over this CPU's own", avx2 / own


if __name__ == "__main__":
    print_table(["Measure", "Ratio"], rows())
