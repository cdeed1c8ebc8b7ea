"""`streamsmc beats`: the beats of a recording, or of a list of onsets."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click
import numpy as np

from streamsmc.audio import Beats, BeatTracker, OnsetBeatTracker
from streamsmc.audio.beats import LONGEST_HOLD, LONGEST_LAG, LONGEST_LEAD, MODELS
from streamsmc.audio.metronome import Cue
from streamsmc.cli._cues import Targets, cue_options, sending
from streamsmc.cli._files import note, progress_bar, refuse_overwriting
from streamsmc.cli._sound import listen, sound_options
from streamsmc.formats.audio import Sound
from streamsmc.formats.audio_frames import Frame
from streamsmc.formats.audio_input import is_sound
from streamsmc.formats.beat_files import BeatPlot, write_clicks
from streamsmc.formats.files.table import Report
from streamsmc.formats.onsets import read_onsets

_LIVE_BLOCKS = 50  # a second
_CLOCK_BLOCKS = 100  # the most prompt of these shows when the sound really happens
_EVENTS = 200  # at a time
_LAST_NOTE = 0.06  # seconds that are heard after it, so that it can be a beat


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, allow_dash=True), required=False)
@click.option(
    "--lag",
    type=click.FloatRange(0, LONGEST_LAG),
    default=2.0,
    show_default=True,
    metavar="SECONDS",
    help="How much of what follows a beat is heard before it is confirmed. 0 is causal.",
)
@click.option(
    "--print",
    "shown",
    type=click.Choice(["confirmed", "predicted", "map", "tempo", "bars"]),
    default="confirmed",
    show_default=True,
    help="predicted: as announced 0.1 s ahead. map: the most probable, given the whole file. "
    "tempo: the time, beats a minute and the chance that it is right. "
    "bars: each confirmed beat with its position, the beats in a bar, and the chance of those.",
)
@click.option("--min-bpm", type=float, metavar="B", help="The slowest tempo. [default: 55]")
@click.option("--max-bpm", type=float, metavar="B", help="The fastest tempo. [default: 214]")
@click.option(
    "--hold",
    type=click.FloatRange(0, LONGEST_HOLD),
    default=0.0,
    metavar="SECONDS",
    help="Keep a steady beat for this long when it drops out. [default: 0]",
)
@click.option(
    "--model",
    type=click.Choice(MODELS),
    default="strength",
    show_default=True,
    help="binary uses only whether there is an onset.",
)
@click.option(
    "--seed", type=int, default=0, show_default=True, metavar="S", help="Of the particles."
)
@click.option("--plot", type=Path, metavar="PNG", help="Draw the beats and the tempo.")
@click.option("--click", "clicks", type=Path, metavar="AUDIO", help="Write a click on each beat.")
@sound_options
@cue_options
def beats(
    file: str | None,
    shown: str,
    plot: Path | None,
    clicks: Path | None,
    microphone: str | None,
    raw: Frame | None,
    targets: Targets | None,
    **options: Any,
) -> None:
    """Print the time of each beat in seconds, one a line.

    FILE is audio (WAV, FLAC, Ogg, MP3, M4A, AAC, WebM), MIDI, or a list of onsets: on each line a
    time in seconds and, if known, a velocity and a MIDI pitch. It may be - for standard input, and
    beats are printed as the sound comes. With --osc or --midi, a file takes its real time.
    """
    if (file is None) == (microphone is None):
        raise click.UsageError("Give either FILE or --microphone.")
    picture = BeatPlot(plot, Path(file or "microphone").name) if plot else None
    refuse_overwriting(file or "-", "--click", clicks)
    options |= {"lead": LONGEST_LEAD} if targets else {}  # recorders deliver in bursts
    with ExitStack() as cleanup:
        sender, sound = targets and cleanup.enter_context(sending(targets)), None
        if file is None or raw or Path(file).is_fifo() or is_sound(file):
            sound = cleanup.enter_context(listen(file, microphone, raw))
        tracker = BeatTracker(sound.rate, **options) if sound else OnsetBeatTracker(**options)
        if shown == "map":
            tracker.remember()
        if sender or (sound and sound.live):  # compiles and loads now, before time matters
            _rehearse(options)
        heard = _hear(sound, tracker, picture) if sound else _read(str(file), tracker, picture)
        parts = []
        for origin, part in heard:
            if sender:
                sender.add(_cues(part), origin)
            _print(_lines(part, shown))
            parts += [part] * bool(plot or clicks)
        if sender:
            sender.finish()
    found = Beats.concatenate(parts)
    times = found.predicted if shown == "predicted" else found.confirmed
    if shown == "map":
        times = tracker.most_probable()
        _print([f"{at:.3f}" for at in times])
    if picture:
        picture.save(times, found.tempo)
    if clicks:
        write_clicks(clicks, times, file if sound and not sound.live else None, raw)


def _rehearse(options: dict[str, Any]) -> None:
    BeatTracker(8000, **options).extend(np.arange(24_000) % 4000 == 0)
    OnsetBeatTracker(**options).extend([0.0, 0.1])


def _hear(sound: Sound, tracker: Any, picture: BeatPlot | None) -> Iterator[tuple[float, Beats]]:
    """Each part comes with `time.monotonic()` at the sound's time 0, as far as that is known."""
    done, origins = 0, deque([time.monotonic()], _CLOCK_BLOCKS)
    with progress_bar("Tracking", not sound.live) as show:
        for block in sound.mono(sound.rate // (_LIVE_BLOCKS if sound.live else 1)):
            if picture:
                picture.add_audio(block, done / sound.rate, sound.rate)
            if sound.live and not done:
                origins.clear()
            done += len(block)
            if sound.live:
                origins.append(time.monotonic() - done / sound.rate)
            yield min(origins), tracker.extend(block)
            show(sound.share(done))
    yield min(origins), tracker.flush()


def _read(file: str, tracker: Any, picture: BeatPlot | None) -> Iterator[tuple[float, Beats]]:
    """As `_hear`. A list is played from its first onset, which may be at any time."""
    events = read_onsets(file, report := Report())
    note(*report)
    if picture:
        picture.add(events[:, 0], np.nan_to_num(events[:, 1], nan=1.0))
    origin = time.monotonic() - events[:1, 0].sum()
    for start in range(0, len(events), _EVENTS):
        yield origin, tracker.extend(*events[start : start + _EVENTS].T)
    if len(events):
        yield origin, tracker.wait(events[-1, 0] + _LAST_NOTE)
    yield origin, tracker.flush()


def _cues(beats: Beats) -> list[Cue]:
    rows = np.column_stack([beats.predicted, beats.predicted_details]).tolist()
    return [Cue(at, bpm, int(place), int(meter), chance) for at, bpm, place, meter, chance in rows]


def _lines(beats: Beats, shown: str) -> list[str]:
    if shown == "tempo":
        return ["{:.3f}\t{:.3f}\t{:.3f}".format(*row) for row in beats.tempo]
    if shown == "bars":
        rows = np.column_stack([beats.confirmed, beats.confirmed_details[:, 1:]])
        return ["{:.3f}\t{:.0f}\t{:.0f}\t{:.3f}".format(*row) for row in rows]
    return [f"{at:.3f}" for at in getattr(beats, shown, [])]


def _print(lines: list[str]) -> None:
    if lines:
        click.echo("\n".join(lines))
