"""`streamsmc smooth`: a file in, its estimates out, in constant memory."""

import sys
from collections.abc import Iterator
from contextlib import closing
from datetime import timedelta, tzinfo
from pathlib import Path
from typing import Any

import click

from streamsmc import Smoother, models
from streamsmc.cli._files import file_options, note, progress_bar, refuse_overwriting
from streamsmc.cli._models import model_options, require_inputs
from streamsmc.cli._smoothing import LONG_LAG, WHOLE_ROWS, Smoothing
from streamsmc.core.durations import parse_duration
from streamsmc.core.engine import METHODS
from streamsmc.core.grid import seconds_of
from streamsmc.formats.files.frames import (
    OwnTable,
    Result,
    estimate_frame,
    estimate_frames,
    track_frames,
)
from streamsmc.formats.files.output import KINDS, Output
from streamsmc.formats.files.plot import Plot
from streamsmc.formats.files.series import FileFormat, Series, SeriesFile, open_file
from streamsmc.formats.timestamps import find_zone
from streamsmc.models.registry import DEFAULT


def _lag(_: click.Context, __: click.Parameter, text: str | None) -> int | str | timedelta | None:
    if text is None or text in ("auto", "all"):
        return text
    try:
        return int(text) if text.lstrip("-").isdecimal() else parse_duration(text)
    except ValueError:
        raise click.BadParameter(
            f"{text!r} is not a number of rows, a duration such as 10m, auto or all"
        ) from None


