"""`streamsmc beats`: the beats of a recording, or of a list of onsets."""

from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click
import numpy as np

from streamsmc.audio import Beats, BeatTracker, OnsetBeatTracker
from streamsmc.audio.beats import LONGEST_LAG, MODELS
from streamsmc.cli._files import note, progress_bar, refuse_overwriting
from streamsmc.cli._sound import listen, sound_options
from streamsmc.formats.audio import Sound
from streamsmc.formats.audio_frames import Frame
from streamsmc.formats.audio_input import is_sound
from streamsmc.formats.beat_files import BeatPlot, write_clicks
from streamsmc.formats.files.table import Report
from streamsmc.formats.onsets import read_onsets

_LIVE_BLOCKS = 50  # a second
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
    type=click.Choice(["confirmed", "predicted", "map", "tempo"]),
    default="confirmed",
    show_default=True,
    help="predicted: as announced 0.1 s ahead. map: the most probable, given the whole file. "
    "tempo: the time, beats a minute and confidence.",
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
def beats(
    file: str | None,
    lag: float,
    shown: str,
    model: str,
    seed: int,
    plot: Path | None,
    clicks: Path | None,
    microphone: str | None,
    raw: Frame | None,
) -> None:
    """Print the time of each beat in seconds, one a line.

    FILE is audio (WAV, FLAC, Ogg, MP3, M4A, AAC, WebM), MIDI, or a list of onsets: on each line a
    time in seconds and, if known, a velocity and a MIDI pitch. It may be - for standard input, and
    beats are printed as the sound comes.
    """
    if (file is None) == (microphone is None):
        raise click.UsageError("Give either FILE or --microphone.")
    picture = BeatPlot(plot, Path(file or "microphone").name) if plot else None
    refuse_overwriting(file or "-", "--click", clicks)
    options, parts = dict[str, Any](lag=lag, model=model, seed=seed), []
    audible = file is None or raw or Path(file).is_fifo() or is_sound(file)
    with listen(file, microphone, raw) if audible else nullcontext() as sound:
        tracker = BeatTracker(sound.rate, **options) if sound else OnsetBeatTracker(**options)
        if shown == "map":
            tracker.remember()
        if sound and sound.live:  # compiles and loads now, before a microphone is opened
            BeatTracker(sound.rate, **options).extend(np.zeros(sound.rate))
        heard = _hear(sound, tracker, picture) if sound else _read(str(file), tracker, picture)
        for part in heard:
            _print(part.tempo if shown == "tempo" else getattr(part, shown, []))
            parts += [part] * bool(plot or clicks)
    found = Beats.concatenate(parts)
    times = found.predicted if shown == "predicted" else found.confirmed
    if shown == "map":
        _print(times := tracker.most_probable())
    if picture:
        picture.save(times, found.tempo)
    if clicks:
        write_clicks(clicks, times, file if sound and not sound.live else None, raw)


def _hear(sound: Sound, tracker: Any, picture: BeatPlot | None) -> Iterator[Beats]:
    done = 0
    with progress_bar("Tracking", not sound.live) as show:
        for block in sound.mono(sound.rate // (_LIVE_BLOCKS if sound.live else 1)):
            yield tracker.extend(block)
            if picture:
                picture.add_audio(block, done / sound.rate, sound.rate)
            done += len(block)
            show(sound.share(done))
    yield tracker.flush()


def _read(file: str, tracker: Any, picture: BeatPlot | None) -> Iterator[Beats]:
    events = read_onsets(file, report := Report())
    note(*report)
    if picture:
        picture.add(events[:, 0], np.nan_to_num(events[:, 1], nan=1.0))
    for start in range(0, len(events), _EVENTS):
        yield tracker.extend(*events[start : start + _EVENTS].T)
    if len(events):
        yield tracker.wait(events[-1, 0] + _LAST_NOTE)
    yield tracker.flush()


def _print(rows: Any) -> None:
    for row in rows:
        click.echo("\t".join(f"{number:.3f}" for number in np.atleast_1d(row)))
