"""Sound from scores and tracker modules, with the beats that they specify.

Beats are rows (time, position in the bar), where the position is 0 if it is unknown.
"""

import ctypes
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import mido
import numpy as np
import soundfile
from scipy import signal

RATE, DRUMS = 22_050, 9


class Score(NamedTuple):
    messages: list  # of (time, message)
    beats: np.ndarray

    @property
    def onsets(self):
        return np.array([at for at, message in self.messages if strikes(message)])

    @property
    def on_the_grid(self):
        """Whether more notes are on beats than anywhere between, unlike those of free playing."""
        places = np.interp(self.onsets, self.beats[:, 0], np.arange(len(self.beats)))
        counts = np.bincount(np.rint(12 * places).astype(int) % 12, minlength=12)
        return counts.argmax() == 0 and counts[0] > 0.22 * counts.sum()


def strikes(message):
    return message.type == "note_on" and message.velocity > 0


def read_score(file):
    """None unless the time signature is 2/4, 3/4 or 4/4 throughout."""
    tune = mido.MidiFile(file=file, clip=True)
    messages, beats, times, period, signatures = [], [0.0], [0.0], 0.5, set()
    for message in mido.merge_tracks(tune.tracks, skip_checks=True):
        beats.append(beats[-1] + message.time / tune.ticks_per_beat)
        times.append(times[-1] + message.time / tune.ticks_per_beat * period)
        if message.type == "set_tempo":
            period = message.tempo / 1e6
        elif message.type == "time_signature":
            signatures.add((message.numerator, message.denominator))
        elif not message.is_meta and message.type != "sysex":
            messages.append((times[-1], message))
    (meter, unit), *others = signatures or [(4, 4)]
    if others or unit != 4 or meter not in (2, 3, 4):
        return None
    numbers = np.arange(beats[-1])
    positions = (numbers % meter + 1) * (meter > 2)
    return Score(messages, np.column_stack([np.interp(numbers, beats, times), positions]))


def play_score(score, start, seconds, font, drums, looseness, rng):
    """By FluidSynth. Notes begin within about `looseness` seconds of their time."""
    timed = []
    for at, message in score.messages:
        if at > start + seconds:
            break
        if strikes(message):
            if at >= start and (drums or message.channel != DRUMS):
                timed.append((at - start + looseness * np.clip(rng.normal(), -2, 2), message))
        elif at >= start or not message.type.startswith("note"):
            timed.append((at - start - 2 * looseness, message))
    track, last = mido.MidiTrack(), 0
    for at, message in sorted(timed, key=lambda pair: pair[0]):
        tick = max(round(1000 * at), 0)
        track.append(message.copy(skip_checks=True, time=tick - last))
        last = tick
    track += [mido.Message("control_change", channel=c, control=120) for c in range(16)]  # silence
    with tempfile.TemporaryDirectory() as folder:
        notes, sound = Path(folder, "notes.mid"), Path(folder, "sound.wav")
        mido.MidiFile(ticks_per_beat=500, tracks=[track]).save(notes)
        options = f"-ni -q -C0 -r {RATE} -O float -o synth.dynamic-sample-loading=1 -F".split()
        command = ["fluidsynth", *options, sound, font, notes]
        subprocess.run(command, check=True, timeout=60, capture_output=True)
        return read_sound(sound, seconds)


def read_sound(path, seconds=300):
    frames = seconds * soundfile.info(path).samplerate
    sound, rate = soundfile.read(path, frames, dtype="float32", always_2d=True)
    return signal.resample_poly(sound.mean(axis=1), RATE, rate)


def play_module(path, seconds):
    """By libopenmpt. A beat is four rows, or eight where that would pass 190 a minute."""
    library, data = ctypes.CDLL("libopenmpt.so.0"), path.read_bytes()
    library.openmpt_module_create_from_memory2.restype = ctypes.c_void_p
    module = library.openmpt_module_create_from_memory2(
        data, ctypes.c_size_t(len(data)), *[None] * 7
    )
    module, sound, rows = ctypes.c_void_p(module), np.zeros((seconds * RATE // 90, 90), "f4"), []
    for block in sound:
        place = ctypes.c_void_p(block.ctypes.data)
        if not library.openmpt_module_read_float_mono(module, RATE, ctypes.c_size_t(90), place):
            break
        rows.append(library.openmpt_module_get_current_row(module))
    library.openmpt_module_destroy(module)
    changes = np.flatnonzero(np.diff(rows, prepend=-1))
    times, rows = changes * 90 / RATE, np.array(rows)[changes]
    if (rows.max() + 1) % 32:  # the patterns are not in four
        return None
    times = times[rows % (4 if np.median(times[4:] - times[:-4]) > 60 / 190 else 8) == 0]
    return sound.ravel(), np.column_stack([times, 0 * times])
