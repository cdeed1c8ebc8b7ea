"""`streamsmc beats`: the beats of a recording, or of a list of onsets."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np

from streamsmc.audio import Beats, BeatTracker, OnsetBeatTracker
from streamsmc.audio.beats import LONGEST_LAG, MODELS
from streamsmc.cli._files import note, progress_bar, refuse_overwriting
from streamsmc.formats.audio import AudioReader, named_as_audio
from streamsmc.formats.beat_files import BeatPlot, write_clicks
from streamsmc.formats.files.table import Report
from streamsmc.formats.onsets import read_onsets

_EVENTS = 200  # at a time
_LAST_NOTE = 0.06  # seconds that are heard after it, so that it can be a beat


@click.command()
@click.argument("file", type=click.Path(dir_okay=False))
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
def beats(
    file: str,
    lag: float,
    shown: str,
    model: str,
    seed: int,
    plot: Path | None,
    clicks: Path | None,
) -> None:
    """Print the time of each beat in seconds, one a line.

    FILE is audio (WAV, FLAC, Ogg, MP3), MIDI, or a list of onsets: on each line a time in seconds
    and, if known, a velocity and a MIDI pitch.
    """
    picture = BeatPlot(plot, Path(file).name) if plot else None
    refuse_overwriting(file, "--click", clicks)
    rate, options = _audio_rate(file), dict[str, Any](lag=lag, model=model, seed=seed)
    tracker = BeatTracker(rate, **options) if rate else OnsetBeatTracker(**options)
    if shown == "map":
        tracker.remember()
    parts = []
    for part in _track(file, tracker, picture):
        _print(part.tempo if shown == "tempo" else getattr(part, shown, []))
        parts += [part] * bool(plot or clicks)
    found = Beats.concatenate(parts)
    times = found.predicted if shown == "predicted" else found.confirmed
    if shown == "map":
        _print(times := tracker.most_probable())
    if picture:
        picture.save(times, found.tempo)
    if clicks:
        write_clicks(clicks, times, file if rate else None)


def _audio_rate(file: str) -> int | None:
    try:
        with AudioReader(file) as audio:
            return audio.rate
    except ValueError:
        if named_as_audio(file):
            raise
        return None


def _track(
    file: str, tracker: BeatTracker | OnsetBeatTracker, picture: BeatPlot | None
) -> Iterator[Beats]:
    if isinstance(tracker, BeatTracker):
        with AudioReader(file) as audio, progress_bar("Tracking") as show:
            done = 0
            for block in audio.mono(size=audio.rate):
                yield tracker.extend(block)
                if picture:
                    picture.add_audio(block, done / audio.rate, audio.rate)
                done += len(block)
                show(min(done / max(audio.frames, 1), 1))
    else:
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
