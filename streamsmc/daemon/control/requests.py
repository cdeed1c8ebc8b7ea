"""What an operator asks, and the rows that answer it, whether the daemon runs or not."""

import contextlib
import math
import secrets
import time
from collections.abc import Callable, Iterable
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from streamsmc.core.estimates import Estimates
from streamsmc.daemon.config.topics import Filter
from streamsmc.daemon.journal.inventory import Listed
from streamsmc.daemon.journal.store import Store
from streamsmc.daemon.pipelines.base import Progress, Stream
from streamsmc.daemon.pipelines.recipes import Recipe
from streamsmc.daemon.pipelines.recovery import open_entries, recover
from streamsmc.formats.messages import topic_level

STAGING = "backup-"  # Before a request's ticket: the folder of state that its copies go to.
_HISTORY = 2  # Entries to replay, of which the last may be a flush.

Row = dict[str, Any]


class Request(BaseModel):
    """It is about the streams that meet all of its conditions."""

    model_config = ConfigDict(extra="forbid")

    action: Literal["list", "show", "reset", "forget", "backup"]
    names: list[str] = []  # Each a stream's, or a topic filter that names match.
    pipeline: str | None = None
    silent_for: float | None = None
    unused: bool = False
    ticket: str = Field(default_factory=lambda: secrets.token_hex(8), pattern=r"^[0-9a-f]+$")

    def choose(self, streams: Iterable[Listed], is_used: Callable[[Listed], bool]) -> list[Listed]:
        filters = []
        for text in self.names:
            with contextlib.suppress(ValueError):
                filters += [Filter(text)] if "+" in text or "#" in text else []
        names, latest = set(self.names), time.time() - (self.silent_for or 0)

        def is_named(name: str) -> bool:
            return name in names or any(each.match(name) is not None for each in filters)

        return [
            each
            for each in streams
            if self.pipeline in (None, each.pipeline)
            and (self.silent_for is None or (each.heard or math.inf) <= latest)
            and not (self.unused and is_used(each))
            and (self.action != "reset" or is_used(each))
            and (not names or is_named(_name(each)))
        ]


def summary(listed: Listed, is_used: bool) -> Row:
    row = {"stream": _name(listed), "pipeline": listed.pipeline, "used": is_used}
    return row | {"heard": listed.heard, "backlog": listed.backlog}


def details(stream: Stream, store: Store, position: int) -> Row:
    """A copy of the stream is rebuilt up to a position in its journal, for its latest estimate."""
    found, progress = recover(stream, store, position, _HISTORY, isolate_failures=True), Progress()
    found.estimator.apply(open_entries(stream, found.rows, progress.tally), progress)
    row: Row = {"publish": stream.prefix}
    query = "SELECT recipe FROM streams JOIN recipes USING (fingerprint) WHERE id = ?"
    with store.frozen() as database:
        for (text,) in database.execute(query, [stream.id]).fetchall():
            values = Recipe.parse(text).values
            row["settings"] = {k: v for k, v in values.items() if v is not None and k != "source"}
    pending = found.estimator.pending()
    if pending is not None:
        row["pending"] = len(pending)
    if latest := pending or [None, *progress.smoothed][-1]:
        row["estimate"] = _last(latest)
    return row


def _last(estimates: Estimates) -> Row:
    row: Row = {"index": int(estimates.index[-1]), "time": float(estimates.time[-1])}
    for group in ("mean", "std"):
        if (values := getattr(estimates, group)) is not None:
            row[group] = dict(zip(estimates.names, values[-1].tolist(), strict=True))
    return row | {"reliable": bool(estimates.reliable[-1])}


def _name(listed: Listed) -> str:
    return "/".join([listed.topic, *map(topic_level, filter(None, [listed.key, listed.field]))])
