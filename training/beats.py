"""Fit the weights of the bars and of the tempo's confidence: `python -m training.beats FOLDER`.

FOLDER has FLAC clips, each beside a `.beats` file with a line for each beat: its time and its
position in the bar, or 0. The shipped weights are those of `benchmarks.corpus`'s `tuning` folder.
Paste what is printed into `audio/bars.py` and `tempo.py`.
"""

import argparse
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import optimize, special, stats

from benchmarks.beats import Clip, altered, load, true_period
from streamsmc.audio import BeatTracker, bars, tempo
from streamsmc.models.beat import LONGEST, SHORTEST

PATTERNS = 60  # of the drum machine, which are added to the clips
DISSENT = (
    0.05  # the share of listeners taken to tap twice as fast as a score says, and half as fast
)


def observe(clip):
    """Track a clip. Returns rows (cues..., true period, ours), and rows for the bars."""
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
        found = BeatTracker(clip.rate, lag=0, seed=0).extend(clip.heard).tempo
    periods = [(true_period(clip, time), 60 / bpm) for time, bpm, _ in found[found[:, 2] > 0]]
    return np.column_stack([tempos, periods]), label_bars(np.array(beats), clip.truth)


def label_tempos(true_periods, periods):
    """[row, outcome]: the share of listeners for each of the rivals, and then for our tempo."""
    shares = np.zeros((len(periods), 4))
    for factor, share in ((1, 1 - 2 * DISSENT), (0.5, DISSENT), (2, DISSENT)):
        tapped = factor * true_periods
        tapped = np.where((tapped > SHORTEST) & (tapped < LONGEST), tapped, true_periods)
        matches = np.abs((tapped / periods)[:, None] / tempo.RIVALS - 1) < 0.05
        outcomes = np.select(matches.T, [0, 1, 3], 2)
        shares[np.arange(len(periods)), outcomes] += share
    return shares


def label_bars(beats, truth):
    """The true state, or -1, for the longest run of beats that were tracked one after another."""
    if not truth[:, 1].any() or not len(beats):
        return np.empty((0, 7))
    nearest = np.abs(beats[:, -2, None] - truth[:, 0]).argmin(axis=1)
    right = np.abs(truth[nearest, 0] - beats[:, -2]) < 0.07
    joined = (np.diff(nearest) == 1) & (np.diff(beats[:, -1]) == 1) & right[1:] & right[:-1]
    run = max(np.split(np.arange(len(beats)), np.flatnonzero(~joined) + 1), key=len)
    states = truth[nearest[run], 1] - 1 + 3 * (truth[:, 1].max() == 4)
    return np.column_stack([beats[run, :-2], states])


def tempo_chances(cues, periods, weights):
    """[row, outcome]: each of the rivals, and then that the tempo is right."""
    rivals = periods[:, None] * tempo.RIVALS
    odds = cues @ weights.reshape(3, -1).T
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


def fit(log_likelihood, size, penalty):
    def loss(weights):
        return penalty * weights @ weights - log_likelihood(weights)

    return optimize.minimize(loss, np.zeros(size), method="L-BFGS-B").x.round(2)


def fit_tempo(rows):
    cues, (true_periods, periods) = rows[:, :-2], rows[:, -2:].T
    logs, shares = np.log(true_periods), label_tempos(true_periods, periods)
    importance = 1 / stats.gaussian_kde(logs, 0.4)(logs)  # so that the corpus favours no tempo
    shares *= importance[:, None] / importance.sum()
    size = len(tempo.RIVALS) * cues.shape[1]
    return fit(lambda w: np.sum(shares * np.log(tempo_chances(cues, periods, w))), size, 0.0005)


def fit_bars(runs):
    def log_likelihood(weights):
        chances, states = bar_chances(runs, weights)
        return np.log(chances[np.arange(len(states)), states.astype(int)]).mean()

    return fit(log_likelihood, bars.WEIGHTS.size, 0.1)


def drum_machine(rng, rate=16_000, seconds=14):
    """A bare pattern, as in an introduction. Half have all their beats alike."""
    period, meter, alike = 60 / rng.uniform(80, 200), rng.choice([3, 4, 4]), rng.random() < 0.5
    times, hiss = np.arange(seconds * rate) / rate, rng.normal(size=seconds * rate)
    number, since = np.divmod(times - 0.2, period)
    kick = np.sin(2 * np.pi * rng.uniform(50, 150) * since) + rng.uniform(0, 0.5) * hiss
    kicked = alike | (number % (2 if meter == 4 else 3) == 0)
    sound = np.exp(-since / rng.uniform(0.02, 0.08)) * np.where(kicked, kick, 0.6 * hiss)
    hat = 10 ** rng.uniform(-2.5, -0.7) * np.exp(-((since + period / 2) % period) / 0.015)
    beats = np.arange(0.2, seconds, period)
    positions = (np.arange(len(beats)) % meter + 1) * (not alike and meter == 3)
    return Clip(0.3 * (sound + (hat + 0.003) * hiss), rate, np.column_stack([beats, positions]))


def observe_all(paths):
    """Every second clip is heard altered, since clean renditions are easier than recordings."""
    clips, rng = list(map(load, paths)), np.random.default_rng(0)
    patterns = [drum_machine(rng) for _ in range(PATTERNS)]
    return list(map(observe, [*clips[::2], *altered(clips[1::2]), *patterns]))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    if not (paths := sorted((folder := parser.parse_args().folder).glob("*.flac"))):
        parser.error(f"there is no *.flac in {folder}")
    tempos, runs = zip(*observe_all(paths), strict=True)
    print("tempo:", fit_tempo(np.vstack([t for t in tempos if len(t)])).reshape(3, -1).tolist())
    print("bars:", fit_bars([run for run in runs if len(run) > 8]).tolist())


if __name__ == "__main__":
    main()
