"""What becomes of each saved stream at a start, whatever has changed in the config.

A stream whose recipe fits its pipeline simply goes on. For any other an era ends: a FINISH entry
goes into its journal, and its former settings are kept for the entries up to there. After those it
goes on under the new settings, or rests if no pipeline has it. All of that is one transaction.
"""

import contextlib
import json
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from streamsmc.daemon.journal.records import HAS_HELD, Entry, Kind, seal
from streamsmc.daemon.journal.store import CRASHED, Changes, Saved, SavedEra, Store
from streamsmc.daemon.logs import log
from streamsmc.daemon.pipelines.base import Era, Pipeline, Processor, Stream
from streamsmc.daemon.pipelines.former import Formers, to_text
from streamsmc.daemon.pipelines.recipes import Recipe

Address = tuple[str, str, str, str]  # A stream's pipeline, topic, key and field.

_QUANTITY = ("value", "inputs", "path", "sources")  # The settings that say what a reading is of.


class _Origin(NamedTuple):
    """What streams with the same settings have in common, as they were saved."""

    pipeline: str
    field: str
    fingerprint: str


class _Settings(NamedTuple):
    config: str  # The pipeline's table, as JSON.
    certain: bool = True  # For format 1, it may be only as much as a snapshot tells,
    known: bool = True  # or no more than the present table.


