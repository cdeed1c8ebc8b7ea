"""`streamsmc keys`: the config's reference, made from the classes that read it."""

import textwrap
import types
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Union, cast, get_args, get_origin

import click
import orjson
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from streamsmc.daemon.config import AUDIO, Config, OnsetsConfig, PipelineConfig
from streamsmc.daemon.config.settings import Seconds

_TYPES = {bool: "true or false", int: "whole number", float: "number", list: "list", dict: "table"}
_AS_SECONDS = get_args(Seconds)[1]


@click.command()
@click.argument("word", default="")
def keys(word: str) -> None:
    """Print the config's keys with their defaults and meanings, or only those that mention WORD.

    A duration is a number of seconds, or text such as "500ms", "10m" or "1h30m".
    """
    if not (text := key_reference(word)):
        raise ValueError(f"no key mentions {word!r}; leave it out to see them all")
    click.echo(text)


def key_reference(word: str = "") -> str:
    """Markdown, with a heading for each kind of table."""
    parts = []
    for title, table in _tables():
        entries = [_entry(key, field) for key, field in sorted(table.model_fields.items())]
        if chosen := [entry for entry in entries if word.lower() in entry.lower()]:
            parts += [f"## {title}", "\n".join(chosen)]
    return "\n\n".join(parts)


def _tables() -> Iterator[tuple[str, type[BaseModel]]]:
    yield "[pipelines.NAME]", PipelineConfig
    for name, field in Config.model_fields.items():
        if name != "pipelines":
            yield f"[{name}]", cast(type[BaseModel], field.annotation)
    for name, table in AUDIO.items():
        yield f'[pipelines.NAME] with audio = "{name}"', table
    yield '[pipelines.NAME] with onsets = "beats"', OnsetsConfig


def _entry(key: str, field: FieldInfo) -> str:
    facts = "duration" if _AS_SECONDS in field.metadata else _type_of(field.annotation)
    if field.is_required():
        facts += "; required"
    elif (default := field.get_default(call_default_factory=True)) not in (None, [], {}):
        facts += f"; default {_literal(default)}"
    meaning = textwrap.fill(field.description or "", 96, break_on_hyphens=False)
    return f"- `{key}` ({facts})\n{textwrap.indent(meaning, '    ')}"


def _type_of(annotation: Any) -> str:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return "duration" if _AS_SECONDS in arguments else _type_of(arguments[0])
    if origin is Literal:
        return ", ".join(map(_literal, arguments))
    if origin in (Union, types.UnionType):
        return ", ".join(dict.fromkeys(_type_of(a) for a in arguments if a is not type(None)))
    return _TYPES.get(origin or annotation, "any" if annotation is Any else "text")


def _literal(value: Any) -> str:
    return f"`{orjson.dumps(value, default=str).decode()}`"
