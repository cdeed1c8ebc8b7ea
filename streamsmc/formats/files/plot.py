"""A picture of readings, estimates and band, gathered in constant memory."""

from pathlib import Path
from typing import Any

import numpy as np

from streamsmc.core.estimates import Estimates
from streamsmc.formats.files.series import Series
from streamsmc.formats.pictures import BLUE, Picture

_BUCKETS = 8000
_MOST_PANELS = 6
_POSITION = ("latitude", "longitude")
_READING: dict[str, Any] = {"color": "0.45", "marker": ".", "linestyle": "", "markeredgewidth": 0}


class Plot(Picture):
    """Of a long series it keeps the extremes of each stretch, so that no spike is lost."""

    def __init__(self, series: Series, path: Path, title: str) -> None:
        super().__init__(path, title)
        self._series = series
        self._stride = -(-len(series) // _BUCKETS)
        self._names: tuple[str, ...] = ()
        self._kept: dict[str, np.ndarray] = {}

    def add(self, estimates: Estimates, readings: np.ndarray) -> None:
        self._names = estimates.names
        buckets = estimates.index // self._stride
        for name, values, keep in (
            ("time", estimates.time[:, np.newaxis], np.fmin),
            ("least", readings, np.fmin),
            ("most", readings, np.fmax),
            ("low_mean", estimates.mean, np.fmin),
            ("high_mean", estimates.mean, np.fmax),
            ("lower", estimates.lower, np.fmin),
            ("upper", estimates.upper, np.fmax),
        ):
            if values is not None:
                if name not in self._kept:
                    count = -(-len(self._series) // self._stride)
                    self._kept[name] = np.full((count, values.shape[1]), np.nan)
                keep.at(self._kept[name], buckets, values)

    def save(self, interval: float | None) -> None:
        from matplotlib import rc_context

        is_track = self._names[:2] == _POSITION
        panels = 2 if is_track else min(len(self._names), _MOST_PANELS)
        heights = [3.5, 1, 1] if is_track else [2.5] + [1] * (panels - 1)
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
                self._draw_map(axes.pop(0))
            for component, panel in enumerate(axes):
                if component:
                    panel.sharex(axes[0])
                self._draw_component(panel, component, interval)
            name = self._series.time_name or "row"
            axes[-1].set_xlabel(f"{name} (UTC)" if self._series.dated else name)
            figure.legend(
                *axes[0].get_legend_handles_labels(),
                loc="outside lower right",
                ncols=3,
                frameon=False,
            )
            figure.savefig(self.path)

    def _draw_component(self, panel: Any, at: int, interval: float | None) -> None:
        # A line across a long gap would show estimates, and a narrow band, where there are none.
        time = self._kept["time"][:, 0]
        steps = np.diff(time, append=time[-1])
        gaps = np.flatnonzero(steps > max(20 * np.median(steps), np.ptp(time) / 100)) + 1
        kept = {name: np.insert(rows, gaps, np.nan, axis=0) for name, rows in self._kept.items()}
        time = np.insert(time, gaps, time[gaps])
        if self._series.dated:
            time = (time * 1000).astype("datetime64[ms]")
        twice = np.repeat(time, 2)
        if at < len(self._series.names):
            readings = np.column_stack([kept["least"][:, at], kept["most"][:, at]]).ravel()
            panel.plot(
                twice,
                readings,
                label="readings",
                markersize=6 if len(time) < 500 else 2.5,
                **_READING,
            )
        mean = np.column_stack([kept["low_mean"][:, at], kept["high_mean"][:, at]]).ravel()
        panel.plot(twice, mean, color=BLUE, linewidth=1.1, label="estimate")
        if interval:
            band = kept["lower"][:, at], kept["upper"][:, at]
            label = f"{100 * interval:g}% interval"
            panel.fill_between(time, *band, color=BLUE, alpha=0.2, linewidth=0, label=label)
        panel.set_ylabel(self._names[at])
        panel.ticklabel_format(axis="y", useOffset=False)

    def _draw_map(self, panel: Any) -> None:
        fixes, track = self._kept["least"], self._kept["low_mean"]
        panel.plot(fixes[:, 1], fixes[:, 0], markersize=5, **_READING)
        panel.plot(track[:, 1], track[:, 0], color=BLUE, linewidth=1.1)
        squeeze = max(np.cos(np.radians(np.nanmean(track[:, 0]))), 0.01)
        panel.set_aspect(1 / squeeze, adjustable="datalim")
        panel.set(xlabel="longitude", ylabel="latitude")
        panel.ticklabel_format(useOffset=False)
