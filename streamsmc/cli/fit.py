"""`streamsmc fit`: a file in, a model's parameters out."""

import csv
import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np

import streamsmc as smc
from streamsmc.cli._files import file_options, limits, note, pairs, refuse_overwriting
from streamsmc.cli._models import model_options, read_several
from streamsmc.formats.files.series import FileFormat
from streamsmc.learning.fitting import METHODS


def _bounds(context: click.Context, option: click.Parameter, texts: Sequence[str]) -> dict:
    return {name: limits(text) for name, text in pairs(context, option, texts).items()}


@click.command()
@model_options(default="level")
@file_options
@click.option(
    "--method",
    type=click.Choice(list(METHODS)),
    default="em",
    show_default=True,
    help="How to search.",
)
@click.option("--fixed", multiple=True, metavar="NAME", help="A parameter to leave as it is.")
@click.option(
    "--free", multiple=True, metavar="NAME", help="A parameter of the initial law to learn too."
)
@click.option(
    "--bounds",
    multiple=True,
    metavar="NAME=LOW:HIGH",
    callback=_bounds,
    help="Limits on a parameter. Either end may be left out.",
)
@click.option(
    "--particles", type=int, metavar="N", help="How many. [default: none if it can be exact]"
)
@click.option("--iterations", type=int, metavar="N", default=500, help="The most to run.")
@click.option("--seed", type=int, metavar="S", help="Makes the result repeatable.")
@click.option(
    "--progress/--no-progress", default=None, help="Show each iteration. [default: on a terminal]"
)
@click.option("--trace", type=Path, metavar="CSV", help="Write each iteration's values here.")
def fit(
    file: str,
    file_format: FileFormat,
    model_name: str | None,
    params: dict[str, Any],
    trace: Path | None,
    **options: Any,
) -> None:
    """Find the parameters of a model that suit a file, and print them as TOML.

    --set gives starting values, which may be far off. The output fits under a pipeline's params.
    """
    refuse_overwriting(file, "--trace", trace)
    model = smc.models.load(model_name or "level", params)
    readings = read_several(model, file, file_format)
    found = smc.fit(model, **readings, **options)
    count = sum(map(len, readings["ys"].values()))
    click.echo(f"# log-likelihood {found.log_likelihood:.2f} over {count:,} readings")
    for field in dataclasses.fields(found.model):
        if field.init and (text := _toml(getattr(found.model, field.name))):
            click.echo(f"{field.name} = {text}")
    for name, errors in found.standard_errors.items():
        shown = np.array2string(
            np.array(errors), separator=", ", formatter={"all": "{:.3g}".format}
        )
        click.echo(f"# standard error of {name}: {' '.join(shown.split())}")
    if found.unmoved:
        names = ", ".join(found.unmoved)
        note(f"the fit could not move {names}; give better values with --set, or hold with --fixed")
    elif not found.converged:
        note("the fit was still improving; raise --iterations")
    if found.collapses:
        note(f"the model cannot explain {found.collapses:,} of the readings")
    if trace:
        _write_trace(found.trace, trace)


def _toml(value: Any) -> str | None:
    """None for what TOML cannot hold, which keeps its default when the model is loaded."""
    if isinstance(value, tuple):
        parts = [_toml(part) for part in value]
        return f"[{', '.join(map(str, parts))}]" if all(parts) else None
    if isinstance(value, float):
        return repr(float(value))
    return json.dumps(value, ensure_ascii=False) if isinstance(value, int | str) else None


def _write_trace(trace: dict[str, np.ndarray], path: Path) -> None:
    columns = {
        "_".join([name, *map(str, entry)]): values[:, *entry].tolist()
        for name, values in trace.items()
        for entry in np.ndindex(values.shape[1:])
    }
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])
