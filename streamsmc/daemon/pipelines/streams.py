"""Which streams there are: those of the state directory that the config covers, and new ones."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator

from streamsmc.daemon.journal.store import Changes, Saved, Store
from streamsmc.daemon.logs import log
from streamsmc.daemon.pipelines.base import Pipeline, Processor, Stream
from streamsmc.daemon.pipelines.recipes import Recipe

Address = tuple[str, str, str, str]  # A stream's pipeline, topic, key and field.


class Streams:
    """Only the journal's thread adds streams; any may look."""

    def __init__(self, pipelines: list[Pipeline], limit: int) -> None:
        self._pipelines, self._limit = {p.name: p for p in pipelines}, limit
        self._recipes = {(p.name, field): p.recipe(field) for p in pipelines for field in p.fields}
        self._by_id: dict[int, Stream] = {}
        self._next_id = 1
        self.by_address: dict[Address, Stream] = {}

    def __iter__(self) -> Iterator[Stream]:
        return iter(list(self._by_id.values()))

    def __len__(self) -> int:
        return len(self._by_id)

    def __getitem__(self, number: int) -> Stream:
        return self._by_id[number]

    @property
    def full(self) -> bool:
        return len(self._by_id) >= self._limit

    def resume(self, store: Store) -> list[tuple[Stream, Saved]]:
        """Take up each saved stream whose recipe fits the config. The others stay as they are."""
        found, stored = store.streams(), store.recipes()
        self._next_id = max((saved.id for saved in found), default=0) + 1
        groups: dict[tuple[str, str, str], list[Saved]] = defaultdict(list)
        for saved in found:
            groups[saved.pipeline, saved.field, saved.fingerprint].append(saved)
        candidates = []
        for (name, field, fingerprint), group in groups.items():
            if (name, field) not in self._recipes:
                continue
            pipeline, now = self._pipelines[name], self._recipes[name, field]
            old, text = pipeline.format_1_recipes(field), stored.get(fingerprint)
            recipe = Recipe.parse(text) if text else old.get(fingerprint)
            if recipe and (processor := self._processor(pipeline, field, recipe)):
                # Two states of one stream may fit. The one that was in use last should go on.
                rank = fingerprint == now.fingerprint, bool(text), fingerprint == next(iter(old))
                recipe = recipe.completed(now)
                candidates += [(rank, saved, processor, recipe) for saved in group]
        resumed, changes = [], Changes()
        for _, saved, processor, recipe in sorted(candidates, key=lambda c: c[:2], reverse=True):
            if saved[1:5] not in self.by_address:
                with contextlib.suppress(ValueError):  # Its topic is no longer covered.
                    resumed.append((self._add(saved, processor), saved))
                    if saved.fingerprint != recipe.fingerprint:
                        changes.streams.append(saved._replace(fingerprint=recipe.fingerprint))
                        changes.recipes[recipe.fingerprint] = recipe.text
        if changes:
            store.commit(changes)
        _report([saved for saved in found if saved.id not in self._by_id])
        return resumed[::-1]

    def create(self, address: Address, changes: Changes) -> Stream:
        """ValueError if its output would have no valid topic."""
        name, _, _, field = address
        recipe = self._recipes[name, field]
        saved = Saved(self._next_id, *address, recipe.fingerprint)
        stream = self._add(saved, self._pipelines[name].processor(field))
        self._next_id += 1
        changes.streams.append(saved)
        changes.recipes[recipe.fingerprint] = recipe.text
        return stream

    def remove(self, address: Address) -> None:
        del self._by_id[self.by_address.pop(address).id]

    def _add(self, saved: Saved, processor: Processor) -> Stream:
        pipeline = processor.pipeline
        name, prefix = pipeline.locate(saved.topic, saved.key, saved.field)
        stream = self._by_id[saved.id] = Stream(saved.id, name, prefix, processor)
        self.by_address[pipeline.name, saved.topic, saved.key, saved.field] = stream
        return stream

    def _processor(self, pipeline: Pipeline, field: str, stored: Recipe) -> Processor | None:
        former = self._recipes[pipeline.name, field].former_defaults(stored)
        if former is None:
            return None
        if former:
            kept = ", ".join(f"{name} = {value!r}" for name, value in former.items())
            log.info("pipeline %s: streams that were stored with %s keep that", pipeline.name, kept)
        try:
            return pipeline.processor(field, former)
        except ValueError as error:
            log.error("pipeline %s cannot go on with those: %s", pipeline.name, error)
            return None


def _report(unused: list[Saved]) -> None:
    for name in sorted({saved.pipeline for saved in unused}):
        theirs = [saved for saved in unused if saved.pipeline == name]
        log.warning(
            "pipeline %s: the saved state of %d streams, with %d readings not yet estimated, "
            "does not match this model and config. It is kept, but not loaded: streams "
            "without a matching state start afresh, from index 0",
            *(name, len(theirs), sum(saved.backlog for saved in theirs)),
        )
