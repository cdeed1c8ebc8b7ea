"""Pipelines as an earlier config had them, which finish what was journaled under it."""

import contextlib
import json
import sys
from collections.abc import Iterator
from typing import Any

from streamsmc.daemon.config import Config
from streamsmc.daemon.config.settings import validate
from streamsmc.daemon.journal.records import Entry, Kind, unseal
from streamsmc.daemon.journal.store import Saved, SavedEra, Store
from streamsmc.daemon.logs import log
from streamsmc.daemon.pipelines import kinds
from streamsmc.daemon.pipelines.base import Pipeline, Processor
from streamsmc.daemon.pipelines.recipes import Recipe

Table = dict[str, Any]  # A pipeline's keys, as the config file has them.

_TIMING = ("lag", "block", "max_lag", "every", "reorder")  # They decide which estimates are final.


def to_text(table: Table) -> str:
    return json.dumps(table, default=str)


class Formers:
    def __init__(self, store: Store) -> None:
        self._store, self._recipes = store, store.recipes()
        self._pipelines: dict[tuple[str, str], Pipeline | None] = {}
        self._processors: dict[tuple[Any, ...], Processor | None] = {}

    def has_recipe(self, fingerprint: str) -> bool:
        return fingerprint in self._recipes

    def recipe(self, pipeline: Pipeline, field: str, fingerprint: str) -> Recipe | None:
        """What a fingerprint stands for. One of format 1 is known only to its own config."""
        if text := self._recipes.get(fingerprint):
            return Recipe.parse(text)
        return pipeline.format_1_recipes(field).get(fingerprint)

    def pipeline(self, name: str, config: str) -> Pipeline | None:
        """It announces nothing, and no limit that has been lowered since applies to it."""
        if (name, config) not in self._pipelines:
            table, limits = json.loads(config), {"particle_steps": sys.maxsize}
            if table.pop("discovery", False):
                table["encoding"] = "json"
            try:
                [built] = kinds.build(
                    validate(Config, {"pipelines": {name: table}, "limits": limits})
                )
            except ValueError as error:
                log.warning("the former settings of a pipeline cannot be used: %s", error)
                built = None
            self._pipelines[name, config] = built
        return self._pipelines[name, config]

    def processor(
        self, saved: Saved, after: int, era: SavedEra, heir: Pipeline | None
    ) -> Processor | None:
        """For the entries of an era, which follow the position `after`.

        If its model is gone, that of the stream's present pipeline, the `heir`, stands in.
        """
        key = era.pipeline, era.fingerprint, era.config, saved.field, heir
        if key not in self._processors:
            sample = self._sample(saved.id, after, era.through)
            found = self._candidates(era, saved.field, heir)
            self._processors[key] = next((p for p in found if not sample or p.reads(sample)), None)
        return self._processors[key]

    def _candidates(self, era: SavedEra, field: str, heir: Pipeline | None) -> Iterator[Processor]:
        configs = [era.config]
        if heir:
            kept = {k: v for k, v in json.loads(era.config).items() if k in _TIMING}
            others = {k: v for k, v in heir.config.written.items() if k not in _TIMING}
            configs.append(to_text(others | kept))
        for config in configs:
            pipeline = self.pipeline(era.pipeline, config)
            if pipeline and field in pipeline.fields:
                recipe = self.recipe(pipeline, field, era.fingerprint)
                defaults = pipeline.recipe(field).former_defaults(recipe) if recipe else None
                with contextlib.suppress(ValueError):
                    yield pipeline.processor(field, defaults)

    def _sample(self, stream: int, after: int, through: int) -> Entry | None:
        with contextlib.closing(self._store.entries(stream, after, through)) as rows:
            for _, _, sealed in rows:
                with contextlib.suppress(ValueError):
                    if (entry := Entry(*unseal(sealed))).kind == Kind.READINGS:
                        return entry
        return None
