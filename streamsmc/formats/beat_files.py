"""Beats to look at and to listen to: a plot, and a click track."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from streamsmc.formats.audio import write_audio
from streamsmc.formats.audio_frames import Frame
from streamsmc.formats.audio_input import open_sound
from streamsmc.formats.pictures import BLUE, Picture

_CLICK_RATE = 22_050  # of a click track that has no music under it
_CLICK_SECONDS = 0.03
_LONGEST = 6 * 3600.0  # seconds of such a track


class BeatPlot(Picture):
    """The loudness of the audio or of each onset, the beats over it, and the tempo below."""

    def __init__(self, path: Path, title: str) -> None:
        super().__init__(path, title)
        self._peaks = [np.empty((2, 0))]

    def add(self, times: np.ndarray, heights: np.ndarray) -> None:
        self._peaks.append(np.array([times, heights]))

    def add_audio(self, samples: np.ndarray, start: float, rate: int) -> None:
        edges = np.arange(0, len(samples), rate // 50)
        self.add(start + edges / rate, np.maximum.reduceat(np.abs(samples), edges))

    def save(self, beats: np.ndarray, tempo: np.ndarray) -> None:
        times, heights = np.hstack(self._peaks)
        figure = self.figure(12, 5)
        above, below = figure.subplots(2, sharex=True, height_ratios=[3, 2])
        above.vlines(times, 0, heights, color="0.6", linewidth=0.8, label="input")
        span = above.get_xaxis_transform()
        above.vlines(beats, 0, 1, BLUE, linewidth=0.8, transform=span, label="beats")
        above.set_title(self.title, parse_math=False)
        above.set(yticks=[], ylim=(0, None))
        above.legend(loc="upper right")
        dots = below.scatter(*tempo.T[:2], c=tempo[:, 2], s=12, cmap="Blues", vmin=-0.3, vmax=1)
        below.set(xlabel="seconds", ylabel="beats a minute", ylim=(45, 225))
        figure.colorbar(dots, ax=below, label="confidence", pad=0.01).ax.set_ylim(0, 1)
        figure.savefig(self.path)


def write_clicks(path: Path, beats: np.ndarray, music: str | None, raw: Frame | None) -> None:
    """A mono file with a click on each beat, over the audio file `music` if there is one."""
    blocks: Iterable[np.ndarray]
    with ExitStack() as cleanup:
        if music:
            audio = cleanup.enter_context(open_sound(music, raw))
            rate, blocks = audio.rate, audio.mono()
        elif (end := beats.max(initial=0)) > _LONGEST:
            raise ValueError(
                f"the clicks would last {end:,.0f} s; give onset times that start at 0"
            )
        else:
            rate, blocks = _CLICK_RATE, (np.zeros(_CLICK_RATE) for _ in range(int(end) + 2))
        write, done = cleanup.enter_context(write_audio(path, rate, 1)), 0
        for block in blocks:
            times = (done + np.arange(len(block))) / rate
            latest = np.append(-1.0, beats)[np.searchsorted(beats, times, "right")]
            age = np.minimum(times - latest, _CLICK_SECONDS)
            write(0.5 * (block + (1 - age / _CLICK_SECONDS) ** 2 * np.sin(2000 * np.pi * age)))
            done += len(block)
