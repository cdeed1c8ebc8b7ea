"""Makes the manual a site: the README is its front page, and its reference comes from the code."""

import importlib
import inspect
import re
from pathlib import Path

from mkdocs.structure.files import File

from streamsmc.cli.keys import key_reference
from streamsmc.daemon.config.file import Config
from streamsmc.daemon.monitoring.metrics import Metrics
from streamsmc.daemon.pipelines import kinds

ROOT = Path(__file__).parents[2]
MODULES = ("streamsmc", "streamsmc.models", "streamsmc.audio", "streamsmc.math")
LINK = re.compile(r"(?<=\]\()(?!\w+:|#)([^)#\s]+)")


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
    return f"# Config keys\n\n{key_reference()}"


def metrics():
    example = Config.model_validate({"pipelines": {"any": {"subscribe": "any"}}})
    lines = ["# Metrics", "", "| Metric | Type | Labels | Meaning |", "|---|---|---|---|"]
    for family in Metrics(kinds.build(example)).registry.collect():
        name = family.name + "_total" * (family.type == "counter")
        labels = ", ".join(sorted({k for sample in family.samples for k in sample.labels} - {"le"}))
        lines.append(f"| `{name}` | {family.type} | {labels} | {family.documentation} |")
    return "\n".join(lines)


REFERENCE = {
    "reference/api.md": api,
    "reference/commands.md": commands,
    "reference/config.md": config_keys,
    "reference/metrics.md": metrics,
}
