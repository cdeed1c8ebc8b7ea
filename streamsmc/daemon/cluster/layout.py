"""Which shards there are, and which streams each has. The state directory records it.

A directory without the record belongs to a plain daemon. The record is replaced in one step, so
whatever it names is complete, and whatever else a move has made is listed in it as a leftover.
"""

import hashlib
import os
import shlex
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Literal, Self

import orjson
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from streamsmc.daemon.assembly import Share
from streamsmc.daemon.config import Config, topics
from streamsmc.daemon.journal.sharing import SHARD_FOLDER
from streamsmc.daemon.mqtt.connection import new_client_id

VERSION = 1
FILE = "shards.json"
RESTORING = "restoring"  # It is there while the directory holds parts of two states.

Split = Literal["hash", "filter"]

_filter = cache(topics.Filter)


class Shard(BaseModel):
    """A session at the broker and a folder of state. The defaults describe a plain daemon."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    session: str = Field(min_length=1)
    folder: str = Field(default=".", pattern=rf"^(\.|{SHARD_FOLDER})$")
    number: int = 0
    count: int = 1
    filters: tuple[
        str, ...
    ] = ()  # Its share, with those that overlap merged; none if the split is by hash.

    @property
    def alone(self) -> bool:
        """Whether this is a plain daemon."""
        return self.folder == "."

    def subscriptions(self, config: Config) -> list[str]:
        ours = self.filters or config.filters
        return [text for text in config.filters if any(topics.covers(o, text) for o in ours)]

    def share(self, config: Config) -> Share:
        hashed = self.count > 1 and not self.filters
        return Share(
            self.session, self.folder, self.subscriptions(config), self.takes if hashed else None
        )

    def takes(self, topic: str, key: str = "") -> bool:
        """Whether a stream that its subscriptions bring is this shard's."""
        return self.count == 1 or bool(self.filters) or _hash(topic, key, self.count) == self.number


def owner(shards: Sequence[Shard], topic: str, key: str) -> Shard:
    """The first one also keeps the saved streams that no filter covers any more."""
    for shard in shards:
        if any(_filter(text).match(topic) is not None for text in shard.filters):
            return shard
    return shards[0 if shards[0].filters else _hash(topic, key, len(shards))]


def _joined(config: Config) -> str | None:
    """The name of a pipeline whose streams are fed by several topics."""
    return next((name for name, each in config.pipelines.items() if each.filters[1:]), None)


def _hash(topic: str, key: str, count: int) -> int:
    """Part of the stored format: a change would part every stream from its state."""
    text = f"{topic}\0{key}".encode(errors="surrogatepass")
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest(), "big") % count


class Layout(BaseModel):
    """Without shards, it is a plain daemon's."""

    model_config = ConfigDict(extra="forbid")

    version: int = VERSION
    name: str = Field(default_factory=new_client_id)  # Stands in for broker.client_id.
    generation: int = 0
    shards: list[Shard] = []
    leftovers: list[Shard] = []

    @model_validator(mode="after")
    def _check_whole(self) -> Self:
        if any((s.number, s.count) != (at, len(self.shards)) for at, s in enumerate(self.shards)):
            raise ValueError("a shard is missing")
        used = {shard.folder for shard in self.shards} or {"."}
        if any(shard.folder in used for shard in self.leftovers):
            raise ValueError("a folder that is in use is listed among the leftovers")
        return self

    @property
    def split(self) -> Split:
        return "filter" if self.shards and self.shards[0].filters else "hash"

    def __str__(self) -> str:
        count = len(self.shards)
        return f"{count} shard{'s' * (count > 1)} split by {self.split}" if count else "one daemon"

    def fits(self, config: Config, count: int, split: Split) -> bool:
        if count != len(self.shards) or (count and split != self.split):
            return False
        if self.split == "filter" and _joined(config):
            return False
        dealt = {text for shard in self.shards for text in shard.filters}
        return not dealt or dealt == set(topics.disjoint(config.filters))

    def successor(self, config: Config, count: int, split: Split) -> "Layout":
        """New sessions and folders throughout. A `count` of 0 is a plain daemon."""
        filters, generation = topics.disjoint(config.filters), self.generation + 1
        if split == "filter" and count and (name := _joined(config)):
            raise ValueError(
                f"pipelines.{name} has sources, which this split would part; use --split hash"
            )
        if split == "filter" and count > len(filters):
            raise ValueError(
                f"{count} shards split by filter need as many pipelines whose `subscribe` do not "
                f"overlap, and there is only {', '.join(filters)}; add some, or use --split hash"
            )
        shards = []
        for number in range(count):
            folder, given = f"gen{generation}-shard{number}", config.broker.client_id
            session = f"{given}-{folder}" if given else new_client_id()
            share = tuple(filters[number::count]) if split == "filter" else ()
            shards.append(
                Shard(session=session, folder=folder, number=number, count=count, filters=share)
            )
        return Layout(
            name=config.broker.client_id or self.name, generation=generation, shards=shards
        )

    def require(self, config: Config, count: int, split: Split = "hash") -> None:
        """ValueError, with the command that helps, unless the state is laid out like this."""
        if self.fits(config, count, split):
            return
        self.successor(config, count, split)  # Do not send anybody to a command that would fail.
        flags = f"--shards {count}" + f" --split {split}" * bool(count and split != self.split)
        same = count == len(self.shards) and split == self.split
        raise ValueError(
            f"the state in {config.state.directory} is that of {self}"
            + ", with other filters than this config's" * same
            + (", which run with --ray" if self.shards and not count else "")
            + f"; to move it, run: streamsmc reshard {shlex.quote(str(config.path))} {flags}"
        )

    @classmethod
    def load(cls, directory: Path) -> "Layout":
        path = directory / FILE
        if (directory / RESTORING).exists():
            raise OSError(
                f"a restore to {directory} was cut short; run streamsmc state restore again"
            )
        try:
            table = orjson.loads(path.read_bytes())
            if (version := table["version"]) != VERSION:
                raise OSError(f"{path} has format {version}; this streamsmc reads {VERSION}")
            return cls.model_validate(table)
        except FileNotFoundError:
            if any(directory.glob("gen*-shard*")):
                raise OSError(f"{path} is missing beside its shards; restore it") from None
            return cls()
        except (ValidationError, orjson.JSONDecodeError, KeyError, TypeError):
            raise OSError(f"{path} is damaged, and is left as it is; restore it") from None

    def save(self, directory: Path) -> None:
        """Returns once it is on the disk itself, as are the names of the folders beside it."""
        path, draft = directory / FILE, directory / f"{FILE}.new"
        sync(directory)
        if self.shards or self.leftovers:
            with draft.open("w", encoding="utf-8") as file:
                print(self.model_dump_json(indent=2), file=file, flush=True)
                os.fsync(file.fileno())
            draft.replace(path)
        else:
            path.unlink(missing_ok=True)
        sync(directory)


def sync(path: Path) -> None:
    """Put a file, or the names in a folder, on the disk itself."""
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
