"""The flags that choose a model and its parameters."""

import shlex
import tomllib
from collections.abc import Callable
from typing import Any

import click

from streamsmc import Smoother
from streamsmc.cli._files import note, pairs, progress_bar
from streamsmc.formats.files.series import FileFormat, open_file


def model_options(default: str) -> Callable:
    """Adds --model and --set. The command gets `model_name`, or None, and `params`."""
    model = click.option(
        "--model",
        "model_name",
        metavar="NAME|module:Class",
        help=f"A built-in model, or your own. [default: {default}]",
    )
    params = click.option(
        "--set",
        "params",
        multiple=True,
        metavar="NAME=VALUE",
        callback=_params,
        help="A parameter of the model: a number, true, false, [1, 2] or text. May be repeated.",
    )
    return lambda command: model(params(command))


def read_several(model: Any, file: str, file_format: FileFormat) -> dict[str, Any]:
    """The `ys`, `times` and `inputs` for learning, from each sensor and column of a file."""
    probe = Smoother(model, lag=0)
    with open_file(file, file_format) as opened:
        with progress_bar("Reading") as show:
            sensors = opened.read_all(probe.observation_size, probe.input_names, show)
        note(*sensors[0].report)
        if len(sensors) > 1 and not file_format.by:
            one = " ".join(f"--where {shlex.quote(f'{k}={v}')}" for k, v in sensors[0].key.items())
            every = " ".join(f"--by {shlex.quote(column)}" for column in sensors[0].key)
            raise ValueError(
                f"the file holds {len(sensors)} sensors; pick one, as with {one}, give {every} if "
                "they share their parameters, or give --by none to take all rows as one series"
            )
        require_inputs(probe, sensors[0].input_names)
        chunks = [each.read() for sensor in sensors for each in sensor.each(probe.observation_size)]
    if len(chunks) > 1:
        note(f"the {len(chunks):,} series are taken to share their parameters")
    columns = {"ys": "values", "times": "times", "inputs": "inputs"}
    return {
        name: {k: getattr(chunk, column) for k, chunk in enumerate(chunks, 1)}
        for name, column in columns.items()
    }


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
