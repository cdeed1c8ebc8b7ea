"""`streamsmc posterior`: a file and priors in, the parameters' posterior out."""

import csv
import inspect
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np

import streamsmc as smc
from streamsmc.cli._files import file_options, pairs, refuse_overwriting
from streamsmc.cli._models import model_options, read_several
from streamsmc.formats.files.series import FileFormat

_LAWS = [smc.Uniform, smc.Normal, smc.LogNormal, smc.Gamma, smc.Beta, smc.Exponential]
_LAWS += [smc.StudentT, smc.TruncatedNormal, smc.Laplace]
_BY_NAME = {law.__name__.lower(): law for law in _LAWS}


def _priors(context: click.Context, option: click.Parameter, texts: Sequence[str]) -> dict:
    return {name: _law(text) for name, text in pairs(context, option, texts).items()}


def _law(text: str) -> Any:
    call = re.fullmatch(r"\s*(?:smc\.)?(\w+)\s*\((.*)\)\s*", text)
    if not call or not (law := _BY_NAME.get(call[1].lower())):
        names = ", ".join(law.__name__ for law in _LAWS)
        raise click.BadParameter(
            f"{text!r} is not a law such as 'Uniform(0, 4)'; choose from {names}"
        )
    try:
        return law(*map(float, call[2].split(",")))
    except (TypeError, ValueError):
        wanted = ", ".join(inspect.signature(law).parameters)
        raise click.BadParameter(f"{text!r} must be {law.__name__}({wanted}), in numbers") from None


@click.command()
@model_options(default="level")
@file_options
@click.option(
    "--prior",
    multiple=True,
    required=True,
    metavar="NAME=LAW",
    callback=_priors,
    help="A parameter to draw, such as 'noise=Uniform(0, 4)'. The others stay fixed.",
)
@click.option(
    "--particles", type=int, metavar="N", help="How many. [default: none if it can be exact]"
)
@click.option(
    "--chains",
    type=int,
    metavar="N",
    default=4,
    show_default=True,
    help="Independent chains to run.",
)
@click.option(
    "--draws", type=int, metavar="N", default=1000, help="Kept from each chain. [default: 1000]"
)
@click.option(
    "--warmup", type=int, metavar="N", default=500, help="Draws dropped first. [default: 500]"
)
@click.option("--seed", type=int, metavar="S", help="Makes the result repeatable.")
@click.option(
    "--progress/--no-progress", default=None, help="Show the progress. [default: on a terminal]"
)
@click.option("-o", "--output", type=Path, metavar="CSV", help="Write the draws here.")
def posterior(
    file: str,
    file_format: FileFormat,
    model_name: str | None,
    params: dict[str, Any],
    output: Path | None,
    **options: Any,
) -> None:
    """Draw a model's parameters from their posterior given a file, and print a summary."""
    refuse_overwriting(file, "-o", output)
    if output and (output.is_dir() or not output.parent.is_dir()):  # not after a long run
        raise ValueError(f"-o {output} must be a file, in a folder that exists")
    model = smc.models.load(model_name or "level", params)
    found = smc.posterior(model, **read_several(model, file, file_format), **options)
    rows = [["parameter", "mean", "std", "5%", "50%", "95%", "r_hat", "effective_size"]]
    for name, draws in found.draws.items():
        numbers = draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.05, 0.5, 0.95])
        places = int(np.clip(2 - np.floor(np.log10(draws.std() or 1e-4)), 0, 20))
        mixing = f"{found.r_hat[name]:.3f}", f"{found.effective_size[name]:.0f}"
        rows.append([name, *(f"{number:.{places}f}" for number in numbers), *mixing])
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for name, *cells in rows:
        click.echo("  ".join([name.ljust(first), *map(str.rjust, cells, widths)]))
    if output:
        _write_draws(found.draws, output)


def _write_draws(draws: dict[str, np.ndarray], path: Path) -> None:
    table = np.stack(list(draws.values()), axis=-1)
    rows = ([*at, *table[at].tolist()] for at in np.ndindex(table.shape[:2]))
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([["chain", "draw", *draws], *rows])
