"""`streamsmc smooth`: a file in, its estimates out, in constant memory."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from datetime import timedelta
from itertools import chain
from pathlib import Path
from typing import IO, Any

import click
import numpy as np

from streamsmc import Estimates, Smoother, models
from streamsmc.cli._files import file_options, note, progress_bar, refuse_overwriting
from streamsmc.cli._models import model_options, read_for, require_inputs
from streamsmc.formats.files.plot import Plot
from streamsmc.formats.files.series import Feed, FileFormat, Series, open_file
from streamsmc.formats.files.writers import write_csv, write_jsonl
from streamsmc.formats.timestamps import find_zone, parse_duration
from streamsmc.models.registry import DEFAULT

# Without --lag, a file of up to this many rows is smoothed whole, and a longer one in blocks.
WHOLE_ROWS = 10_000
LONG_LAG, LONG_BLOCK = 1000, 4000

_ROWS_AT_ONCE = 2048


def _lag(_: click.Context, __: click.Parameter, text: str | None) -> int | str | timedelta | None:
    if text is None or text in ("auto", "all"):
        return text
    try:
        return int(text) if text.lstrip("-").isdecimal() else parse_duration(text)
    except ValueError:
        raise click.BadParameter(
            f"{text!r} is not a number of rows, a duration such as 10m, auto or all"
        ) from None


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
    f"[default: all, or at least {LONG_LAG} in a file of over {WHOLE_ROWS:,} rows]",
)
@click.option("--block", type=int, metavar="B", help="Estimates made final by one backward pass.")
@click.option("--max-lag", type=int, help="The most rows that a duration or auto may span.")
@click.option("--method", metavar="M", help="How to smooth. [default: backward]")
@click.option("--particles", type=int, metavar="N", help="[default: the model's]")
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
@click.option("-o", "--output", default="-", metavar="OUT", help="[default: standard output]")
@click.option(
    "--format",
    "kind",
    type=click.Choice(["csv", "jsonl"]),
    help="Of the output. [default: by the ending of OUT, or csv]",
)
@click.option(
    "--dates", is_flag=True, help="Write times as ISO 8601 in --timezone, not Unix seconds."
)
@click.option("--plot", type=Path, metavar="PNG", help="Draw the readings, estimate and band.")
def smooth(
    file: str,
    file_format: FileFormat,
    model_name: str | None,
    params: dict[str, Any],
    output: str,
    kind: str | None,
    dates: bool,
    plot: Path | None,
    **flags: Any,
) -> None:
    """Smooth a table, JSON Lines or a GPX track.

    FILE may be - for standard input. With --lag, a pipe that stays open is smoothed as its rows
    come. The output has a row for each reading: time, then NAME, NAME_std, NAME_lower and
    NAME_upper for each component of the state.
    """
    refuse_overwriting(file, "-o", output)
    if flags["block"] is not None and flags["lag"] in (None, "all"):
        raise ValueError("--block needs a --lag, such as --lag 20")
    options = {
        name: value for name, value in flags.items() if value is not None or name == "interval"
    }
    lag = options.pop("lag", None)
    with ExitStack() as stack:
        follow = lag not in (None, "all") and not (plot or file_format.sort)
        opened = stack.enter_context(open_file(file, file_format, follow))
        model = models.load(model_name or ("track" if opened.is_track else DEFAULT), params)
        # This finds bad options before a long file is read.
        short = 1 if lag in (None, "all") else min(lag, 1) if isinstance(lag, int) else lag
        probe = _smoother(model, options | {"lag": short})
        picture = None
        if feed := opened.follow(probe.observation_size, probe.input_names):
            require_inputs(probe, feed.input_names)
            smoother = _smoother(model, options | {"lag": lag})
        else:
            series = read_for(probe, opened)
            smoother = _smoother(model, options | _window(lag, len(series)))
            if plot:
                picture = Plot(series, plot, f"{Path(file).name}: {', '.join(series.names)}")

        out = stack.enter_context(click.open_file(output, "w", encoding="utf-8"))
        is_jsonl = kind == "jsonl" if kind else output.lower().endswith((".jsonl", ".ndjson"))
        zone = find_zone(file_format.time.zone) if dates else None
        with progress_bar("Smoothing", output != "-" or not sys.stdout.isatty()) as show:
            parts = (
                _follow(smoother, feed, out)
                if feed
                else _estimates(smoother, series, picture, show)
            )
            (write_jsonl if is_jsonl else write_csv)(parts, out, zone)
        out.flush()
        if smoother.collapses:
            note(
                f"no particle explained {smoother.collapses:,} of the readings; "
                "check the model's parameters, or raise --particles"
            )
        if picture:
            picture.save(options["interval"])


def _window(lag: Any, rows: int) -> dict[str, Any]:
    if lag is None and rows > WHOLE_ROWS:
        return {"lag": LONG_LAG, "block": LONG_BLOCK}
    return {
        "lag": rows if lag in (None, "all") else min(lag, rows) if isinstance(lag, int) else lag
    }


def _smoother(model: Any, options: dict[str, Any]) -> Smoother:
    try:
        return Smoother(model, **options)
    except ValueError as error:
        name, _, rest = str(error).partition(" ")
        if name not in options:
            raise
        raise ValueError(f"--{name.replace('_', '-')} {rest}") from None


def _estimates(
    smoother: Smoother, series: Series, picture: Plot | None, show: Callable[[float], None]
) -> Iterator[Estimates]:
    """Final estimates, with the times that the file gives."""
    for chunk in chain(series.chunks(_ROWS_AT_ONCE), [None]):
        if chunk is None:
            final = smoother.flush()
        else:
            final = smoother.extend(chunk.values, chunk.times, chunk.inputs)
        show(smoother.count / len(series))
        if len(final):
            source = series.read(final.index[0], final.index[-1] + 1)
            if picture:
                picture.add(final, source.values)
            final.time = source.stamps
            yield final


def _follow(smoother: Smoother, feed: Feed, out: IO[str]) -> Iterator[Estimates]:
    """As `_estimates`. Each part reaches the output before the next rows are waited for."""
    note("the input is still open, so rows are smoothed in the order that they come")
    stamps = np.empty(0)
    for chunk in chain(feed.chunks, [None]):
        if chunk is None:
            final = smoother.flush()
            note(*feed.report.findings())
        else:
            note(*feed.report.news())
            final = smoother.extend(chunk.values, chunk.times, chunk.inputs)
            stamps = np.append(stamps, chunk.stamps)
        final.time, stamps = np.split(stamps, [len(final)])
        yield final
        out.flush()
