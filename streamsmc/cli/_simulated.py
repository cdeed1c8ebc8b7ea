"""The feeds of `streamsmc demo`. Each knows its truth, and scores what the daemon makes of it."""

from typing import Any, Protocol

import numpy as np

from streamsmc.formats import messages
from streamsmc.formats.audio_frames import to_bytes

PACE = 25  # Messages a second from each feed. Readings are stamped a second apart.

_RATE = 8000
_FRAME = _RATE // PACE
_HOME = np.array([48.2, 11.4])
_METRES = 111_195 * np.array([1, np.cos(np.radians(_HOME[0]))])  # In a degree north, and east.
_FORMANTS = [(730, 1090, 2440), (270, 2290, 3010), (570, 840, 2410), (530, 1840, 2480)]  # a i o e

Row = list[Any]  # An index, and what was raw, filtered, smoothed and true there.


class Feed(Protocol):
    name: str
    keys: dict[str, Any]  # Of its pipeline.

    def payload(self, index: int, start: float) -> bytes:
        """Message number `index` of a feed that began at the time `start`."""

    def hear(self, kind: str, message: dict[str, Any]) -> Row | None:
        """Take a message from the daemon; now and then, return a row to print."""

    def answered(self, count: int) -> bool:
        """Whether all that is due for `count` messages has come."""


class Readings:
    """`truth` and `readings` are [reading, component], and `scale` turns them into `unit`."""

    def __init__(
        self, name: str, model: str, unit: str, truth: np.ndarray, noise: Any, scale: Any = 1.0
    ) -> None:
        self.name, self.unit, self.keys = name, unit, {"model": model, "time": "time", "lag": 12}
        self._truth, self._readings, self._scale = truth, truth + noise / scale, scale
        self._means: dict[str, dict[int, list[float]]] = {"filtered": {}, "smoothed": {}}

    def payload(self, index: int, start: float) -> bytes:
        time = round(start) - len(self._truth) + index
        return messages.pack({"time": time, "value": self._readings[index].tolist()}, "json")

    def hear(self, kind: str, message: dict[str, Any]) -> Row | None:
        index, size = message["index"], self._truth.shape[1]
        self._means[kind][index] = list(message["mean"].values())[:size]
        if kind != "smoothed" or index % PACE != PACE // 2 - 1:
            return None
        tables: list[Any] = [self._readings, *self._means.values(), self._truth]
        digits = 2 if size == 1 else 5
        return [index, *(" ".join(f"{v:.{digits}f}" for v in table[index]) for table in tables)]

    def answered(self, count: int) -> bool:
        return len(self._means["smoothed"]) >= count

    def errors(self) -> list[float]:
        """Raw, filtered and smoothed."""
        series = [self._readings, *(np.array(list(m.values())) for m in self._means.values())]
        return [np.linalg.norm((s - self._truth) * self._scale) / np.sqrt(len(s)) for s in series]


def readings(count: int) -> list[Readings]:
    """A room's temperature, a tank that is refilled and whose gauge spikes, and a GPS track."""
    rng, t = np.random.default_rng(1), np.arange(count)[:, None]
    spikes = (t % 43 == 11) * rng.choice([-15, 15], t.shape)
    heading = 0.012 * t + np.sin(t / 25)
    bike = _HOME + np.cumsum(5 * np.hstack([np.cos(heading), np.sin(heading)]), axis=0) / _METRES
    return [
        Readings("room", "sensor", "C", 21 + 1.5 * np.sin(t / 28), rng.normal(0, 0.4, t.shape)),
        Readings("tank", "sensor", "cm", 70 - 0.15 * (t % 130), rng.normal(spikes, 1.0)),
        Readings("bike", "track", "m", bike, rng.normal(0, 8, bike.shape), _METRES),
    ]


