"""Which streams there are: those of the state directory that the config covers, and new ones."""

from collections.abc import Iterator

from streamsmc.daemon.journal.store import Changes, Saved, Store
from streamsmc.daemon.pipelines.base import Pipeline, Stream
from streamsmc.daemon.pipelines.resumption import Address, Resumption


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

    def get(self, number: int) -> Stream | None:
        return self._by_id.get(number)

    @property
    def full(self) -> bool:
        return len(self.by_address) >= self._limit

    def resume(self, store: Store) -> list[tuple[Stream, Saved]]:
        """Take up the saved streams. One that has left the config gets no address."""
        found = Resumption(list(self._pipelines.values()), store)
        self._next_id = max((saved.id for saved in found.saved), default=0) + 1
        self.by_address = {address: stream for address, (stream, _) in found.going_on.items()}
        resumed = sorted([*found.going_on.values(), *found.ending], key=lambda each: each[0].id)
        self._by_id = {stream.id: stream for stream, _ in resumed}
        return resumed

    def create(self, address: Address, changes: Changes) -> Stream:
        """ValueError if its output would have no valid topic."""
        pipeline, field = self._pipelines[address[0]], address[3]
        recipe = self._recipes[pipeline.name, field]
        saved = Saved(self._next_id, *address, recipe.fingerprint)
        stream = Stream(saved.id, *pipeline.locate(*address[1:]), pipeline.processor(field))
        self._by_id[stream.id] = self.by_address[address] = stream
        self._next_id += 1
        changes.streams.append(saved)
        changes.recipes[recipe.fingerprint] = recipe.text
        return stream

    def remove(self, stream: Stream, address: Address) -> None:
        del self._by_id[stream.id]
        if self.by_address.get(address) is stream:
            del self.by_address[address]
