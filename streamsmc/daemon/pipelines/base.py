"""What the daemon asks of every kind of pipeline.

A `Pipeline` turns a message into journal entries. Its `Processor` turns entries into outgoing
messages, for many streams at a time, by way of an `Estimator` for each. Turns, snapshots and
recovery are the same for all kinds.
"""

import math
import warnings
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from streamsmc.core.estimates import Estimates
from streamsmc.core.reliability import AccuracyWarning
from streamsmc.daemon.config.common import StreamConfig
from streamsmc.daemon.config.topics import Filter, Template
from streamsmc.daemon.journal.records import Entry
from streamsmc.daemon.messages import IncomingMessage, OutgoingMessage
from streamsmc.daemon.pipelines.recipes import Recipe
from streamsmc.formats.messages import topic_level

# The last level of a topic, and either a ready payload or fields to go after version and stream.
# Or the name of one of the live page's tables, and rows for it, which are not published.
Event = tuple[str, bytes | dict[str, Any] | np.ndarray]
# The key and the field of one of a topic's streams, or "" for each, and a message's entries for it.
Decoded = tuple[str, str, list[Entry]]


class InUnit(list[Entry]):
    """Entries whose message named their unit, or with "" did not."""

    def __init__(self, entries: list[Entry], unit: str) -> None:
        super().__init__(entries)
        self.unit = unit


@dataclass(slots=True, eq=False)
class Stream:
    """Which stream this is. It never changes; each stage keeps what else it must know of one."""

    id: int
    name: str
    prefix: str  # The topic under which its estimates go.
    processor: "Processor"
    eras: tuple["Era", ...] = ()  # In order, if the config has changed.

    def era_after(self, position: int) -> "Era | None":
        """That of the entries which follow a position, unless they are of the present config."""
        return next((era for era in self.eras if position < era.through), None)

    def after(self, position: int) -> "Stream":
        """The stream under the settings of those entries, and of a snapshot at that position."""
        return era.stream if (era := self.era_after(position)) else self


class Era(NamedTuple):
    """The entries of a stream, up to a FINISH entry, that an earlier config is to estimate."""

    through: int
    stream: Stream  # As that config had it.
    carries: bool  # Whether the readings after it are of the same quantity.


def _counts() -> defaultdict[str, int]:
    return defaultdict(int)  # Several times quicker to make than a Counter.


@dataclass(slots=True)
class Tally:
    """What the metrics count."""

    published: defaultdict[str, int] = field(default_factory=_counts)  # Estimates, by kind.
    unreliable: defaultdict[str, int] = field(default_factory=_counts)  # Likewise.
    skipped: defaultdict[str, int] = field(default_factory=_counts)  # Readings, by reason.
    clock_steps: int = 0
    collapses: int = 0
    scored: int = 0  # The readings that `log_likelihood` is of.
    log_likelihood: float = 0.0
    sample_size: float = math.nan  # NaN unless it was measured, as is the next.
    path_diversity: float = math.nan
    sound_seconds: float = 0.0
    lost_seconds: float = 0.0
    encode_seconds: float = 0.0


@dataclass(slots=True)
class Progress:
    """What some entries of one stream gave. Times are the sender's."""

    tally: Tally = field(default_factory=Tally)
    readings: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)  # Times, values.
    filtered: list[Estimates] = field(default_factory=list)
    smoothed: list[Estimates] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    failure: str | None = None  # The last error that the model raised.


class Estimator(Protocol):
    """One stream's state: a pure function of its entries, however they are grouped into calls."""

    @property
    def deadline(self) -> float | None:
        """When it wants a RELEASE entry."""

    def apply(self, entries: Iterable[Entry], progress: Progress) -> None:
        """If this raises, the state is unknown, and the stream is rebuilt to isolate failures."""

    def pending(self) -> Estimates | None:
        """For the live page."""

    def snapshot(self) -> bytes: ...

    def restore(self, data: bytes) -> None: ...

    def salvage(self, data: bytes) -> None:
        """In place of `restore`, where the model has changed: go on at the right index."""

    def succeed(self, former: Any, carries: bool) -> None:
        """Go on from an estimator with other settings, which has finished; see `Era`."""


class Task(NamedTuple):
    stream: Stream
    estimator: Any
    entries: list[Entry]


@dataclass(slots=True)
class Outcome:
    """What a processor made of some tasks. A `broken` stream's tasks must be done again."""

    tally: Tally = field(default_factory=Tally)
    messages: list[OutgoingMessage] = field(default_factory=list)
    broken: dict[Stream, Exception] = field(default_factory=dict)  # Their state is unknown.
    failures: dict[Stream, str] = field(default_factory=dict)  # These left a reading out.
    exported: dict[tuple[Stream, str], Estimates] = field(default_factory=dict)  # By kind.


