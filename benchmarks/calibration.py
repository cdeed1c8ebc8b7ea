"""Whether the default's band covers what it says, and whether poor runs are flagged.

`python -m benchmarks.calibration [--series N] [WORD...]` runs the models with such a word in their
name. Each series is simulated from its model, and smoothed at lag 10 and as a whole. A run is
flagged if any of its estimates is not `reliable`.

A run's errors are correlated, so now and then even an exact answer covers under 0.65 of one, which
no alarm can know. Chance does not explain a run that is astray, with many errors far outside.
"""

import argparse
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

import streamsmc as smc
from benchmarks.calibration_models import CASES, READINGS, Case
from benchmarks.calibration_studies import HELD_OUT, STUDIES
from benchmarks.timing import print_table

METHODS = ("auto", "backward", "gaussian")
LAGS = {"10": 10, "whole": READINGS}
POOR, GOOD = 0.65, 0.85  # coverages of one run
FAR, MANY = 4.0, 0.1  # standard deviations, and the share of steps with an error beyond them


class Run(NamedTuple):
    coverage: float  # of the 90% band
    squared_error: float
    astray: bool
    flagged: bool
    methods: frozenset[str]  # those that answered, sampled every ten readings


def run(case: Case, seed: int, lag: int, method: str, count: int = READINGS) -> Run:
    states, ys, inputs = case.simulate(seed, count)
    smoother, parts, methods = (
        smc.Smoother(case.model, lag=lag, method=method, seed=seed),
        [],
        set(),
    )
    for start in range(0, count, 10):
        rows = slice(start, start + 10)
        parts.append(smoother.extend(ys[rows], inputs=None if inputs is None else inputs[rows]))
        methods.add(smoother.method)
    found = smc.Estimates.concatenate([*parts, smoother.flush()])
    held = (found.lower <= states) & (states <= found.upper)
    kept = slice(case.components)
    error = np.mean((found.mean - states)[:, kept] ** 2)
    astray = np.mean((np.abs(found.mean - states) > FAR * found.std)[:, kept].any(axis=1)) > MANY
    return Run(held[:, kept].mean(), error, astray, not found.reliable.all(), frozenset(methods))


def rows(cases: dict[str, Case], series: int, every: dict[str, list[Run]]) -> Iterator[tuple]:
    """A row for each model and lag. Each method's runs are added to `every`."""
    for name, case in cases.items():
        for label, lag in LAGS.items():
            runs = {}
            for method in case.methods or METHODS:
                with suppress(smc.ModelError):  # the method does not apply to the model
                    runs[method] = [run(case, seed, lag, method) for seed in range(series)]
                    every[method] += runs[method]
            errors = {k: np.mean([r.squared_error for r in v]) ** 0.5 for k, v in runs.items()}
            covered = [
                f"{np.mean([r.coverage for r in runs[k]]):.2f}" if k in runs else ""
                for k in METHODS
            ]
            ratio = f"{errors['auto'] / min(errors.values()):.2f}"
            switched = sum("gaussian" in r.methods for r in runs["auto"])
            flagged = sum(r.flagged for r in runs["auto"])
            yield name, label, covered[0], ratio, switched, flagged, *covered[1:]


def flagging(every: dict[str, list[Run]]) -> Iterator[tuple]:
    for method, runs in every.items():
        poor = [r.flagged for r in runs if r.coverage < POOR]
        astray = [r.flagged for r in runs if r.astray]
        good = [r.flagged for r in runs if r.coverage >= GOOD]
        yield (
            method,
            *(
                f"{sum(f)} of {len(f)} ({sum(f) / max(len(f), 1):.1%})"
                for f in (astray, poor, good)
            ),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=20)
    parser.add_argument("words", nargs="*", default=[""])
    given = parser.parse_args()
    warnings.simplefilter("ignore", smc.AccuracyWarning)
    known = CASES | STUDIES | HELD_OUT
    cases = {name: case for name, case in known.items() if any(w in name for w in given.words)}
    every: dict[str, list[Run]] = {method: [] for method in METHODS}
    header = ["Model", "Lag", "Coverage", "RMSE over the best", "Switched", "Flagged"]
    print_table(
        [*header, "`backward` covers", "`gaussian` covers"], rows(cases, given.series, every)
    )
    header = ["Method", "Flagged, astray", f"Covering under {POOR}", f"Covering {GOOD} or more"]
    print_table(header, flagging(every))


if __name__ == "__main__":
    main()
