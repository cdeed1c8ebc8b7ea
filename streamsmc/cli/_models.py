"""The flags that choose a model and its parameters."""

import tomllib
from collections.abc import Callable
from typing import Any

import click

from streamsmc import models
from streamsmc.cli._files import pairs
from streamsmc.formats.files.series import SeriesFile


def model_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds --model and --set. The command gets `model_name` and `params`."""
    command = click.option(
        "--set",
        "params",
        multiple=True,
        metavar="NAME=VALUE",
        callback=_params,
        help="A parameter of the model: a number, true, false, [1, 2] or text.",
    )(command)
    return click.option(
        "--model",
        "model_name",
        metavar="NAME|module:Class",
        help=f"[default: {models.DEFAULT}, or track for latitude and longitude]",
    )(command)


def load_model(name: str | None, params: dict[str, Any], file: SeriesFile) -> Any:
    """The model that was named, or else the one that suits the file."""
    return models.load(name or ("track" if file.is_track else models.DEFAULT), params)


def _params(context: click.Context, option: click.Parameter, texts: list[str]) -> dict[str, Any]:
    return {name: _value(text) for name, text in pairs(context, option, texts).items()}


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return float(text)  # TOML has no .5 or 5.
        except ValueError:
            return {"True": True, "False": False, "None": None}.get(text, text)
