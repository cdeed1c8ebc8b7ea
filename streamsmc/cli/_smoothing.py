"""Runs a smoother along each series of a file, on all cores, in constant memory."""

import os
import pickle
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

import numpy as np

from streamsmc import Estimates, Smoother
from streamsmc.cli._files import note
from streamsmc.core.grid import Grid
from streamsmc.engines.bridging import grid_for
from streamsmc.formats.files.frames import Part, Result
from streamsmc.formats.files.plot import Plot
from streamsmc.formats.files.series import Chunk, Feed, Series

# Without --lag, a series of up to this many rows is smoothed whole, and a longer one in blocks.
WHOLE_ROWS = 10_000
LONG_LAG, LONG_BLOCK = 1000, 4000

_ROWS_AT_ONCE = 2048
_NO_PLACES = np.empty(0, int)


@dataclass
class Smoothing:
    """`options` are those of `Smoother`. `lag` may also be "all", or None to suit the length."""

    model: Any
    options: dict[str, Any]
    lag: Any
    every: float | None
    picture: Plot | None = None
    remarks: list[str] = field(default_factory=list)
    _rows_done: int = 0
    _stopped: bool = False

    def smoother(self, rows: int | None) -> Smoother:
        """For a series of so many rows, or of unknown length."""
        lag = self.lag
        if rows is not None and (lag in (None, "all") or isinstance(lag, int)):
            lag = min(lag, rows) if isinstance(lag, int) else rows
        window = {"lag": lag}
        if self.lag is None and lag > WHOLE_ROWS:
            window = {"lag": LONG_LAG, "block": LONG_BLOCK}
        try:
            return Smoother(self.model, **self.options | window)
        except ValueError as error:
            name, _, rest = str(error).partition(" ")
            if name not in self.options | window:
                raise
            raise ValueError(f"--{name.replace('_', '-')} {rest}") from None

    def grid(self, smoother: Smoother) -> Grid | None:
        """The command's own, which runs on the file's clock and gives its points in pieces."""
        if self.every is None:
            return None
        try:
            learns = bool(self.options.get("learn"))
            return grid_for(smoother, self.every, self.options["interval"], learns)
        except ValueError as error:
            raise ValueError(f"--{error}") from None

    def follow(self, feed: Feed) -> Iterator[Part]:
        """Each part can be written before the next rows are waited for."""
        note("the input is still open, so rows are smoothed in the order that they come")

        def chunks() -> Iterator[Chunk]:
            for chunk in feed.chunks:
                note(*feed.report.news())
                yield chunk
            note(*feed.report.findings())

        return self._parts(self.smoother(None), chunks(), "")

    def results(
        self, sensors: Sequence[Sequence[Series]], show: Callable[[float], None]
    ) -> Generator[Result, None, None]:
        """A result for each of `sensors`, in order. Each must be used before the next is taken."""
        every = [series for sensor in sensors for series in sensor]
        total = sum(map(len, every))

        def parts(series: Series) -> Iterator[Part]:
            label = f"{series.label}: " * (len(every) > 1)
            for part in self._parts(
                self.smoother(len(series)), series.chunks(_ROWS_AT_ONCE), label
            ):
                show(self._rows_done / total)
                if self.picture:
                    self.picture.add(series, part.estimates)
                yield part

        if len(every) == 1:
            yield Result(
                every, ([part] for part in parts(every[0]) if len(part.estimates) or self.every)
            )
            return
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        with _Shelf() as shelf, ThreadPoolExecutor(cores) as pool:
            jobs = (
                pool.submit(lambda s: [*map(shelf.put, _even(parts(s)))], each) for each in every
            )
            running = deque(islice(jobs, 4 * (cores or 1)))
            try:
                for sensor in sensors:
                    stored = []
                    for _ in sensor:
                        running.extend(islice(jobs, 1))
                        stored.append(running.popleft().result())
                    yield Result(
                        sensor, ([*map(shelf.get, row)] for row in zip(*stored, strict=True))
                    )
            finally:
                self._stopped = True
                pool.shutdown(cancel_futures=True)

    def _parts(self, smoother: Smoother, chunks: Iterable[Chunk], label: str) -> Iterator[Part]:
        """Final estimates, with the times that the file gives."""
        grid, unreliable, points = self.grid(smoother), 0, 0
        stamps, places = np.empty(0), _NO_PLACES
        for chunk in chain(chunks, [None]):
            if self._stopped:
                return
            if chunk is None:
                final = smoother.flush()
            else:
                final = smoother.extend(chunk.values, chunk.times, chunk.inputs)
                stamps, places = np.append(stamps, chunk.stamps), np.append(places, chunk.places)
                self._rows_done += len(chunk.times)
            unreliable += int(np.sum(~final.reliable))
            final.time, stamps = np.split(stamps, [len(final)])
            done, places = np.split(places, [len(final)])
            if grid:
                for piece in grid.pieces(final):
                    points += len(piece)
                    yield Part(piece, _NO_PLACES)
            else:
                yield Part(final, done)
        if grid and not points:
            self.remarks.append(f"{label}no multiple of --every lies within the readings' times")
        if smoother.collapses:
            self.remarks.append(
                f"{label}no particle explained {smoother.collapses:,} of the readings; "
                "check the model's parameters, or raise --particles"
            )
        if unreliable:
            self.remarks.append(f"{label}{unreliable:,} estimates are not reliable; see --marks")


def _even(parts: Iterator[Part]) -> Iterator[Part]:
    """Parts of one size, so that those of different columns have the same rows."""
    rest = None
    for found, places in parts:
        if rest:
            found = Estimates.concatenate([rest.estimates, found])
            places = np.append(rest.places, places)
        while len(found) > _ROWS_AT_ONCE:
            yield Part(found[:_ROWS_AT_ONCE], places[:_ROWS_AT_ONCE])
            found, places = found[_ROWS_AT_ONCE:], places[_ROWS_AT_ONCE:]
        rest = Part(found, places)
    if rest:
        yield rest


class _Shelf:
    """Keeps finished parts in a temporary file until it is their turn to be written."""

    def __enter__(self) -> "_Shelf":
        self._file, self._lock = tempfile.TemporaryFile(), threading.Lock()
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def put(self, part: Part) -> int:
        with self._lock:
            start = self._file.seek(0, os.SEEK_END)
            pickle.dump(part, self._file)
        return start

    def get(self, start: int) -> Part:
        with self._lock:
            self._file.seek(start)
            return pickle.load(self._file)
