"""Carries a steady beat through a breakdown, by giving the filter the onsets that are missing.

The filter's tempo wanders by design, so it could not keep its phase for 32 beats by itself. A
straight line through the last beats that were really struck can.
"""

import numpy as np

from streamsmc.audio.onsets import FRESH, PUNCH, STRENGTH, STRUCK, TONALITY
from streamsmc.models.beat_strength import FRAME_RATE

# Times are in frames.
_MARKS, _LEAST_MARKS = 32, 6  # beats through which the line is drawn
_SEARCH, _REACH = 10, 5  # from a beat to its onset, and from that to the line
_MISSED = 2.3  # periods without a mark, after which the beat has dropped out
_AUDIBLE, _LOUD = 0.35, 0.5  # shares of the marks' usual punch
_STRAYS = 4  # more loud onsets off the line than on it show that another rhythm has begun


class Flywheel:
    def __init__(self, hold: float) -> None:
        self.hold = hold
        self._marks = np.full((_MARKS, 3), np.nan)  # the beat's number, its frame and its punch
        self._line = np.zeros(3)  # the frame of the last mark, the period, and the usual punch
        self._strays = np.zeros(2)  # their excess, and the frame of the last loud onset
        self.state = {"marks": self._marks, "line": self._line, "strays": self._strays}

    @property
    def steady(self) -> bool:
        """Whether there is a beat to hold."""
        return not np.isnan(self._marks[-_LEAST_MARKS, 0])

    def hear(self, at: int, period: float, frames: np.ndarray, middle: int) -> None:
        """Take a beat in frame `at`, which is `frames[middle]`. Its period is in seconds."""
        if not self.hold:
            return
        punches = frames[middle - _SEARCH : middle + _SEARCH + 1, PUNCH]
        last, spacing, usual = self._line
        at, punch = at - _SEARCH + int(punches.argmax()), punches.max()
        known = np.isfinite(self._marks[:, 0]).sum()
        if known and punch <= _AUDIBLE * usual:
            return
        beats = round((at - last) / spacing) if known else 0
        if beats < 1 or abs(at - last - beats * spacing) > _REACH:
            self._marks[:] = np.nan
        self._marks[:, 0] -= beats
        self._marks[:] = np.vstack([self._marks[1:], (0, at, punch)])
        numbers, times, sizes = self._marks[np.isfinite(self._marks[:, 0])].T
        line = np.polyfit(numbers, times, 1)[::-1] if len(times) > 2 else (at, period * FRAME_RATE)
        self._line[:] = *line, np.median(sizes)

    def drive(self, frames: np.ndarray, first: int) -> np.ndarray:
        """The frames of one tick, from number `first` on, as the filter is to hear them."""
        last, spacing, usual = self._line
        if not self.hold or np.isnan(self._marks[-1, 0]):
            return frames
        frames = frames.copy()
        for number, frame in enumerate(frames, first):
            beats = (number - last) / spacing
            if beats < _MISSED:
                self._strays[0] *= 0.998
                continue
            if frame[PUNCH] > _LOUD * usual and number > self._strays[1] + 2 * _REACH:
                stray = abs(2 * beats - round(2 * beats)) * spacing / 2 > 0.8 * _REACH
                self._strays[:] = max(self._strays[0] + (1 if stray else -1), 0), number
            over = number - last > self.hold * FRAME_RATE + _REACH or self._strays[0] >= _STRAYS
            if over or not self.steady:
                self._marks[:], self._strays[0] = np.nan, 0
                break
            nearness = max(1 - abs(beats - round(beats)) * spacing / 2, 0.0)
            frame[[STRENGTH, STRUCK, TONALITY, FRESH]] = 6 * nearness - 0.2, nearness > 0.5, 1, 0
        return frames
