"""What users may rely on. Lines may be added to `public_surface.txt`, never changed or removed.

`python -m tests.test_public_surface` writes the present surface there.
"""

import functools
import inspect
import os
import tempfile
import typing
from pathlib import Path
from unittest import mock

import click
from pydantic import BaseModel

import streamsmc
import streamsmc.audio
from streamsmc.cli import main
from streamsmc.daemon import config
from streamsmc.daemon.config import settings
from streamsmc.models.registry import BUILT_IN
from tests.daemon import published

RECORD = Path(__file__).with_name("public_surface.txt")


def python_names():
    for module in (streamsmc, streamsmc.math, streamsmc.models, streamsmc.audio):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            yield from signature(path, value)
            for member in members(value):
                yield from signature(f"{path}.{member}", getattr(value, member, None))


def members(value):
    """Of a built-in model, only the parameters are public, and `spectrum` where there is one."""
    if not inspect.isclass(value) or issubclass(value, BaseException | tuple):
        return []
    if value.__module__.startswith("streamsmc.models"):
        return [name for name in dir(value) if name == "spectrum"]
    return [name for name in dir(value) if not name.startswith("_")]


def signature(path, value):
    yield path
    if callable(value) and not (inspect.isclass(value) and issubclass(value, Exception)):
        for place, (name, argument) in enumerate(inspect.signature(value).parameters.items()):
            if argument.kind is argument.KEYWORD_ONLY:
                yield f"{path}({name}=)"
            elif argument.kind is argument.POSITIONAL_OR_KEYWORD and name != "self":
                yield f"{path}({place}: {name})"


def flags(group=main, prefix="command"):
    context = click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        for parameter in command.params:
            yield from (f"{prefix} {name} {flag}" for flag in parameter.opts)
        if isinstance(command, click.Group):
            yield from flags(command, f"{prefix} {name}")


def keys(prefix, section):
    for name, field in section.model_fields.items():
        yield f"config {prefix}{name}"
        for kind in (field.annotation, *typing.get_args(field.annotation)):
            if inspect.isclass(kind) and issubclass(kind, BaseModel):
                is_named = typing.get_origin(field.annotation) is dict
                yield from keys(f"{prefix}{name}.{'NAME.' * is_named}", kind)


def variables(config_keys):
    """The environment variable that is seen to set each key."""
    for key in config_keys:
        path = key.removeprefix("config ").lower().split(".")
        name = "STREAMSMC_" + "__".join(path).upper()
        with mock.patch.dict(os.environ, {name: "text"}, clear=True):
            table = settings.overridden({})
        if table and functools.reduce(dict.get, path, table) == "text":
            yield f"variable {name}"


def surface(folder):
    pipelines = (config.PipelineConfig, config.OnsetsConfig, *config.AUDIO.values())
    config_keys = {key for kind in pipelines for key in keys("pipelines.NAME.", kind)}
    config_keys |= set(keys("", config.Config))
    return {
        *python_names(),
        *flags(),
        *config_keys,
        *variables(config_keys),
        *(f"model {name}" for name in BUILT_IN),
        *published.surface(folder),
    }


def test_the_surface_is_the_recorded_one(tmp_path):
    recorded, present = set(RECORD.read_text().splitlines()), surface(tmp_path)
    gone, new = sorted(recorded - present), sorted(present - recorded)
    assert not gone, f"these were public, and must keep working: {gone}"
    assert not new, f"make these private, or add them to public_surface.txt: {new}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        RECORD.write_text("".join(f"{line}\n" for line in sorted(surface(Path(scratch)))))
