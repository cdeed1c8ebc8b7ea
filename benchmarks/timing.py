"""What the benchmarks share: timing on one core, and printing a table."""

import os
import time
from collections.abc import Callable, Iterable, Sequence


def use_one_core() -> None:
    """Pin this process, and those that it starts."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def best_time(work: Callable[[], object], repeats: int = 5) -> float:
    """The least of several timings in seconds. With two or more, that leaves out compiling."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def time_ratio(work: Callable[[], object], other: Callable[[], object], rounds: int = 9) -> float:
    """The best time of `work` over that of `other`. They take turns, as a machine's pace drifts."""
    times = [(best_time(work, 1), best_time(other, 1)) for _ in range(rounds)]
    return min(first for first, _ in times) / min(second for _, second in times)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A Markdown table, printed a row at a time."""
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(_cell, row)) + " |", flush=True)
    print()


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
