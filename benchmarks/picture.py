"""Draws the README's picture, docs/sensor.png: a week of a real sensor, before and after.

    python -m benchmarks.picture

The series is the turbidity of the Logan River at Main Street, from the Logan River Observatory, as
Amber Jones gives it in pyhydroqc (BSD-3-Clause), in LRO_data/MainStreet2020.csv.
"""

from pathlib import Path

import numpy as np
from matplotlib import dates
from matplotlib.figure import Figure

import streamsmc as smc
from benchmarks.real_sensors import FOLDER

WEEK = 7 * 24 * 4  # A reading every quarter of an hour.


def main():
    times, readings = np.loadtxt(FOLDER / "river_turbidity.csv", delimiter=",", skiprows=1)[:WEEK].T
    found = smc.smooth(smc.models.Sensor(), readings, times)
    level, erased, days = found.columns(), found.erased, times.astype("datetime64[s]")

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    before, after = figure.subplots(2, sharex=True, sharey=True)
    before.plot(days, readings, color="0.35", linewidth=0.8)
    before.set_title("Before: the turbidity of a river, as it was logged", loc="left")
    after.plot(days, level["level"], linewidth=1, label="estimate")
    after.fill_between(
        days, level["level_lower"], level["level_upper"], alpha=0.3, label="90% band"
    )
    after.plot(days[erased], readings[erased], "x", color="tab:red", label="set aside")
    after.set_title("After: the default model, with nothing set", loc="left")
    after.legend(ncols=3, frameon=False, loc="upper right")
    after.xaxis.set_major_formatter(dates.DateFormatter("%d %b %Y"))
    for axes in (before, after):
        axes.margins(x=0)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "sensor.png", dpi=100)


if __name__ == "__main__":
    main()
