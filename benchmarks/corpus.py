"""Freely licensed music with exact beats: `python -m benchmarks.corpus PACKAGES FOLDER [NAME...]`.

PACKAGES has a folder for each Debian 12 package named below, from `apt-get download`
and `dpkg -x`. FluidSynth and libopenmpt must be installed. Clips of 30 s and their `.beats`
go to two folders, which share no source: weights are fitted on `tuning`, and `held-out` is only
scored. A beat is the one in the score, which a listener may halve or double.
"""

import argparse
import io
import struct
import zlib
from pathlib import Path

import mido
import numpy as np
import soundfile

from benchmarks import renditions
from benchmarks.renditions import DRUMS, RATE, Score, read_score, read_sound, strikes

SECONDS = 30
FLUID, TIM = "fluid-soundfont-gm", "timgm6mb-soundfont"  # Frank Wen, MIT; Tim Brechbill, GPL 2
MUSESCORE = "musescore-general-soundfont-small"  # S. Christian Collins and others, MIT


def cut(name, sound, beats, starts):
    for start in starts:
        if len(sound) >= (start + SECONDS - 1) * RATE:
            yield f"{name}-{start}", sound[start * RATE :][: SECONDS * RATE], beats - (start, 0)


def perform(name, score, drums, fonts, rng):
    """From anywhere in the first minutes, with a tempo that drifts by up to a few percent."""
    if not (score and score.on_the_grid and (end := score.onsets[-1]) > SECONDS):
        return
    drummed = any(strikes(note) and note.channel == DRUMS for _, note in score.messages)
    if drums and not drummed:
        return
    grid = np.arange(0, end + 9, 2.0)
    warped = np.cumsum(rng.normal(2, rng.uniform(0, 0.02 if drums else 0.06), len(grid))) - 2
    times = np.interp([at for at, _ in score.messages], grid, warped)
    messages = [(at, message) for at, (_, message) in zip(times, score.messages, strict=True)]
    start, looseness = rng.uniform(0, min(end - SECONDS, 90)), rng.uniform(0.002, 0.012)
    beats = np.column_stack([np.interp(score.beats[:, 0], grid, warped) - start, score.beats[:, 1]])
    options = start, SECONDS, rng.choice(fonts), drums, looseness, rng
    sound = renditions.play_score(Score(messages, beats), *options)
    yield name + "-no-drums" * (not drums), sound, beats


def scores(folder, fonts, rng):
    tunes = {path.stem: path.read_bytes() for path in sorted(folder.rglob("*.mid"))}
    for wad in sorted(folder.rglob("*.wad")):
        count, at = struct.unpack_from("<ii", data := wad.read_bytes(), 4)
        for start, size, name in struct.iter_unpack("<ii8s", data[at : at + 16 * count]):
            if data.startswith(b"MThd", start):
                tunes[name.strip(b"\0").decode()] = data[start : start + size]
    for data, name in {data: name for name, data in tunes.items()}.items():
        try:
            score = read_score(io.BytesIO(data))
        except (OSError, ValueError, EOFError, mido.KeySignatureError) as error:
            print(f"{name} is left out: {error}")
            continue
        for drums in (True, False):
            yield from perform(name, score, drums, fonts, rng)


def modules(folder, *_):
    for path in sorted(folder.rglob("*")):
        if path.suffix.lower() in (".mod", ".xm", ".it", ".s3m"):
            played = renditions.play_module(path, 70)
            yield from cut(path.stem, *played, (7, 39)) if played else ()


def songs(folder, *_):
    """Bands' recordings, with the tempo maps of a rhythm game."""
    latency = 0.035 * ("sectoid" in folder.name)  # of these recordings behind their notes
    for path in sorted(folder.rglob("notes.mid")):
        band, guitar = (read_sound(path.with_name(f"{name}.ogg")) for name in ("song", "guitar"))
        beats = read_score(io.BytesIO(path.read_bytes())).beats * (1, 0) + (latency, 0)
        sound = band[: len(guitar)] + guitar[: len(band)]
        yield from cut(path.parent.name, sound, beats, (10, 42, 74, 106))


def soundtrack(folder, *_):
    """Recordings whose scores are in a package beside them."""
    for path in sorted(folder.rglob("*.ogg")):
        notes = next(folder.with_name(folder.name.replace("ogg", "midi")).rglob(f"{path.stem}.mid"))
        beats = read_score(io.BytesIO(notes.read_bytes())).beats * (1, 0)
        yield from cut(path.stem, read_sound(path, 125), beats, (30, 90))


# The part, the reader and any sound fonts. Each package's copyright file names its musicians.
SOURCES = {
    "freedoom": ("tuning", scores, FLUID, TIM),  # the Freedoom project, BSD
    "openttd-openmsx": ("tuning", scores, FLUID),  # GPL
    "pekka-kana-2-data": ("tuning", modules),  # BSD
    "fretsonfire-songs-muldjord": ("tuning", songs),  # El Senator of Muldjord, CC BY-SA 3.0
    "simutrans-data": ("held-out", scores, MUSESCORE),  # Artistic 1
    "pingus-data": ("held-out", modules),  # GPL
    "fretsonfire-songs-sectoid": ("held-out", songs),  # Carlos Viola Iborra, MIT
    "planetblupi-music-ogg": ("held-out", soundtrack),  # with planetblupi-music-midi, GPL
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("packages", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="only these sources")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(SOURCES):
        parser.error(f"{min(unknown)} is not one of {', '.join(SOURCES)}")
    for source in arguments.names or SOURCES:
        part, read, *banks = SOURCES[source]
        if missing := [p for p in (source, *banks) if not (arguments.packages / p).is_dir()]:
            parser.error(f"{missing[0]} is not unpacked in {arguments.packages}")
        fonts = [min((arguments.packages / name).rglob("*.sf[23]")) for name in banks]
        (folder := arguments.folder / part).mkdir(parents=True, exist_ok=True)
        rng = np.random.default_rng(zlib.crc32(source.encode()))
        for name, sound, beats in read(arguments.packages / source, fonts, rng):
            beats = beats[(beats[:, 0] >= 0) & (beats[:, 0] < len(sound) / RATE)]
            gaps = np.diff(beats[:, 0])
            steady = len(gaps) > 20 and 0.29 < gaps.min() < gaps.max() < min(1.3 * gaps.min(), 1.09)
            loudness = np.array([part.std() for part in np.array_split(sound, SECONDS)])
            if steady and np.mean(loudness > 0.01 * loudness.max()) > 0.9:
                stem = folder / f"{source}_{name}"
                soundfile.write(f"{stem}.flac", 0.8 * sound / np.abs(sound).max(), RATE)
                np.savetxt(f"{stem}.beats", beats, "%g")


if __name__ == "__main__":
    main()