def _every(_: click.Context, __: click.Parameter, text: str | None) -> float | None:
    try:
        return None if text is None else seconds_of(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a duration above 0, such as 1m or 60") from None


def _interval(_: click.Context, __: click.Parameter, text: str) -> float | None:
    return None if text.lower() == "none" else click.FLOAT(text)


def _learn(_: click.Context, __: click.Parameter, text: str | None) -> bool | str | None:
    return True if text == "true" else text


@click.command()
@model_options(default=f"{DEFAULT}, or track for latitude and longitude")
@file_options
@click.option(
    "--lag",
    metavar="L",
    callback=_lag,
    help="Later rows that an estimate sees: a number, a duration such as 10m, auto or all. "
    "0 is the filter. "
    f"[default: all, or at least {LONG_LAG} in a file of over {WHOLE_ROWS:,} rows]",
)
@click.option(
    "--every",
    metavar="DURATION",
    callback=_every,
    help="Give estimates on a regular grid, such as 1m, whatever the pace of the readings.",
)
@click.option(
    "--block",
    type=int,
    metavar="B",
    help="Estimates made final by one backward pass. It needs --lag. [default: 1]",
)
@click.option(
    "--max-lag", type=int, help="The most rows that a duration or auto may span. [default: 200]"
)
@click.option("--method", metavar="M", help=f"How to smooth: {', '.join(METHODS)}. [default: auto]")
@click.option("--particles", type=int, metavar="N", help="How many. [default: the model's]")
@click.option("--seed", type=int, metavar="S", help="Makes the result repeatable.")
@click.option(
    "--interval",
    default="0.9",
    metavar="P",
    callback=_interval,
    help="The probability within the band, or none. [default: 0.9]",
)
@click.option(
    "--paths", type=int, metavar="N", help="Add joint realisations, as NAME_path1 and on."
)
@click.option("--filter", metavar="NAME", help="auto, bootstrap, guided or auxiliary.")
@click.option(
    "--resampling", metavar="NAME", help="systematic, stratified, multinomial or residual."
)
@click.option(
    "--resample-below",
    type=float,
    help="The effective share of particles that sets off resampling.",
)
@click.option("--moves", type=int, help="Metropolis steps after each resampling.")
@click.option("--summation", metavar="NAME", help="auto, direct, dual-tree or fgt.")
@click.option("--tolerance", type=float, help="The error allowed in a summation.")
@click.option(
    "--learn",
    is_flag=False,
    flag_value="true",
    metavar="[METHOD]",
    callback=_learn,
    help="Adapt the parameters on the way: gradient, em or liu-west.",
)
@click.option(
    "-o", "--output", default="-", metavar="OUT", help="Where to write. [default: standard output]"
)
@click.option(
    "--format",
    "kind",
    type=click.Choice(KINDS),
    help="Of the output. [default: by the ending of OUT, or csv]",
)
@click.option(
    "--keep", is_flag=True, help="Write the file's own table, with estimates beside the readings."
)
@click.option(
    "--dates", is_flag=True, help="Write times as ISO 8601 in --timezone, not Unix seconds."
)
@click.option("--marks", is_flag=True, help="Add the columns erased and reliable.")
@click.option(
    "--plot",
    type=Path,
    metavar="PNG",
    help="Draw the readings, estimate and band, as .png, .svg or .pdf.",
)
def smooth(
    file: str,
    file_format: FileFormat,
    model_name: str | None,
    params: dict[str, Any],
    output: str,
    kind: str | None,
    keep: bool,
    dates: bool,
    marks: bool,
    every: float | None,
    plot: Path | None,
    **flags: Any,
) -> None:
    """Smooth a table, a workbook or a GPS track.

    FILE may be - for standard input. With --lag, a pipe that stays open is smoothed as its rows
    come. The output has a row for each reading: time; NAME, NAME_std, NAME_lower and NAME_upper
    for each component of the state. Several columns, and the sensors of a long-form table, are
    each smoothed by themselves.
    """
    refuse_overwriting(file, "-o", output)
    out = Output(output, kind)
    if flags["block"] is not None and flags["lag"] in (None, "all"):
        raise ValueError("--block needs a --lag, such as --lag 20")
    if every and (keep or flags["paths"]):
        flag = "--keep" if keep else "--paths"
        raise ValueError(f"{flag} has a row for each reading, so it cannot go with --every")
    options = {
        name: value for name, value in flags.items() if value is not None or name == "interval"
    }
    lag, zone = options.pop("lag", None), find_zone(file_format.time.zone)
    streams = out.kind in ("csv", "jsonl") and not (plot or keep or file_format.sort)
    with open_file(file, file_format, streams and lag not in (None, "all")) as opened:
        model = models.load(model_name or ("track" if opened.is_track else DEFAULT), params)
        smoothing = Smoothing(model, options, lag, every)
        # These find bad options before a long file is read.
        probe = smoothing.smoother(rows=1)
        smoothing.grid(probe)
        if out.kind == "gpx" and probe.names[:2] != ("latitude", "longitude"):
            raise ValueError("GPX is for a track, and the readings are not latitude and longitude")

        if feed := opened.follow(probe.observation_size, probe.input_names):
            require_inputs(probe, feed.input_names)
            parts = smoothing.follow(feed)
            out.write(
                estimate_frame([part], [""], zone if dates else None, marks) for part in parts
            )
        else:
            sensors = _read(opened, probe)
            if not every:
                out.require_room(opened.row_count)
            if plot:
                series = [each for sensor in sensors for each in sensor]
                title = Path(file).name + f": {series[0].label}" * (len(series) == 1)
                smoothing.picture = Plot(series, plot, title)
            dates = dates or (out.is_binary and sensors[0][0].dated)
            with (
                progress_bar("Smoothing", output != "-" or not sys.stdout.isatty()) as show,
                closing(smoothing.results(sensors, show)) as results,
            ):
                _write(results, opened, out, keep, zone if dates else None, marks)
        note(*smoothing.remarks)
        if smoothing.picture:
            smoothing.picture.save(options["interval"])


def _read(file: SeriesFile, probe: Smoother) -> list[list[Series]]:
    """For each sensor of the file, a series for each of its readings."""
    with progress_bar("Reading") as show:
        sensors = file.read_all(probe.observation_size, probe.input_names, show)
    note(*sensors[0].report)
    require_inputs(probe, sensors[0].input_names)
    return [sensor.each(probe.observation_size) for sensor in sensors]


def _write(
    results: Iterator[Result],
    file: SeriesFile,
    out: Output,
    keep: bool,
    zone: tzinfo | None,
    marks: bool,
) -> None:
    if out.kind == "gpx":
        out.write(track_frames(results, file))
    elif keep:
        table = OwnTable(file, out.kind)
        separator = file.table.separator if file.table.separator in tuple(";\t|") else ","
        mark = "." if separator == "," else file.decimal_mark
        out.write(table.frames(results), table.examples, separator, mark)
    else:
        out.write(estimate_frames(results, zone, marks))