class Resumption:
    """`going_on` has the streams of this config, and `ending` those that are only to finish."""

    def __init__(self, pipelines: list[Pipeline], store: Store) -> None:
        self._pipelines, self._store = {p.name: p for p in pipelines}, store
        self._formers, self._configs = Formers(store), store.configs()
        self._eras: dict[int, list[SavedEra]] = defaultdict(list)
        for era in store.eras():
            self._eras[era.stream].append(era)
        self.saved, self._has_held = store.streams(), bool(store.setting(HAS_HELD))
        self._changes, self._changed = Changes(), Counter[str]()
        self.going_on: dict[Address, tuple[Stream, Saved]] = {}
        self.ending: list[tuple[Stream, Saved]] = []
        # Each of these is worked out once for the many streams that share it.
        self._recipe = cache(lambda pipeline, field: pipeline.recipe(field))
        self._stored = cache(self._formers.recipe)
        self._fit, self._settings = cache(self._find_fit), cache(self._find_settings)
        self._same_kind, self._carries = cache(self._is_same_kind), cache(self._is_same_quantity)

        self._place_all()
        for pipeline in pipelines:
            for field in pipeline.fields:
                self._note_config(pipeline, self._recipe(pipeline, field))
        store.commit(self._changes)
        self._report()

    def _place_all(self) -> None:
        others = []
        for saved in sorted(self.saved, key=self._rank, reverse=True):
            own = self._pipelines.get(saved.pipeline)
            if own and self._covers(own, saved):
                self._go_on(own, saved)
            else:
                others.append(saved)
        for saved in others:
            if not any(self._go_on(heir, saved) for heir in self._heirs(saved)):
                self._end(saved)

    def _rank(self, saved: Saved) -> tuple[int, int]:
        """Format 1 left a state for each config that a stream had. The latest should go on."""
        own = self._pipelines.get(saved.pipeline)
        if self._formers.has_recipe(saved.fingerprint):
            return 2, saved.id
        fits = own and saved.field in own.fields and self._fit(own, _origin(saved))
        return bool(fits), saved.id

    def _covers(self, pipeline: Pipeline, saved: Saved) -> bool:
        if saved.field not in pipeline.fields or saved.fingerprint == CRASHED:
            return False
        return self._same_kind(pipeline, _origin(saved)) and bool(_locate(pipeline, saved))

    def _heirs(self, saved: Saved) -> Iterator[Pipeline]:
        """Pipelines of another name that have the stream's settings, or publish where it did."""
        origin = _origin(saved)
        for heir in self._pipelines.values():
            if (heir.name, *saved[2:5]) in self.going_on or not self._covers(heir, saved):
                continue
            if self._fit(heir, origin):
                yield heir
            elif (settings := self._settings(heir, origin)).certain:
                former = self._formers.pipeline(saved.pipeline, settings.config)
                if former and _locate(former, saved) == _locate(heir, saved):
                    yield heir

    def _go_on(self, pipeline: Pipeline, saved: Saved) -> bool:
        if (address := (pipeline.name, *saved[2:5])) in self.going_on:
            return False
        origin, eras, before = _origin(saved), self._eras.get(saved.id, []), saved
        if fit := self._fit(pipeline, origin):
            processor, recipe = fit
        else:
            processor, recipe = pipeline.processor(saved.field), self._recipe(pipeline, saved.field)
            settings = self._settings(pipeline, origin)
            eras = [*eras, _next_era(saved, settings.config, self._carries(pipeline, origin))]
            if not settings.known:  # Nor is it which estimates are out, so all are made again.
                saved = self._rewound(saved)
        stream = Stream(saved.id, *pipeline.locate(*saved[2:5]), processor)
        if eras and not self._add_eras(stream, saved, eras, pipeline):
            return False
        if not fit:
            may_hold = self._has_held and pipeline.holds and eras[-1].carries
            saved = self._finished(saved, eras[-1], may_hold)
        if (pipeline.name, recipe.fingerprint) != (before.pipeline, before.fingerprint):
            saved = saved._replace(pipeline=pipeline.name, fingerprint=recipe.fingerprint)
            self._changes.streams.append(saved)
            self._changes.recipes[recipe.fingerprint] = recipe.text
        self._note_config(pipeline, recipe)
        self.going_on[address] = stream, saved
        return True

    def _end(self, saved: Saved) -> None:
        """Its state stays, so that its index goes on if a pipeline takes it up again."""
        eras = self._eras.get(saved.id, [])
        config = self._configs.get((saved.pipeline, saved.fingerprint))
        if not config or (saved.flushed and not saved.backlog):
            return
        if is_new := not eras or eras[-1].through < saved.last:
            eras = [*eras, _next_era(saved, config, True)]
        after = eras[-2].through if len(eras) > 1 else 0
        processor = self._formers.processor(saved, after, eras[-1], None)
        if processor and (place := _locate(processor.pipeline, saved)):
            stream = Stream(saved.id, *place, processor)
            if self._add_eras(stream, saved, eras, None):
                self.ending.append((stream, self._finished(saved, eras[-1]) if is_new else saved))

    def _add_eras(
        self, stream: Stream, saved: Saved, eras: list[SavedEra], heir: Pipeline | None
    ) -> bool:
        after = 0
        for era in eras:
            if not (processor := self._formers.processor(saved, after, era, heir)):
                return False
            place = _locate(processor.pipeline, saved) or (stream.name, stream.prefix)
            stream.eras += (Era(era.through, Stream(saved.id, *place, processor), era.carries),)
            after = era.through
        return True

    def _finished(self, saved: Saved, era: SavedEra, may_hold: bool = False) -> Saved:
        self._changes.eras.append(era)
        self._changed[saved.pipeline] += 1
        saved = self._extended(saved, Entry(Kind.FINISH.value, time.time(), stamped=may_hold))
        if may_hold:  # This releases nothing, but shows that readings may still wait.
            saved = self._extended(saved, Entry(Kind.RELEASE.value, 0.0))
        return saved

    def _extended(self, saved: Saved, entry: Entry) -> Saved:
        last, backlog = saved.last + 1, saved.backlog + entry.weight
        self._changes.entries.append((saved.id, last, entry.kind, entry.weight, seal(entry)))
        return saved._replace(last=last, backlog=backlog, last_kind=entry.kind)

    def _rewound(self, saved: Saved) -> Saved:
        rows = self._store.entries(saved.id, 0, saved.last).fetchall()
        if len(rows) < saved.last:
            return saved
        return saved._replace(published=0, backlog=sum(weight for _, weight, _ in rows))

    def _note_config(self, pipeline: Pipeline, recipe: Recipe) -> None:
        if (key := (pipeline.name, recipe.fingerprint)) not in self._changes.configs:
            self._changes.configs[key] = to_text(pipeline.config.written)

    def _find_fit(self, pipeline: Pipeline, origin: _Origin) -> tuple[Processor, Recipe] | None:
        now = self._recipe(pipeline, origin.field)
        stored = self._stored(pipeline, origin.field, origin.fingerprint)
        if not stored or (former := now.former_defaults(stored)) is None:
            return None
        if former:
            kept = ", ".join(f"{name} = {value!r}" for name, value in former.items())
            log.info("pipeline %s: streams that were stored with %s keep that", pipeline.name, kept)
        try:
            return pipeline.processor(origin.field, former), stored.completed(now)
        except ValueError as error:
            log.warning("pipeline %s cannot go on with those: %s", pipeline.name, error)
            return None

    def _find_settings(self, heir: Pipeline, origin: _Origin) -> _Settings:
        if config := self._configs.get((origin.pipeline, origin.fingerprint)):
            return _Settings(config)
        alike = (saved.id for saved in self.saved if _origin(saved) == origin)
        snapshot = next((data for at in alike for _, data in self._store.snapshots(at)), None)
        table, certain = heir.format_1_table(origin.field, origin.fingerprint, snapshot)
        return _Settings(to_text(table or heir.config.written), certain, bool(table or snapshot))

    def _is_same_kind(self, pipeline: Pipeline, origin: _Origin) -> bool:
        """Whether it makes streams of the same sort, named in the same way."""
        config = self._configs.get((origin.pipeline, origin.fingerprint))
        tables = (json.loads(config), pipeline.config.written) if config else ()
        return len({(t.get("audio"), t.get("onsets"), bool(t.get("key"))) for t in tables}) < 2

    def _is_same_quantity(self, pipeline: Pipeline, origin: _Origin) -> bool:
        now = self._recipe(pipeline, origin.field).values
        if stored := self._stored(pipeline, origin.field, origin.fingerprint):
            return all(now.get(name) == stored.values.get(name) for name in _QUANTITY)
        return self._settings(pipeline, origin).certain

    def _report(self) -> None:
        for name, count in sorted(self._changed.items()):
            log.info("pipeline %s has changed: %d streams finish what is pending", name, count)
        loaded = {saved.id for _, saved in (*self.going_on.values(), *self.ending)}
        stranded = [s for s in self.saved if s.id not in loaded and (s.backlog or not s.flushed)]
        for name, count in sorted(Counter(saved.pipeline for saved in stranded).items()):
            log.warning(
                "pipeline %s: the saved state of %d streams, with %d readings not yet estimated, "
                "does not match this model and config, and its own cannot be rebuilt. It is kept, "
                "but not loaded",
                *(name, count, sum(s.backlog for s in stranded if s.pipeline == name)),
            )


def _origin(saved: Saved) -> _Origin:
    return _Origin(saved.pipeline, saved.field, saved.fingerprint)


def _next_era(saved: Saved, config: str, carries: bool) -> SavedEra:
    return SavedEra(saved.id, saved.last + 1, saved.pipeline, saved.fingerprint, config, carries)


def _locate(pipeline: Pipeline, saved: Saved) -> tuple[str, str] | None:
    with contextlib.suppress(ValueError):
        return pipeline.locate(saved.topic, saved.key, saved.field)
    return None