class Drums:
    """A drum in noise."""

    _PERIOD = 0.48

    def __init__(self) -> None:
        self.name, self.keys = "drums", {"audio": "beats", "rate": _RATE}
        self._start, self._bpm = 0.0, None
        self._errors: dict[str, list[float]] = {"predicted": [], "confirmed": []}

    def payload(self, index: int, start: float) -> bytes:
        self._start, seconds = start, (index * _FRAME + np.arange(_FRAME)) / _RATE
        loudness = 0.2 * np.exp(-(seconds % self._PERIOD) / 0.03) + 0.03
        return _frame(index, start, np.random.default_rng(index).normal(0, loudness))

    def hear(self, kind: str, message: dict[str, Any]) -> Row | None:
        if kind == "tempo":
            self._bpm = message["bpm"] or self._bpm
            return None
        at = message["time"] - self._start
        number = round(at / self._PERIOD)
        self._errors[kind].append(at - number * self._PERIOD)
        if kind == "confirmed" or number % 2 == 0:
            return None
        return [number, "", f"next beat {at:.3f}", "", f"{number * self._PERIOD:.3f}"]

    def answered(self, count: int) -> bool:
        return True  # A tracker owes no beats.

    def report(self) -> str:
        found = [
            f"{len(errors)} beats {kind}, within {1000 * max(map(abs, errors)):.0f} ms"
            for kind, errors in self._errors.items()
            if errors
        ]
        found += [f"tempo {self._bpm:.0f}"] if self._bpm else []
        summary = "; ".join(found) or "too short to find the beat"
        return f"Drums at {60 / self._PERIOD:.0f} beats a minute: {summary}"


class Speech:
    """A synthetic voice that repeats a phrase of vowels, in white noise."""

    _NOISE = 0.025

    def __init__(self) -> None:
        self.name, self.keys = "speech", {"audio": "denoise", "rate": _RATE}
        self._phrase, self._heard = _phrase(), 0
        self._signal = self._error = 0.0  # Sums of squares.

    def payload(self, index: int, start: float) -> bytes:
        clean = self._clean(index * _FRAME, _FRAME)
        return _frame(index, start, np.random.default_rng([1, index]).normal(clean, self._NOISE))

    def hear(self, kind: str, message: dict[str, Any]) -> Row | None:
        denoised = np.frombuffer(message["samples"], "<i2") / 32768
        clean, before = self._clean(message["index"], len(denoised)), self._heard
        self._heard += len(clean)
        self._signal += clean @ clean
        self._error += (denoised - clean) @ (denoised - clean)
        if self._heard // _RATE == before // _RATE:
            return None
        raw, smoothed = (f"SNR {ratio:.1f} dB" for ratio in self._ratios())
        return [self._heard // _FRAME, raw, "", smoothed, ""]

    def answered(self, count: int) -> bool:
        return self._heard >= count * _FRAME

    def report(self) -> str:
        if not self._signal:
            return "Speech in noise: too short for the first word"
        raw, denoised = self._ratios()
        return f"Speech in noise: SNR {raw:.1f} dB as heard, and {denoised:.1f} dB denoised"

    def _clean(self, first: int, count: int) -> np.ndarray:
        return self._phrase.take(np.arange(first, first + count), mode="wrap")

    def _ratios(self) -> np.ndarray:
        return 10 * np.log10(self._signal / np.array([self._heard * self._NOISE**2, self._error]))


def _phrase() -> np.ndarray:
    """Syllables between pauses: harmonics of a falling pitch, under formants that glide."""
    rng, parts = np.random.default_rng(2), []
    for number in range(9):
        progress = np.linspace(0, 1, round(rng.uniform(0.25, 0.5) * _RATE))[:, None]
        first, last = rng.permutation(_FORMANTS)[:2]
        formants = first + (last - first) * progress
        pitch = rng.uniform(190, 240) * (1 + 0.08 * np.sin(np.pi * progress) - 0.15 * progress)
        harmonics = pitch * np.arange(1, 16)
        gains = (1 / (1 + ((harmonics[..., None] - formants[:, None]) / 110) ** 2)) @ [1, 0.6, 0.4]
        voice = (gains * np.sin(2 * np.pi * harmonics.cumsum(axis=0) / _RATE)).sum(axis=1)
        pause = np.zeros(round((0.06 if number % 3 else 0.4) * _RATE))
        parts += [pause, 0.12 * voice * np.sin(np.pi * progress[:, 0]).clip(0) ** 0.6]
    return np.concatenate(parts)


def _frame(index: int, start: float, sound: np.ndarray) -> bytes:
    frame = {"sequence": index, "time": start + index / PACE, "samples": to_bytes(sound, "s16le")}
    return messages.pack(frame, "msgpack")
