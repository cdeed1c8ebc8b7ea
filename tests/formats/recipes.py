"""The recipes in docs/feeds.md, as data."""

import re
import tomllib
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

DOCS = Path(__file__).parents[2] / "docs"


class Reading(NamedTuple):
    topic: str
    value: list
    time: float | None


class Recipe(NamedTuple):
    name: str
    pipeline: dict
    samples: list  # (topic, payload, readings)


def _recipe(config, transcript):
    ((name, pipeline),) = tomllib.loads(config)["pipelines"].items()
    samples = []
    for line in transcript.splitlines():
        if found := re.fullmatch(r"-> (.+?) (nan|[-\d.,]+)(?: (\S+Z))?", line):
            time = found[3] and datetime.fromisoformat(found[3]).timestamp()
            samples[-1][2].append(Reading(found[1], list(map(float, found[2].split(","))), time))
        else:
            samples.append((*line.split(" ", 1), []))
    return Recipe(name, pipeline, samples)


_text = (DOCS / "feeds.md").read_text(encoding="utf-8").partition("\n## Recipes\n")[2]
RECIPES = [
    _recipe(*pair) for pair in re.findall(r"```toml\n(.*?)```\s*```text\n(.*?)```", _text, re.S)
]
assert len(RECIPES) == _text.count("```toml") > 0
