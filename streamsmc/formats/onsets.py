"""Lists of onset events: a MIDI file, or a table of time and, if known, velocity and pitch."""

from contextlib import ExitStack
from pathlib import Path

import mido
import numpy as np

from streamsmc.formats.files.delimited import read_delimited
from streamsmc.formats.files.numerals import Numerals, find_mark
from streamsmc.formats.files.table import Report, words_in
from streamsmc.formats.files.text import Text

_HEADINGS = (
    {"time", "times", "onset", "onsets", "start", "seconds", "timestamp", "t"},
    {"velocity", "vel", "strength", "amplitude"},
    {"pitch", "note", "key"},
)
_DRUMS = 9  # the MIDI channel whose note numbers are not pitches


def read_onsets(path: str | Path, report: Report) -> np.ndarray:
    """Rows (seconds, velocity, pitch) in order of time, with NaN for what the file leaves out."""
    is_midi = Path(path).suffix.lower() in (".mid", ".midi")
    try:
        events = _from_midi(path) if is_midi else _from_table(path, report)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return events[np.argsort(events[:, 0], kind="stable")]


def _from_midi(path: str | Path) -> np.ndarray:
    events, time = [], 0.0
    with Path(path).open("rb") as file:
        try:
            for message in mido.MidiFile(file=file, clip=True):
                time += message.time
                if message.type == "note_on" and message.velocity:
                    pitch = np.nan if message.channel == _DRUMS else message.note
                    events.append((time, message.velocity, pitch))
        except Exception as error:  # mido has no one kind for a damaged file
            raise ValueError(f"it cannot be read as MIDI ({error or 'it ends early'})") from None
    return np.reshape(events, (-1, 3))


def _from_table(path: str | Path, report: Report) -> np.ndarray:
    with ExitStack() as cleanup:
        text = Text(path, cleanup, None, ())
        if not any(line.strip() for line in text.lines()):
            raise ValueError("the file is empty")
        table = read_delimited(text, None, (), None)
        rows = list(table.rows(report))
    places = [
        next((at for at, name in enumerate(table.names) if wanted & set(words_in(name))), None)
        for wanted in _HEADINGS
    ]
    if places[0] is None:
        named = any(place is not None for place in places)
        places = [0, *(places[1:] if named else range(1, min(len(table.names), 3)))]
    events = np.full((len(rows), 3), np.nan)
    for column, place in enumerate(places):
        if place is not None:
            cells = [row[place] for _, row in rows]
            events[:, column] = Numerals(cells[:1000], find_mark(cells) or ".").read(cells)[0]
    timed = np.isfinite(events[:, 0])
    if 2 * timed.sum() <= len(rows):
        raise ValueError("it is neither audio nor a list of onset times in seconds, one a line")
    for at in np.flatnonzero(~timed):
        report.leave_out("no time in seconds", rows[at][0])
    return events[timed]
