"""The flags that choose a model and its parameters."""

import tomllib
from collections.abc import Callable
from typing import Any

import click

from streamsmc import Smoother
from streamsmc.cli._files import pairs, read_series
from streamsmc.formats.files.series import Series, SeriesFile


def model_options(default: str) -> Callable:
    """Adds --model and --set. The command gets `model_name`, or None, and `params`."""
    model = click.option(
        "--model", "model_name", metavar="NAME|module:Class", help=f"[default: {default}]"
    )
    params = click.option(
        "--set",
        "params",
        multiple=True,
        metavar="NAME=VALUE",
        callback=_params,
        help="A parameter of the model: a number, true, false, [1, 2] or text.",
    )
    return lambda command: model(params(command))


def read_for(smoother: Smoother, file: SeriesFile) -> Series:
    """The readings and inputs that this smoother's model takes."""
    series = read_series(file, smoother.observation_size, smoother.input_names)
    require_inputs(smoother, series.input_names)
    return series


def require_inputs(smoother: Smoother, found: list[str]) -> None:
    absent = [name for name in smoother.input_names if name not in found]
    if absent and not getattr(smoother.model, "inputs_optional", False):
        raise ValueError(f"the model needs the input {absent[0]}; give --input {absent[0]}=COLUMN")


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