class Processor(ABC):
    """Estimates and encodes for those streams of a pipeline that have the same settings."""

    batches = False  # Whether its streams gain by taking their turns together.
    footprint = 2**20  # Roughly, the bytes of memory that a stream takes.
    names: tuple[str, ...] = ()  # Of the components that the live page shows.

    def __init__(self, pipeline: "Pipeline") -> None:
        self.pipeline = pipeline

    @abstractmethod
    def compile(self) -> None:
        """Run every kernel once, so that no message waits for the compiler."""

    @abstractmethod
    def estimator(self, isolate_failures: bool = False, previews: bool = False) -> Estimator:
        """One that isolates failures leaves out what it fails on, where another would raise.

        With `previews`, it also fills the tables that only the live page wants.
        """

    @abstractmethod
    def write(self, task: Task, progress: Progress, outcome: Outcome) -> None:
        """Add the messages of one stream's progress."""

    @abstractmethod
    def reads(self, entry: Entry) -> bool:
        """Whether an entry of readings has the shape that its estimators take."""

    def run(self, tasks: Sequence[Task], outcome: Outcome) -> None:
        for task in tasks:
            progress = Progress(outcome.tally)
            try:
                task.estimator.apply(task.entries, progress)
                self.write(task, progress, outcome)
            except Exception as error:
                outcome.broken[task.stream] = error
            if progress.failure:
                outcome.failures[task.stream] = progress.failure


class Route(NamedTuple):
    """How a message on some topic reaches a pipeline."""

    pipeline: "Pipeline"
    topic: str  # That of its streams.
    read: Callable[[IncomingMessage], list[Decoded]]


class Pipeline(ABC):
    """`outputs` are the last levels of its topics, the main one first."""

    title: str
    reorders = False  # Whether readings may wait for a timer.
    holds = False  # Whether its estimators take HOLD entries.
    tells_units = False  # Whether the entries that it reads are `InUnit`.

    def __init__(
        self, name: str, config: StreamConfig, outputs: tuple[str, ...], parts: list[str]
    ) -> None:
        self.name, self.config, self.outputs = name, config, outputs
        self.filter = Filter(config.subscribe)
        self.template = self._template(parts)
        self.fields: list[str] = list(getattr(config, "fields", ())) or [""]
        self._processors: dict[tuple[str, str], Processor] = {}

    @abstractmethod
    def read(self, message: IncomingMessage) -> list[Decoded]:
        """Nothing if the message is not meant for this pipeline; PayloadError if it is bad."""

    @abstractmethod
    def recipe(self, field: str) -> Recipe:
        """All that the meaning of a stream's saved state depends on."""

    @abstractmethod
    def format_1_recipes(self, field: str) -> dict[str, Recipe]:
        """The fingerprints that format 1 gave these settings, and the recipe that each meant."""

    def format_1_table(
        self, field: str, fingerprint: str, snapshot: bytes | None
    ) -> tuple[dict[str, Any] | None, bool]:
        """The keys that a stream of format 1 had in place of these, and whether that is certain."""
        return None, False

    @abstractmethod
    def _new_processor(self, field: str, former_defaults: dict[str, Any]) -> Processor: ...

    def routes(self, topic: str) -> list[Route]:
        return [] if self.filter.match(topic) is None else [Route(self, topic, self.read)]

    def processor(
        self, field: str = "", former_defaults: dict[str, Any] | None = None
    ) -> Processor:
        """For a field's streams, or for those of them that were stored under other defaults."""
        key = field, repr(former_defaults or {})
        if key not in self._processors:
            self._processors[key] = self._new_processor(field, former_defaults or {})
        return self._processors[key]

    def compile(self) -> None:
        for name in self.fields:
            self.processor(name)
        try:
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                for processor in list(self._processors.values()):
                    processor.compile()  # On readings that are made up.
        except ValueError as error:
            raise ValueError(f"pipelines.{self.name}: {error}") from None

    def locate(self, topic: str, key: str, field: str) -> tuple[str, str]:
        """A stream's name, and the topic under which its estimates go."""
        wildcards = self.filter.match(topic)
        if wildcards is None:
            raise ValueError(f"{topic!r} does not match {self.config.subscribe!r}")
        key, field = topic_level(key), topic_level(field)
        name = "/".join([topic, *filter(None, [key, field])])
        values = {str(number): text for number, text in enumerate(wildcards, 1)}
        values |= {"topic": topic, "stream": name, "key": key, "field": field}
        return name, self.template.fill(values)

    def _template(self, parts: list[str]) -> Template:
        text = self.config.publish.rstrip("/")
        if "{stream}" not in text:
            text += "".join(f"/{{{part}}}" for part in parts if f"{{{part}}}" not in text)
        numbers = [str(number + 1) for number in range(self.filter.wildcards)]
        try:
            return Template(text, [*numbers, "topic", "stream", *parts])
        except ValueError as error:
            raise ValueError(f"pipelines.{self.name}.publish: {error}") from None
