"""What the daemon asks of every kind of pipeline.

A pipeline turns a message into journal entries, its estimator turns entries into progress, and its
output turns progress into letters. Ordering of turns, snapshots and recovery are the same for all.
"""

import hashlib
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import orjson

from streamsmc.core.estimates import Estimates
from streamsmc.daemon.config import Topics
from streamsmc.daemon.config.common import StreamConfig
from streamsmc.daemon.config.topics import Filter, Template
from streamsmc.daemon.journal.records import Entry
from streamsmc.daemon.mqtt.connection import Message
from streamsmc.daemon.pipelines.audio.listener import Said
from streamsmc.formats.messages import topic_level


class Found(NamedTuple):
    """A message's entries for one of its topic's streams."""

    key: str
    field: str
    entries: list[Entry]


@dataclass(slots=True)
class Progress:
    """What some entries gave. Times are the sender's."""

    readings: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)  # Times, values.
    filtered: list[Estimates] = field(default_factory=list)
    smoothed: list[Estimates] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    failure: str | None = None  # The last error that the model raised.
    clock_steps: int = 0
    collapses: int = 0
    log_likelihood: float = 0.0
    path_diversity: float = math.nan  # NaN unless it was measured.
    said: list[Said] = field(default_factory=list)  # Messages that are not estimates.
    sound_seconds: float = 0.0
    lost_seconds: float = 0.0


class Letter(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


class Estimator(Protocol):
    """One stream's state: a pure function of its entries, however they are grouped into calls."""

    @property
    def deadline(self) -> float | None:
        """When it wants a RELEASE entry."""

    @property
    def sample_size(self) -> float | None: ...

    def apply(self, entries: Iterable[Entry]) -> Progress:
        """If this raises, the state is unknown: the stream is rebuilt with a careful estimator."""

    def pending(self) -> Estimates | None:
        """For the live page."""

    def snapshot(self) -> bytes: ...

    def restore(self, data: bytes) -> None: ...


class Output(Protocol):
    def write(self, progress: Progress, estimator: Any) -> tuple[list[Letter], Counter[str]]:
        """The letters, and how many estimates of each kind they hold."""


class Pipeline(ABC):
    """`outputs` are the last levels of its topics, the main one first."""

    title: str
    names: tuple[str, ...]  # Of the components that the live page shows.
    size: int  # Of a reading there.
    exported: Sequence[str] = ()  # The streams whose estimates are metrics.
    reorders = False  # Whether readings may wait for a timer.

    def __init__(
        self, name: str, config: StreamConfig, outputs: tuple[str, ...], parts: list[str]
    ) -> None:
        self.name, self.config, self.outputs = name, config, outputs
        self.filter = Filter(config.subscribe)
        self.template = self._template(parts)

    @abstractmethod
    def compile(self) -> None:
        """Run every kernel once, so that no message waits for the compiler."""

    @abstractmethod
    def identity(self, field: str) -> list[Any]:
        """All that the meaning of saved state depends on."""

    @abstractmethod
    def read(self, message: Message) -> list[Found]:
        """Nothing if the message is not meant for this pipeline; PayloadError if it is bad."""

    @abstractmethod
    def estimator(self, careful: bool) -> Estimator:
        """A careful one leaves out what it fails on, where another would raise."""

    @abstractmethod
    def output(self, name: str, prefix: str, topics: Topics) -> Output: ...

    def fingerprint(self, field: str) -> str:
        text = orjson.dumps(self.identity(field), default=str, option=orjson.OPT_SORT_KEYS)
        return hashlib.sha256(text).hexdigest()[:16]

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
