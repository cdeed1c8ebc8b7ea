"""Scores and speed of the beat tracker: `python -m benchmarks.beats [DATA] [--every N] [--all]`.

`--also` adds other music, such as the `held-out` folder that `benchmarks.corpus` fills.
"""

import argparse
import os
import time
from pathlib import Path
from typing import NamedTuple

import mir_eval
import numpy as np
import soundfile

from benchmarks.alterations import ALTERATIONS
from benchmarks.timing import print_table, use_one_core
from streamsmc.audio import Beats, BeatTracker, OnsetBeatTracker
from streamsmc.formats.files.table import Report
from streamsmc.formats.onsets import read_onsets


class Clip(NamedTuple):
    """`heard` is samples at `rate`, or events if that is 0. `truth` is [beat, (time, position)]."""

    heard: np.ndarray
    rate: int
    truth: np.ndarray

    @property
    def seconds(self):
        return len(self.heard) / self.rate if self.rate else self.heard[-1, 0]


def load(path: Path) -> Clip:
    truth = np.loadtxt(path.with_suffix(".beats"), ndmin=2)
    if path.suffix == ".onsets":
        return Clip(read_onsets(path, Report()), 0, truth)
    return Clip(*soundfile.read(path), truth)


def altered(clips):
    """Each clip with one of the alterations, in turn."""
    for number, clip in enumerate(clips):
        change, factor = list(ALTERATIONS.values())[number % len(ALTERATIONS)]
        yield Clip(
            change(clip.heard, clip.rate),
            clip.rate,
            clip.truth / [factor, 1][: clip.truth.shape[1]],
        )


def track(clip: Clip, remember: bool = False, **options):
    """The beats, the MAP sequence if wanted, and the processor time as a share of real time."""
    tracker = BeatTracker(clip.rate, **options) if clip.rate else OnsetBeatTracker(**options)
    if remember:
        tracker.remember()
    start = time.process_time()
    if clip.rate:
        parts = [tracker.extend(clip.heard)]
    else:
        parts = [tracker.extend(*clip.heard.T), tracker.wait(clip.seconds + 0.06)]
    beats = Beats.concatenate([*parts, tracker.flush()])
    best = tracker.most_probable() if remember else None
    return beats, best, (time.process_time() - start) / clip.seconds


def scores(clip: Clip, found: np.ndarray) -> list[float]:
    truth, found = map(mir_eval.beat.trim_beats, (clip.truth[:, 0], found[found < clip.seconds]))
    if len(found) < 2:
        return [0.0, 0.0, 0.0]
    return [mir_eval.beat.f_measure(truth, found), *mir_eval.beat.continuity(truth, found)[1::2]]


def true_period(clip: Clip, now: float) -> float:
    times = clip.truth[:, 0]
    return np.median(np.diff(times)[np.argsort(np.abs(times[1:] - now + 1))[:8]])


def claims(clip: Clip, beats: Beats):
    """Rows (confidence, whether it was right) for the tempo, and for predicted beats' positions."""
    times, tempos, bars = clip.truth[:, 0], [], []
    for now, bpm, confidence in beats.tempo[beats.tempo[:, 2] > 0]:
        tempos.append((confidence, abs(true_period(clip, now) * bpm / 60 - 1) < 0.05))
    for at, (bpm, *place, confidence) in zip(beats.predicted, beats.predicted_details, strict=True):
        nearest, period = np.abs(times - at).argmin(), np.median(np.diff(times))
        followed = abs(times[nearest] - at) < 0.07 and abs(period * bpm / 60 - 1) < 0.05
        if clip.truth[:, 1:].any() and followed:
            bars.append((confidence, place == [clip.truth[nearest, 1], clip.truth[:, 1].max()]))
    return tempos, bars


def rows(name, clips, seed, everything, claimed):
    runs = [("strength", 0, ["predicted", "confirmed"])]
    runs += [("strength", 2, ["confirmed", "MAP"]), ("binary", 2, ["confirmed"])] * everything
    for model, lag, kinds in runs:
        results = [track(clip, "MAP" in kinds, model=model, lag=lag, seed=seed) for clip in clips]
        if not lag:
            claimed[name] = list(map(claims, clips, [beats for beats, *_ in results]))
        speed = float(np.median([share for *_, share in results]))  # the first one compiles
        for kind in kinds:
            found = [getattr(beats, kind, best) for beats, best, _ in results]
            table = np.array(list(map(scores, clips, found)))
            title = f"confirmed at {lag} s" if kind == "confirmed" else kind
            yield name, model, title, *map(float, table.mean(axis=0)), speed


def calibration(data, claimed):
    for name, parts in zip(("tempo", "bar"), zip(*claimed, strict=True), strict=True):
        chances, right = np.reshape([row for part in parts for row in part], (-1, 2)).T
        fifths = [np.minimum(chances * 5, 4).astype(int) == k for k in range(5)]
        if len(right):
            cells = [
                f"{right[rows].mean():.2f} of {rows.sum()}" if rows.any() else "" for rows in fifths
            ]
            yield data, name, float(right.mean()), float(np.mean((chances - right) ** 2)), *cells


def after_pauses(clips, seed):
    """F over the first 10 s, with nothing trimmed."""
    hiss = np.random.default_rng(0).normal(0, 0.001, 3 * (rate := clips[0].rate))
    for name, before in [
        ("Nothing", lambda _: hiss[:0]),
        ("3 s of silence", lambda _: 0 * hiss),
        ("3 s of hiss", lambda _: hiss),
        (
            "Another piece, and 3 s of hiss",
            lambda k: np.append(clips[k - 1].heard[: 5 * rate], hiss),
        ),
    ]:
        found = []
        for number, clip in enumerate(clips):
            sound, truth = np.append(before(number), clip.heard[: 10 * rate]), clip.truth[:, 0]
            beats = track(Clip(sound, rate, truth), seed=seed)[0].confirmed - len(sound) / rate + 10
            found.append(mir_eval.beat.f_measure(truth[truth < 10], beats[beats > 0]))
        yield name, float(np.mean(found))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = os.environ.get("STREAMSMC_DATA", "../shared/data")
    parser.add_argument("data", nargs="?", type=Path, default=default)
    parser.add_argument(
        "--also", type=Path, nargs="*", default=[], help="folders of FLAC and .beats"
    )
    parser.add_argument("--every", type=int, default=1, help="score only every Nth recording")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--all", action="store_true", help="add a lag, MAP beats and `binary`")
    arguments = parser.parse_args()
    use_one_core()
    patterns = [(arguments.data / "music", "*.ogg"), (arguments.data / "onsets", "*.onsets")]
    sets, claimed = {}, {}
    for folder, files in patterns + [(folder, "*.flac") for folder in arguments.also]:
        if not (paths := sorted(folder.glob(files))):
            parser.error(f"there is no {files} in {folder}")
        sets[folder.name] = list(map(load, paths[:: arguments.every]))
    sets["music, altered"] = list(altered(sets["music"]))
    options = arguments.seed, arguments.all, claimed
    print_table(
        ["Data", "Model", "Beats", "F-measure", "CMLt", "AMLt", "CPU"],
        (row for name, clips in sets.items() for row in rows(name, clips, *options)),
    )
    bins = [f"{k / 5:g} to {(k + 1) / 5:g}" for k in range(5)]
    print_table(
        ["Data", "Confidence of", "Share right", "Brier score", *bins],
        (row for name in claimed for row in calibration(name, claimed[name])),
    )
    print_table(["Before the music", "F-measure"], after_pauses(sets["music"], arguments.seed))


if __name__ == "__main__":
    main()
