"""Makes the manual a site: the README is its front page, and its reference comes from the code."""

import importlib
import inspect
import logging
import re
import types
from pathlib import Path
from typing import Annotated, Literal, Union, get_args, get_origin

import orjson
from mkdocs.structure.files import File
from pydantic import BaseModel

from streamsmc.daemon.config.file import Config

ROOT = Path(__file__).parents[2]
MODULES = ("streamsmc", "streamsmc.models", "streamsmc.audio", "streamsmc.math")
LINK = re.compile(r"(?<=\]\()(?!\w+:|#)([^)#\s]+)")
TYPES = {bool: "true or false", int: "whole number", float: "number", list: "list", dict: "table"}

log = logging.getLogger("mkdocs.hooks")


def on_config(config):
    """The pages go in the order in which the README names them."""
    readme, pages = read(ROOT / "README.md"), [path.name for path in ROOT.glob("docs/*.md")]
    pages.sort(key=lambda name: (readme.rfind(f"(docs/{name})") % len(readme), name))
    config.nav = [{"streamsmc": "index.md"}, *pages, {"Reference": list(REFERENCE)}]


def on_files(files, config):
    """Files of the repository that a page links to are copied, under source/."""
    pages = {"index.md": read(ROOT / "README.md")} | {n: make() for n, make in REFERENCE.items()}
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in LINK.findall(read(page)):
            path, name = (page.parent / target).resolve(), site_path(page.parent / target)
            if name.startswith("source/") and path.exists() and name not in files.src_uris:
                listing = "\n".join(sorted(inner.name for inner in path.glob("*")))
                content = listing.encode() if path.is_dir() else path.read_bytes()
                files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri in REFERENCE:
        return markdown
    folder = ROOT if page.file.src_uri == "index.md" else ROOT / "docs"
    return LINK.sub(lambda link: site_path(folder / link[1]), markdown)


def site_path(path):
    inside = path.resolve().relative_to(ROOT.resolve())
    if inside.parts[0] == "docs":
        return Path(*inside.parts[1:]).as_posix()
    return "index.md" if inside == Path("README.md") else f"source/{inside.as_posix()}.txt"


def read(path):
    return path.read_text(encoding="utf-8")


def api():
    parts = ["# API"]
    for module in map(importlib.import_module, MODULES):
        parts += [f"## {module.__name__}", prose(module)]
        for name in module.__all__:
            if callable(found := getattr(module, name)):
                parts += [f"### {name}", signature(name, found), prose(found)]
                # A model's methods are not public.
                is_model = module.__name__.endswith("models") or not inspect.isclass(found)
                parts += [] if is_model else members(name, found)
    return "\n\n".join(parts)


def members(owner, cls):
    for name, member in inspect.getmembers(cls):
        code = member.fget if isinstance(member, property) else member
        if name[0] != "_" and inspect.isfunction(code):
            yield from (signature(f"{owner}.{name}", member), prose(code))


def signature(name, found):
    try:
        parameters = inspect.signature(found).parameters.values()
    except (TypeError, ValueError):  # A property, or an exception.
        return f"**`{name}`**"
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"**`{name}{inspect.Signature(plain)}`**"


def prose(found):
    """A docstring as Markdown: its examples fenced, and its arguments a list."""
    text = re.sub(r"(?m)^>>> .*(\n.+)*", "```pycon\n\\g<0>\n```", inspect.getdoc(found) or "")
    text, _, arguments = text.partition("\nArgs:\n")
    return text + "\n" + re.sub(r"(?m)^    (\w[\w, ]*):", r"- `\1`:", arguments)


def commands():
    options = ["module: streamsmc.cli", "command: main", "prog_name: streamsmc", "depth: 1"]
    return "# Commands\n\n::: mkdocs-click\n" + "".join(f"    :{line}\n" for line in options)


def config_keys():
    lines = ["# Config keys"]
    for section, field in Config.model_fields.items():
        for table in tables_in(field.annotation):
            kind = table.__name__.removesuffix("Config").lower()
            title = f"[pipelines.NAME]: {kind}" if section == "pipelines" else f"[{section}]"
            lines += [
                "",
                f"## {title}",
                "",
                "| Key | Type | Default | Meaning |",
                "|---|---|---|---|",
            ]
            for key, about in table.model_fields.items():
                meaning = about.description or meaning_of(section, key)
                lines.append(
                    f"| `{key}` | {type_of(about.annotation)} | {default_of(about)} | {meaning} |"
                )
    return "\n".join(lines)


def tables_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation, *(t for kind in annotation.__subclasses__() for t in tables_in(kind))]
    return [table for inner in get_args(annotation) for table in tables_in(inner)]


def type_of(annotation):
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return type_of(arguments[0])
    if origin is Literal:
        return ", ".join(f"`{orjson.dumps(choice).decode()}`" for choice in arguments)
    if origin in (Union, types.UnionType):
        return ", ".join(dict.fromkeys(type_of(a) for a in arguments if a is not type(None)))
    return TYPES.get(origin or annotation, "any" if "Any" in str(annotation) else "text")


def default_of(field):
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    return "" if value is None else f"`{orjson.dumps(value, default=str).decode()}`"


def meaning_of(section, key):
    """The key's row in the manual, or else a link to where it is spoken of. It must have one."""
    pages = sorted(ROOT.glob("docs/*.md"), key=lambda page: (page.name != "config.md", page.name))
    mention = None
    for page in pages:
        for part in re.split(r"(?m)^(?=## )", read(page)):
            heading = re.match(r"## \[(\w+)", part)
            if (heading[1] if heading else "pipelines") != section:
                continue
            keyed = re.findall(r"(?m)^\| Key \|.*\n((?:\|.*\n)+)", part)
            for row in "".join(keyed).splitlines():
                first, *_, last = map(str.strip, row.split("|")[1:-1])
                if f"`{key}`" in first:
                    return re.sub(r"\[([^]]*)\]\([^)]*\)", r"\1", last)
            if not mention and re.search(rf"`{key}\b|^{key} =", part, re.M):
                mention = f"See [{page.stem}](../{page.name})"
    if not mention:
        log.warning("The manual does not describe the config key %s.%s", section, key)
    return mention or ""


REFERENCE = {
    "reference/api.md": api,
    "reference/commands.md": commands,
    "reference/config.md": config_keys,
}
