"""A picture of readings, estimates and band, gathered in constant memory."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from streamsmc.core.estimates import Estimates
from streamsmc.formats.files.series import Series
from streamsmc.formats.pictures import BLUE, Picture

_BUCKETS = 8000
_MOST_PANELS, _MOST_SERIES = 6, 12
_POSITION = ("latitude", "longitude")
_READING: dict[str, Any] = {"color": "0.45", "marker": ".", "linestyle": "", "markeredgewidth": 0}


class _Envelope:
    """The least and greatest of each column over stretches of rows, so that no spike is lost."""

    def __init__(self) -> None:
        self.least = self.most = np.empty((0, 0))
        self._stride, self._count = 1, 0

    def add(self, *columns: np.ndarray) -> None:
        rows = np.column_stack(columns)
        if not self._count:
            self.least = self.most = rows[:0]
        starts = np.arange(len(self.least)) * self._stride
        starts, self._count = (
            np.append(starts, self._count + np.arange(len(rows))),
            self._count + len(rows),
        )
        while self._count > self._stride * _BUCKETS:
            self._stride *= 2
        edges = np.flatnonzero(np.diff(starts // self._stride, prepend=-1))
        self.least = np.fmin.reduceat(np.vstack([self.least, rows]), edges)
        self.most = np.fmax.reduceat(np.vstack([self.most, rows]), edges)

    def zigzag(self, column: int) -> np.ndarray:
        return np.column_stack([self.least[:, column], self.most[:, column]]).ravel()


class Plot(Picture):
    """A panel for each component of one series, or for the first component of each of several."""

    def __init__(self, series: Sequence[Series], path: Path, title: str) -> None:
        super().__init__(path, title)
        self._series = series[:_MOST_SERIES]
        self._names: tuple[str, ...] = ()
        self._estimates = {id(each): _Envelope() for each in self._series}
        if len(series) > _MOST_SERIES:
            self.title += f" (the first {_MOST_SERIES} of {len(series):,})"

    def add(self, series: Series, estimates: Estimates) -> None:
        if id(series) in self._estimates and len(estimates):
            self._names, mean = estimates.names, estimates.mean
            band = [mean if end is None else end for end in (estimates.lower, estimates.upper)]
            self._estimates[id(series)].add(estimates.time, mean, *band)

    def save(self, interval: float | None) -> None:
        from matplotlib import rc_context

        if not self._names:
            raise ValueError("there are no estimates to plot")
        is_track, first = self._names[:2] == _POSITION, self._series[0]
        drawn = [each for each in self._series if len(self._estimates[id(each)].least)]
        readings = {id(each): _readings(each) for each in drawn}
        if len(self._series) > 1:
            panels, heights = [(each, 0) for each in drawn], [1.3] * len(drawn)
        else:
            count = 2 if is_track else min(len(self._names), _MOST_PANELS)
            panels = [(first, at) for at in range(count)]
            heights = [1 if is_track else 2.5] + [1] * (count - 1)
        heights = [3.5] * is_track + heights
        style: Any = {
            "text.parse_math": False,
            "date.converter": "concise",
            "axes.grid": True,
            "grid.alpha": 0.25,
        }
        with rc_context(style):
            figure = self.figure(11, 1 + 1.5 * sum(heights))
            axes = list(figure.subplots(len(heights), height_ratios=heights, squeeze=False)[:, 0])
            axes[0].set_title(self.title, loc="left")
            if is_track:
                chart = axes.pop(0)
                for each in drawn:
                    _draw_map(chart, readings[id(each)].least, self._estimates[id(each)].least)
            for panel, (series, at) in zip(axes, panels, strict=True):
                if panel is not axes[0]:
                    panel.sharex(axes[0])
                self._draw_component(panel, series, readings[id(series)], at, interval)
            name = first.time_name or "row"
            axes[-1].set_xlabel(f"{name} (UTC)" if first.dated else name)
            figure.legend(
                *axes[0].get_legend_handles_labels(),
                loc="outside lower right",
                ncols=3,
                frameon=False,
            )
            figure.savefig(self.path)

    def _draw_component(
        self, panel: Any, series: Series, readings: _Envelope, at: int, interval: float | None
    ) -> None:
        def shown(times: np.ndarray) -> np.ndarray:
            return (times * 1000).astype("datetime64[ms]") if series.dated else times

        if at < len(series.names):
            time, size = readings.zigzag(0), 6 if len(readings.least) < 500 else 2.5
            dots = shown(time), readings.zigzag(1 + at)
            panel.plot(*dots, label="readings", markersize=size, **_READING)
        # A line across a long gap would show estimates, and a narrow band, where there are none.
        estimates, width = self._estimates[id(series)], len(self._names)
        time = estimates.least[:, 0]
        steps = np.diff(time, append=time[-1])
        gaps = np.flatnonzero(steps > max(20 * np.median(steps), np.ptp(time) / 100)) + 1
        time = shown(np.insert(time, gaps, time[gaps]))
        mean = np.insert(estimates.zigzag(1 + at), np.repeat(2 * gaps, 2), np.nan)
        panel.plot(np.repeat(time, 2), mean, color=BLUE, linewidth=1.1, label="estimate")
        if interval:
            ends = estimates.least[:, 1 + width + at], estimates.most[:, 1 + 2 * width + at]
            band = (np.insert(end, gaps, np.nan) for end in ends)
            label = f"{100 * interval:g}% interval"
            panel.fill_between(time, *band, color=BLUE, alpha=0.2, linewidth=0, label=label)
        if len(self._series) > 1:
            panel.set_title(series.label, loc="right", fontsize="medium")
        panel.set_ylabel(self._names[at])
        panel.ticklabel_format(axis="y", useOffset=False)


def _readings(series: Series) -> _Envelope:
    envelope = _Envelope()
    for chunk in series.chunks():
        envelope.add(chunk.stamps, chunk.values)
    return envelope


def _draw_map(panel: Any, fixes: np.ndarray, track: np.ndarray) -> None:
    """Rows are (time, latitude, longitude, ...)."""
    panel.plot(fixes[:, 2], fixes[:, 1], markersize=5, **_READING)
    panel.plot(track[:, 2], track[:, 1], color=BLUE, linewidth=1.1)
    squeeze = max(np.cos(np.radians(np.nanmean(track[:, 1]))), 0.01)
    panel.set_aspect(1 / squeeze, adjustable="datalim")
    panel.set(xlabel="longitude", ylabel="latitude")
    panel.ticklabel_format(useOffset=False)
