"""Scores and speed of the beat tracker: `python -m benchmarks.beats [DATA] [--every N] [--all]`."""

import argparse
import os
import time
from pathlib import Path

import mir_eval
import numpy as np
import soundfile

from benchmarks.timing import print_table, use_one_core
from streamsmc.audio import Beats, BeatTracker, OnsetBeatTracker
from streamsmc.formats.files.table import Report
from streamsmc.formats.onsets import read_onsets


def scores(path: Path, found: np.ndarray) -> list[float]:
    truth, found = map(mir_eval.beat.trim_beats, (np.loadtxt(path.with_suffix(".beats")), found))
    if len(found) < 2:
        return [0.0, 0.0, 0.0]
    return [mir_eval.beat.f_measure(truth, found), *mir_eval.beat.continuity(truth, found)[1::2]]


def track(path: Path, remember: bool, **options: object) -> tuple[dict[str, np.ndarray], float]:
    """Each kind of beat, and the processor time as a share of the recording's length."""
    if path.suffix == ".ogg":
        sound, rate = soundfile.read(path)
        tracker, length = BeatTracker(rate, **options), len(sound) / rate
    else:
        events = read_onsets(path, Report())
        tracker, length = OnsetBeatTracker(**options), events[-1, 0]
    if remember:
        tracker.remember()
    start = time.process_time()
    if path.suffix == ".ogg":
        parts = [tracker.extend(sound)]
    else:
        parts = [tracker.extend(*events.T), tracker.wait(length + 0.06)]
    beats = Beats.concatenate([*parts, tracker.flush()])
    found = {"predicted": beats.predicted[beats.predicted < length], "confirmed": beats.confirmed}
    found |= {"MAP": tracker.most_probable()} if remember else {}
    return found, (time.process_time() - start) / length


def rows(paths: list[Path], seed: int, everything: bool):
    runs = [("strength", 0, ["predicted", "confirmed"]), ("strength", 2, ["confirmed"])]
    runs += [("strength", 2, ["MAP"]), ("binary", 2, ["confirmed"])] * everything
    for model, lag, kinds in runs:
        results = [track(path, "MAP" in kinds, model=model, lag=lag, seed=seed) for path in paths]
        speed = float(np.median([share for _, share in results]))  # the first one compiles
        for kind in kinds:
            table = np.array([scores(p, r[kind]) for p, (r, _) in zip(paths, results, strict=True)])
            name = f"confirmed at {lag} s" if kind == "confirmed" else kind
            yield paths[0].parent.name, model, name, *map(float, table.mean(axis=0)), speed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = os.environ.get("STREAMSMC_DATA", "../shared/data")
    parser.add_argument("data", nargs="?", type=Path, default=default)
    parser.add_argument("--every", type=int, default=1, help="score only every Nth recording")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--all", action="store_true", help="add MAP beats and the binary model")
    arguments = parser.parse_args()
    use_one_core()
    sets = [sorted(arguments.data.glob(files)) for files in ("music/*.ogg", "onsets/*.onsets")]
    if not all(sets):
        parser.error(f"there is no music/ or onsets/ in {arguments.data}")
    every, seed = arguments.every, arguments.seed
    print_table(
        ["Data", "Model", "Beats", "F-measure", "CMLt", "AMLt", "Share of real time"],
        (row for paths in sets for row in rows(paths[::every], seed, arguments.all)),
    )


if __name__ == "__main__":
    main()
