"""Scores on recorded series, which have no truth: part of `benchmarks.sensor`.

Readings are blanked and then predicted, spikes are added and then looked for, and the total of the
estimates is compared with that of the readings. Series are also thinned, to see whether a grid's
band covers the readings that were dropped.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

import streamsmc as smc
from benchmarks.timing import print_table
from streamsmc.models import Sensor

LAG = 10
FOLDER = Path(os.environ.get("STREAMSMC_DATA", Path(__file__).parents[2] / "shared/data")) / "real"
HAS_TOTAL = ("resting", "pulsed", "on-change", "skewed")


def recordings(folder=FOLDER):
    """Name, kind, half, times and readings. Sorted by kind and name, they alternate halves."""
    index = pd.read_csv(folder / "index.tsv", sep="\t").sort_values(["kind", "name"])
    for k, (name, kind) in enumerate(zip(index["name"], index["kind"], strict=True)):
        times, ys = pd.read_csv(folder / f"{name}.csv").to_numpy(float).T
        yield name, kind, ("held out", "tuning")[k % 2], times, ys


def sensor(times, ys):
    smoother = smc.Smoother(Sensor(), lag=LAG)
    return smc.Estimates.concatenate([smoother.extend(ys, times), smoother.flush()]).mean[:, 0]


def lines(times, ys):
    known = ~np.isnan(ys)
    return np.interp(times, times[known], ys[known])


def rolling_median(ys, half):
    windows = sliding_window_view(np.pad(ys, half, constant_values=np.nan), 2 * half + 1)
    with warnings.catch_warnings(action="ignore"):  # a window may hold only blanks
        return np.nanmedian(windows, axis=1)


def rolling_medians(ys):
    """Every centred window that looks at most `LAG` readings ahead."""
    return [rolling_median(ys, half) for half in range(1, LAG + 1)]


def hampel(times, ys):
    """A reading over three robust stds from the median of its seven is replaced by that."""
    windows = sliding_window_view(np.pad(ys, 3, constant_values=np.nan), 7)
    median = rolling_median(ys, 3)
    with warnings.catch_warnings(action="ignore"):
        spread = 1.4826 * np.nanmedian(np.abs(windows - median[:, None]), axis=1)
    return lines(times, np.where(np.abs(ys - median) > 3 * spread, median, ys))


def blank_ratios(methods, times, ys, draws):
    """Each method's mean absolute error at a tenth of the readings, over that of straight lines."""
    errors = np.zeros(len(methods) + 1)
    for seed in range(draws):
        blank = np.random.default_rng(seed).random(len(ys)) < 0.1
        blank[[0, -1]] = False
        for k, method in enumerate([lines, *methods]):
            errors[k] += np.abs(method(times, np.where(blank, np.nan, ys)) - ys)[blank].sum()
    return errors[1:] / errors[0]


def spikes_removed(method, times, ys, draws):
    """The share of spikes, of 1 to 5 ranges up or down, of which less than a quarter is left."""
    removed = []
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        sizes = rng.uniform(1, 5, len(ys)) * rng.choice([-1, 1], len(ys)) * np.ptp(ys)
        spikes = np.where(rng.random(len(ys)) < 0.02, sizes, 0.0)
        left = np.abs(method(times, ys + spikes) - ys)
        removed += (left < np.abs(spikes) / 4)[spikes != 0].tolist()
    return np.mean(removed)


def total_kept(method, kind, times, ys):
    weights = np.diff(times, append=times[-1]) if kind == "on-change" else np.ones(len(ys))
    return method(times, ys) @ weights / (ys @ weights) if kind in HAS_TOTAL else np.nan


def grid_coverage(ys, stride):
    """The share of dropped readings within the band, when one in `stride` is kept."""
    steps = np.arange(len(ys))
    smoother = smc.Smoother(Sensor(), lag=LAG, every=1)
    parts = [smoother.extend(ys[::stride], steps[::stride]), smoother.flush()]
    found = smc.Estimates.concatenate(parts)
    found = found[found.index % stride > 0]
    dropped = ys[found.index, None]
    return np.mean((found.lower[:, :1] <= dropped) & (dropped <= found.upper[:, :1]))


def is_regular(times):
    gaps = np.diff(times)
    return np.mean(np.abs(gaps / np.median(gaps) - 1) < 0.02) > 0.97


def scores(kind, times, ys, draws):
    """Rows of blank ratios, totals and spikes, for `sensor`, the best median and Hampel's."""
    medians = [
        lambda times, ys, half=half: lines(times, rolling_median(ys, half))
        for half in range(1, LAG + 1)
    ]
    own, outliers, *others = blank_ratios([sensor, hampel, *medians], times, ys, draws)
    methods = sensor, medians[np.argmin(others)], hampel
    return [
        [own, min(others), outliers],
        [total_kept(method, kind, times, ys) for method in methods],
        [spikes_removed(method, times, ys, draws) for method in methods],
    ]


def report(draws):
    if not FOLDER.is_dir():
        print(f"No real series in {FOLDER}; set STREAMSMC_DATA.\n")
        return
    names, kinds, halves, *series = zip(*recordings(), strict=True)
    found = np.array([scores(*each, draws) for each in zip(kinds, *series, strict=True)])
    print("Straight lines score 1 at the blanks, keep every total, and remove no spike.\n")
    heads = [
        f"{what}: {who}"
        for what in ("Blanks", "Total", "Spikes")
        for who in ("sensor", "median", "Hampel")
    ]
    rows = zip(names, halves, found.reshape(len(names), -1).tolist(), strict=True)
    print_table(["Series", "Half", *heads], [(name, half, *row) for name, half, row in rows])

    def summaries():
        for half in ("tuning", "held out", "all"):
            blanks, totals, spikes = found[[half in (h, "all") for h in halves]].transpose(1, 2, 0)
            for k, who in enumerate(("sensor", "Best rolling median", "Hampel filter")):
                kept = f"{np.nanmin(totals[k]):.2f} to {np.nanmax(totals[k]):.2f}"
                yield (
                    half,
                    who,
                    np.exp(np.log(blanks[k]).mean()),
                    blanks[k].max(),
                    kept,
                    spikes[k].mean(),
                )

    print_table(["Half", "Method", "Blanks", "Worst", "Totals kept", "Spikes removed"], summaries())

    regular = [ys for times, ys in zip(*series, strict=True) if is_regular(times)]
    covered = {stride: [grid_coverage(ys, stride) for ys in regular] for stride in (2, 5, 12)}
    print(f"The 90% band of a grid, on the {len(regular)} series with regular times.\n")
    print_table(
        ["One reading kept in", "Dropped readings covered", "Worst"],
        [(stride, np.mean(shares), min(shares)) for stride, shares in covered.items()],
    )
