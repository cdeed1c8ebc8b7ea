"""Puts the readings of several topics in one time order, and makes a step of each moment.

A row in the journal ends with the number of its source, and has NaN for whatever that source does
not give. Rows of one time share a step as far as they give different parts of the reading, and an
input keeps its value until its source sends another.
"""

import math
import struct
from typing import Any, NamedTuple

import numpy as np

from streamsmc.daemon.pipelines.readings.ordering import Orderer, Released

_RECENT_SUSPECTS = 64
_number = struct.Struct("<d").unpack


class Join(NamedTuple):
    size: int  # The numbers in a reading.
    lasting: tuple[bool, ...]  # For each input, whether its value holds for later steps.
    needs_inputs: bool  # Whether a step must have them all.


class JoiningOrderer(Orderer):
    """It takes rows with their source, and releases steps without."""

    def __init__(self, join: Join, window: float) -> None:
        super().__init__(join.size + len(join.lasting) + 1, window)
        self._join = join
        self._inputs = [math.nan] * len(join.lasting)
        self._leader = 0.0  # The source of the newest stamp.

    def pass_one(self, time: float, row: bytes, arrival: float, stamped: bool) -> None:
        return None

    def add(self, times: np.ndarray, rows: np.ndarray, **facts: Any) -> Released:
        """A retained message is no news, but gives an input that has yet to be heard."""
        if facts.get("retained"):
            given = rows[times.argmax(), self._join.size : -1].tolist()
            self._inputs = _filled(self._inputs, given)
        return super().add(times, rows, **facts)

    def expire(self, now: float) -> Released:
        released = super().expire(now)
        rows = list(zip(released.times.tolist(), released.rows.tolist(), strict=True))
        steps, left_out, self._inputs = self._join_up(rows, self._inputs)
        table = np.array([row for _, row in steps], "<f8").reshape(-1, self.width - 1)
        skipped = released.skipped + ["input"] * left_out
        return Released(np.array([time for time, _ in steps]), table, skipped, released.steps)

    def history(self) -> list[tuple[float, bytes]]:
        """An input that is not among the latest rows has stood all through them."""
        rows = [(time, np.frombuffer(row, "<f8").tolist()) for time, row in super().history()]
        standing = [
            value if all(math.isnan(row[at]) for _, row in rows) else math.nan
            for at, value in enumerate(self._inputs, self._join.size)
        ]
        steps = self._join_up(rows, standing)[0]
        return [(time, np.array(row, "<f8").tobytes()) for time, row in steps]

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"inputs": self._inputs, "leader": self._leader}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._inputs, self._leader = list(state.get("inputs", ())), state.get("leader", 0.0)

    def succeed(self, former: Orderer, with_readings: bool) -> None:
        super().succeed(former, with_readings)
        if not with_readings:
            self._inputs = [math.nan] * len(self._join.lasting)

    def _join_up(
        self, rows: list[tuple[float, list[float]]], inputs: list[float]
    ) -> tuple[list[tuple[float, list[float]]], int, list[float]]:
        """The steps, how many were left out for want of an input, and the inputs after them."""
        size, lasting, needs_inputs = self._join
        merged: list[tuple[float, list[float], set[float]]] = []
        for time, (*row, source) in sorted(rows, key=lambda each: (each[0], each[1][-1])):
            if merged and merged[-1][0] == time and source not in merged[-1][2]:
                _, other, sources = merged[-1]
                if all(math.isnan(a + b) for a, b in zip(row[:size], other, strict=False)):
                    merged[-1] = time, _filled(other, row), sources | {source}
                    continue
            merged.append((time, row, {source}))
        steps = []
        for time, row, _ in merged:
            held = [
                value if lasts else math.nan for value, lasts in zip(inputs, lasting, strict=True)
            ]
            inputs = _filled(row[size:], held)
            if not (needs_inputs and any(map(math.isnan, inputs))):
                steps.append((time, row[:size] + inputs))
        return steps, len(merged) - len(steps), inputs

    def _simply_follow(self, times: np.ndarray) -> bool:
        return False

    def _accept(self, reading: Any) -> None:
        if reading.time >= self._clock.newest:
            self._leader = _number(reading.row[-8:])[0]
        super()._accept(reading)

    def _release(self, count: int) -> None:
        """Rows of one time go together, whenever each came."""
        held = self._held
        while 0 < count < len(held) and held[count].time == held[count - 1].time:
            count += 1
        super()._release(count)

    def _behind_until(self) -> float:
        """A source that lags behind the others is late. The clock steps only with the foremost."""
        sources = {_number(each.row[-8:])[0] for each in self._behind[-_RECENT_SUSPECTS:]}
        return super()._behind_until() if self._leader in sources else math.inf


def _filled(values: list[float], others: list[float]) -> list[float]:
    return [b if math.isnan(a) else a for a, b in zip(values, others, strict=True)]
