"""Music whose beats and bars are known: `python -m benchmarks.renditions FOLDER FONT.sf2 MIDI...`.

FluidSynth plays 30 s of each tune twice, into `FOLDER/band` and, without drums, `FOLDER/no drums`.
A third of the tunes lose the last beat of each bar, so as to be in three.
"""

import argparse
import subprocess
from pathlib import Path

import mido
import numpy as np
import soundfile

RATE, SECONDS, FIRST_BEAT, DRUMS = 22_050, 30, 0.2, 9


def read(path):
    """Messages with their times in beats, the period, and the meter; or None if unsuitable."""
    tune, events, tick, signature, period = mido.MidiFile(path, clip=True), [], 0, (4, 4), 0.5
    for message in mido.merge_tracks(tune.tracks):
        tick += message.time
        at = tick / tune.ticks_per_beat
        if message.type == "set_tempo" and at <= 32:
            period = message.tempo / 1e6
        elif message.type == "time_signature" and at < 1:
            signature = message.numerator, message.denominator
        elif not message.is_meta and message.type != "sysex":
            events.append((at, message))
    suits = signature in ((3, 4), (4, 4)) and 0.29 < period < 1
    return (events, period, signature[0]) if suits else None


def excerpt(events, period, meter, skipped, shortened, drums, rng):
    """Timed messages from `skipped` beats into the ninth bar. Notes start a little loosely."""
    for at, message in events:
        bar, beat = divmod(at - 8 * meter + 0.05, meter)
        at = (3 * bar + min(beat, 3) if shortened else meter * bar + beat) - 0.05
        time = FIRST_BEAT + (at - skipped) * period
        struck = message.type == "note_on" and message.velocity > 0
        unwanted = struck and (
            (message.channel == DRUMS and not drums) or (shortened and beat >= 3)
        )
        if time <= SECONDS and not unwanted and not (struck and time < 0):
            yield max(time + (rng.normal(0, 0.008) if struck else -0.02), 0), message


def play(messages, font, path):
    track, last = mido.MidiTrack(), 0
    for time, message in sorted(messages, key=lambda pair: pair[0]):
        track.append(message.copy(time=round(1000 * time) - last))
        last = round(1000 * time)
    track += [mido.Message("control_change", channel=c, control=120) for c in range(16)]  # silence
    mido.MidiFile(ticks_per_beat=500, tracks=[track]).save(score := path.with_suffix(".mid"))
    command = ["fluidsynth", "-ni", "-q", "-C0", "-r", str(RATE), "-F", path, font, score]
    subprocess.run(command, check=True, timeout=60)
    sound = soundfile.read(path)[0].mean(axis=1)[: SECONDS * RATE]
    soundfile.write(path, 0.8 * sound / np.abs(sound).max(), RATE)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, count in (("folder", None), ("font", None), ("tunes", "+")):
        parser.add_argument(name, type=Path, nargs=count)
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    for number, tune in enumerate(map(read, sorted(arguments.tunes))):
        for drums in (True, False) if tune else ():
            path = arguments.folder / ("band" if drums else "no drums") / f"{number:02}.wav"
            path.parent.mkdir(parents=True, exist_ok=True)
            skipped, shortened = 1 + number % 3, tune[2] == 4 and (number // 2 + 1 - drums) % 3 == 0
            play(excerpt(*tune, skipped, shortened, drums, rng), arguments.font, path)
            beats = np.arange(FIRST_BEAT, SECONDS, tune[1])
            positions = (np.arange(len(beats)) + skipped) % (3 if shortened else tune[2]) + 1
            np.savetxt(path.with_suffix(".beats"), np.column_stack([beats, positions]), "%g")


if __name__ == "__main__":
    main()
