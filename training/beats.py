"""Fit the weights of the bars and of the tempo's confidence: `python -m training.beats CLIP...`.

Each CLIP is audio or a list of onsets, beside a `.beats` file with a line for each beat: its time
and, if known, its position in the bar. Paste what is printed into `audio/bars.py` and `tempo.py`.
"""

import argparse
from pathlib import Path
from unittest import mock

import numpy as np
import soundfile
from scipy import optimize, special

from streamsmc.audio import BeatTracker, OnsetBeatTracker, bars, tempo
from streamsmc.models.beat import LONGEST, SHORTEST


def observe(path):
    """Track a clip. Returns rows (cues..., truth) for the tempo, and for the bars."""
    truth = np.loadtxt(path.with_suffix(".beats"), ndmin=2)
    tempos, beats, tempo_cues, bar_cues = [], [], tempo.cues, bars.Bars.cues

    def note_tempo(period, *more):
        tempos.append(tempo_cues(period, *more))
        return tempos[-1]

    def note_beat(self, *arguments):
        beats.append([*bar_cues(self, *arguments), *self.state["beats"][-1]])
        return np.array(beats[-1][:-2])

    with (
        mock.patch.object(tempo, "cues", note_tempo),
        mock.patch.object(bars.Bars, "cues", note_beat),
    ):
        if path.suffix == ".onsets":
            events = np.loadtxt(path)
            found = OnsetBeatTracker(seed=0).extend(*events[np.argsort(events[:, 0])].T)
        else:
            sound, rate = soundfile.read(path)
            found = BeatTracker(rate, seed=0).extend(sound)
    rows = []
    for cues, (time, bpm, _) in zip(tempos, found.tempo[found.tempo[:, 2] > 0], strict=True):
        nearest = np.argsort(np.abs(truth[1:, 0] - time + 1))[:8]
        errors = np.median(np.diff(truth[:, 0])[nearest]) * bpm / 60 / tempo.RIVALS - 1
        matches = np.abs(errors) < 1.25 * tempo.TOLERANCE
        rows.append([*cues, 3 if matches[2] else matches.argmax() if matches.any() else 2])
    return np.array(rows), label_bars(np.array(beats), truth), found


def label_bars(beats, truth):
    """The true state, or -1, for the longest run of beats that were tracked one after another."""
    if truth.shape[1] < 2 or not truth[:, 1].any() or not len(beats):
        return np.empty((0, 7))
    nearest = np.abs(beats[:, -2, None] - truth[:, 0]).argmin(axis=1)
    right = np.abs(truth[nearest, 0] - beats[:, -2]) < 0.07
    joined = (np.diff(nearest) == 1) & (np.diff(beats[:, -1]) == 1) & right[1:] & right[:-1]
    run = max(np.split(np.arange(len(beats)), np.flatnonzero(~joined) + 1), key=len)
    states = truth[nearest[run], 1] - 1 + 3 * (truth[:, 1].max() == 4)
    return np.column_stack([beats[run, :-2], states])


def tempo_chances(rows, weights):
    """[row, outcome]: each of the rivals, and then that the tempo is right."""
    rivals = 0.5 * np.exp(rows[:, 2:3]) * tempo.RIVALS
    odds = rows[:, :-1] @ weights.reshape(3, -1).T
    odds -= 5 * ((rivals < 0.96 * SHORTEST) | (rivals > 1.04 * LONGEST))
    return special.softmax(np.pad(odds, [(0, 0), (0, 1)]), axis=1)


def bar_chances(runs, weights):
    """[beat, state] as predicted before each beat is heard, and the true states."""
    table = np.full((max(map(len, runs)), len(runs), 7), np.nan)
    for column, run in enumerate(runs):
        table[: len(run), column] = run
    belief, chances = bars.advance(np.zeros((len(runs), 7)), 10**6), []
    for likelihoods in np.exp(bars.evidence(table[..., :-1], weights)):
        chances.append(belief)
        belief = belief * likelihoods
        belief = bars.advance(belief / belief.sum(axis=1, keepdims=True), 1)
    known = np.isfinite(table[..., -1])
    return np.array(chances)[known], table[known, -1]


def fit(chances_and_truths, size, penalty):
    def loss(weights):
        chances, truths = chances_and_truths(weights)
        fits = chances[np.arange(len(truths)), truths.astype(int)]
        return penalty * weights @ weights - np.log(fits).mean()

    return optimize.minimize(loss, np.zeros(size), method="L-BFGS-B").x.round(2)


def fit_both(observed):
    rows = np.vstack([tempos for tempos, *_ in observed if len(tempos)])
    runs = [run for _, run, *_ in observed if len(run) > 8]
    return (
        fit(lambda w: (tempo_chances(rows, w), rows[:, -1]), tempo.WEIGHTS.size, 0.0005),
        fit(lambda w: bar_chances(runs, w), bars.WEIGHTS.size, 0.1),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("clips", type=Path, nargs="+")
    for_tempo, for_bars = fit_both([observe(path) for path in parser.parse_args().clips])
    print("tempo:", for_tempo.reshape(3, -1).tolist(), "\nbars:", for_bars.tolist())


if __name__ == "__main__":
    main()
