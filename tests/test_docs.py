"""The manual's examples run, its commands and configs are valid, and its links lead somewhere."""

import re
import runpy
import shlex
import tomllib
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

from streamsmc.cli import main
from streamsmc.cli.keys import key_reference
from streamsmc.daemon import config
from streamsmc.daemon.config.settings import validate
from streamsmc.daemon.pipelines import kinds

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
WITH_PYTHON = [page for page in PAGES if "```python" in page.read_text()]


@pytest.mark.parametrize("page", WITH_PYTHON, ids=lambda page: page.name)
@pytest.mark.slow
def test_python_examples_run(page, tmp_path, capsys):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    (script := tmp_path / "example.py").write_text("\n".join(blocks))
    runpy.run_path(script)
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed


def test_commands_have_the_flags_and_examples_that_are_shown():
    texts = [path.read_text() for path in [*PAGES, *ROOT.glob("services/*.toml")]]
    lines = re.findall(r"(?:^|\$ |&& |=\w+ |^#   )streamsmc ([^>&|\n]*)", "\n".join(texts), re.M)
    assert len(lines) > 30
    for line in lines:
        name, *words = shlex.split(line, comments=True)
        command = main.get_command(None, name)
        if isinstance(command, click.Group):
            command = command.commands[words[0]]
        known = {flag for p in command.params for flag in p.opts + p.secondary_opts}
        assert {word for word in words if re.match("--?[a-z]", word)} <= known, line
        assert all((ROOT / word).exists() for word in words if word.startswith("examples/")), line


@pytest.mark.parametrize("name", main.list_commands(None))
def test_every_flag_has_help_that_says_more_than_its_default(name):
    top = main.get_command(None, name)
    for command in [top, *getattr(top, "commands", {}).values()]:
        assert command.help
        flags = [p for p in command.params if isinstance(p, click.Option)]
        assert not [flag.opts for flag in flags if not (flag.help or "").partition("[default")[0]]


def test_the_reference_describes_every_public_key():
    surface = (ROOT / "tests" / "public_surface.txt").read_text()
    keys = set(re.findall(r"(?m)^config \S+\.(\w+)$", surface))
    entries = re.findall(r"(?m)^- `(\w+)` .*\n( {4}\S)?", key_reference())
    assert {key for key, _ in entries} == keys
    assert not [key for key, meaning in entries if not meaning], "write a docstring under each"


def test_keys_are_looked_up_by_a_word():
    found = CliRunner().invoke(main, ["keys", "Park"])
    assert re.findall(r"(?m)^(?:## |- `)([^`\n]+)", found.stdout) == [
        "[state]",
        "park_after",
        "[limits]",
        "streams",
    ]
    assert "duration; default `3600`" in found.stdout
    refused = CliRunner().invoke(main, ["keys", "zebra"])
    assert refused.exit_code == 1
    assert "no key mentions 'zebra'" in refused.stderr


def test_configs_are_valid():
    blocks = [b for page in PAGES for b in re.findall(r"```toml\n(.*?)```", page.read_text(), re.S)]
    assert len(blocks) > 10
    for block in blocks:
        table = {"pipelines": {"any": {"subscribe": "a"}}} | tomllib.loads(block)
        assert kinds.build(validate(config.Config, table))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
