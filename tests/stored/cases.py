"""The streams that are stored, how each goes on, and how near to its pin it must stay.

The figures of a continuation are a dict of arrays. A pin holds the mean of each over many random
keys, and its standard deviation, which is the Monte Carlo error of one continuation.

A case may be added at any time, and is pinned at the next release. One with a pin never changes.
"""

from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial

import numpy as np

import streamsmc as smc
from streamsmc import models
from streamsmc.audio import Beats, BeatTracker, Denoiser, OnsetBeatTracker
from tests.engines.coupled.toys import Chase
from tests.engines.marginalized.switching import Switching
from tests.engines.neighbourhood.toys import Flowing
from tests.engines.variable_rate.toys import Ramps, Shifts
from tests.engines.vectorized.toys import Walk
from tests.stored.files import with_other_seed
from tests.toys import Swing, Weather

STEPS = np.arange(100)
NOISE = np.random.RandomState(0).normal(size=80_000)  # NumPy promises never to change this stream
WAVE = 2 + np.sin(STEPS / 3)
SWELL = 20 + 4 * np.sin(STEPS / 8) + 0.3 * NOISE[:100]
PAIRS = np.c_[2 * WAVE + NOISE[:100], WAVE - NOISE[100:200]]
ROAD = np.c_[12.0 * STEPS, 150 * np.sin(STEPS / 20)] + 3 * NOISE[:200].reshape(-1, 2)  # metres
DRIVE = (48, 11) + ROAD / (111_200, 74_400)


@dataclass
class Case:
    """`build` makes an estimator, `past` feeds it, and `future` returns the figures."""

    runs = 32  # continuations that a test averages; their mean has an error of 0.18 of one's

    def continuations(self, snapshot, count):
        """Each figure as an array [continuation, ...]. The first keeps the stored seed."""
        found = []
        for number in range(count):
            estimator = self.build()
            estimator.restore(with_other_seed(snapshot, number))
            found.append(self.future(estimator))
        return {name: [figures[name] for figures in found] for name in found[0]}


@dataclass
class Stream(Case):
    """A `Smoother` that is stored after `count` of the readings `ys`.

    The two readings after those are missing, so that the estimates rest on the stored state.
    `columns` marks a model whose method may be improved: only those components are pinned, and
    to the posterior's spread instead of the Monte Carlo error.
    """

    model: object
    options: dict = field(default_factory=dict)
    ys: np.ndarray = field(default_factory=WAVE.copy)
    count: int = 20
    columns: tuple = ()

    def build(self):
        return smc.Smoother(self.model, **{"lag": 3, "particles": 16, "seed": 1} | self.options)

    def past(self, smoother, blank=False):
        smoother.extend(self.ys[: self.count] * (np.nan if blank else 1))

    def future(self, smoother):
        ys = self.ys[self.count :][:10].astype(float)
        ys[:2] = np.nan
        figures = {"count": smoother.count, "stored log_likelihood": smoother.log_likelihood}
        pending = smoother.pending
        final = smc.Estimates.concatenate([smoother.extend(ys), smoother.flush()])
        for kind, found in {"pending": pending, "final": final}.items():
            figures |= {f"{kind} index": found.index, f"{kind} time": found.time}
            chosen = [found.names.index(name) for name in self.columns] or slice(None)
            for name in ("mean", "std", "lower", "upper"):
                if getattr(found, name) is not None:
                    figures[f"{kind} {name}"] = getattr(found, name)[:, chosen]
        if final.paths is not None:
            figures["final paths"] = final.paths.mean(axis=1)[:, chosen]
        if self.options.get("learn"):
            figures["parameters"] = np.log([smoother.model.drift, smoother.model.noise])
        return figures | ({} if self.columns else {"log_likelihood": smoother.log_likelihood})

    def allowance(self, name, mean, error):
        """How far the average of `runs` continuations may be from the pin's `mean[name]`."""
        kind, _, statistic = name.partition(" ")
        if name == "count" or statistic in ("index", "time", "log_likelihood"):
            return 1e-7 * np.abs(mean[name])
        spread = mean.get(f"{kind} std", 1.0)
        if self.columns:
            return error[name] + spread * {"mean": 1.5, "std": 1.5}.get(statistic, 3.0)
        # The second term is for outcomes too rare to have shown in the recorded error.
        return error[name] + (0.02 * spread if error[name].any() else 0) + 1e-5


@dataclass
class Speech(Case):
    """A gliding tone in noise, at 1 kHz. The denoiser's method may be improved."""

    noise_std: float | None = None
    channels: int = 1
    runs = 2

    def build(self):
        return Denoiser(1000, channels=self.channels, noise_std=self.noise_std, seed=1)

    def sound(self):
        t = np.arange(500) / 1000
        phase = 2 * np.pi * (150 * t + 3 * np.sin(4 * t))
        voice = 0.1 * sum(np.sin(k * phase) / k for k in (1, 2, 3)) * np.sin(12 * t - 3).clip(0)
        return np.c_[voice, -voice][:, : self.channels] + 0.02 * NOISE[:500, None]

    def past(self, denoiser, blank=False):
        denoiser.extend(self.sound()[:400] * (not blank))

    def future(self, denoiser):
        parts = denoiser.extend(self.sound()[400:]), denoiser.flush()
        return {"index": parts[0].index, "samples": np.concatenate([p.samples for p in parts])}

    def allowance(self, name, mean, error):
        return 0.04 if name == "samples" else 0  # twice the noise, and a third of the voice


@dataclass
class Rhythm(Case):
    """A beat each half second, stored after `seconds`. The tracker's method may be improved."""

    tracker: partial
    seconds: float
    runs = 1

    def build(self):
        return self.tracker(seed=1)

    def play(self, tracker, start, stop, loudness=1.0):
        if isinstance(tracker, OnsetBeatTracker):
            times = 1.7e9 + np.arange(start + 0.3, stop, 0.5)
            return tracker.extend(times, np.full(len(times), 80 * loudness))
        samples = np.arange(int(8000 * start), int(8000 * stop))
        since, hiss = (samples / 8000 - 0.3) % 0.5, NOISE[samples]
        thumps = np.exp(-since / 0.04) * (np.sin(2 * np.pi * 110 * since) + 0.4 * hiss)
        return tracker.extend(0.3 * loudness * thumps + 0.001 * hiss)

    def past(self, tracker, blank=False):
        self.play(tracker, 0, self.seconds, not blank)

    def future(self, tracker):
        """The beats near the snapshot; or, if that holds no sound, those after 6 s of it."""
        start = self.seconds or 6.0
        beats = Beats.concatenate([self.play(tracker, self.seconds, start + 3), tracker.flush()])
        origin = 1.7e9 * isinstance(tracker, OnsetBeatTracker)
        spans = {"confirmed": (start - 1.5, start + 2), "predicted": (start + 0.5, start + 2.5)}
        figures = {"tempo": beats.tempo[-1, 1]}
        for name, (first, last) in spans.items():
            times = getattr(beats, name) - origin
            figures[name] = times[(first < times) & (times < last)]
        return figures

    def allowance(self, name, mean, error):
        return 3.0 if name == "tempo" else 0.035  # half of the F-measure's usual 70 ms


def _swinging():
    """`PAIRS` up to the snapshot, and then readings that `Swing` could have made."""
    a, b, ys = 0.0, 0.0, PAIRS.copy()
    for t, (first, second, *errors) in enumerate(NOISE[:320].reshape(-1, 4), 20):
        a, b = (0.9 if t % 2 else -0.6) * a + 0.4 * b + np.sin(t) + first, 0.7 * b + second
        ys[t] = a + 0.8 * errors[0], a - b + 2 + 1.5 * errors[1]
    return ys


def _learner(method):
    options = {"lag": 0, "learn": method, "particles": 8, "interval": None}
    return Stream(models.Level(), options, 15 * NOISE[:100], 45)


_MORE = {"particles": 64}
_DEFAULT = {"particles": None}
_LEVEL = models.Level(drift=0.5, noise=0.4)
_FIX = ("latitude", "longitude")

CASES = {
    "backward": Stream(models.Growth(), {"paths": 2}),
    "auto-lag": Stream(models.Level(), {"lag": "auto", "max_lag": 12}),
    "duration": Stream(models.Level(), {"lag": timedelta(seconds=3), "max_lag": 5}),
    "map": Stream(models.Growth(), {"method": "map"}),
    "map-reverse": Stream(models.Growth(), {"method": "map-reverse"}),
    "genealogy": Stream(_LEVEL, _MORE | {"method": "genealogy", "block": 4}, SWELL, 22),
    "backward-exact": Stream(_LEVEL, _MORE | {"method": "backward-exact", "paths": 2}, SWELL),
    "rejection": Stream(_LEVEL, _MORE | {"method": "backward-rejection"}, SWELL),
    "marginal": Stream(Swing(), _MORE | {"method": "marginal"}, _swinging()),
    "two-filter": Stream(Swing(), _MORE | {"method": "two-filter"}, _swinging()),
    "guided": Stream(models.Level(df=4), _MORE | {"filter": "guided"}, SWELL),
    "auxiliary": Stream(models.Growth(), _MORE | {"filter": "auxiliary", "moves": 1}),
    "volatility": Stream(models.Volatility(), _MORE | {"lag": 0}, 3 * NOISE[:100]),
    "linear-default": Stream(models.Linear(), _DEFAULT | {"lag": 1}, SWELL),
    "chain-default": Stream(models.HiddenMarkov(), _MORE, WAVE - 1.5),
    "gaussian": Stream(models.Level(df=4), {"method": "gaussian", "paths": 2}, SWELL),
    "handover": Stream(models.Growth(), _MORE),
    "vectorized": Stream(Walk(q=5000), _MORE, 200 * WAVE + 1000),
    "kalman": Stream(models.Linear(), {"method": "exact"}),
    "kalman-paths": Stream(Swing(), {"method": "exact", "paths": 2}, PAIRS),
    "chain": Stream(models.HiddenMarkov(), {"method": "exact"}),
    # The regime holds over the missing readings, where the step of a switch would be a tie.
    "viterbi": Stream(Weather(), {"method": "map"}, np.rint(np.r_[WAVE[:20], WAVE[17:]] ** 2)),
    "switching": Stream(Switching(), _MORE | {"paths": 2}, PAIRS),
    "switching-genealogy": Stream(Switching(), _MORE | {"method": "genealogy"}, PAIRS),
    "manoeuvre": Stream(models.Manoeuvre(), _MORE, ROAD / 10, columns=("x", "y")),
    "multirate": Stream(smc.Multirate(models.Level(), 3), {"paths": 2}),
    "multirate-spline": Stream(smc.Multirate(_LEVEL, 4, "spline"), _MORE, SWELL, 22),
    "coupled": Stream(Chase(), _MORE | {"paths": 2}, 2 * WAVE, 22),
    "tvar": Stream(models.TVAR(order=2), {"paths": 2}, WAVE / 10),
    "tvar-map": Stream(models.TVAR(order=2), {"method": "map"}, WAVE / 10),
    "curve": Stream(models.Curve()),
    "shifts": Stream(Shifts(), {"lag": 2, "particles": 8}, count=4),
    "ramps": Stream(Ramps(), _MORE | {"moves": 3, "paths": 2}),
    "neighbours": Stream(Flowing(), _MORE | {"moves": 2}),
    "em": _learner("em"),
    "gradient": _learner("gradient"),
    "liu-west": _learner("liu-west"),
    "learning-lag": Stream(models.Level(), _MORE | {"learn": True}, SWELL, 60),
    "sensor": Stream(models.Sensor(), {"lag": 2}, np.sin(STEPS / 60), 60, ("level",)),
    "sensor-opening": Stream(models.Sensor(), _DEFAULT | {"lag": 10}, SWELL, 30, ("level",)),
    "sensor-paths": Stream(models.Sensor(), _DEFAULT | {"paths": 2}, SWELL, 80, ("level",)),
    "track": Stream(models.Track(), {}, np.c_[48 + WAVE / 1e4, 11 - WAVE / 1e4], 20, _FIX),
    "track-opening": Stream(models.Track(), _DEFAULT | {"lag": 10}, DRIVE, 30, _FIX),
    "track-settled": Stream(models.Track(), _DEFAULT, DRIVE, 80, _FIX),
    "denoiser": Speech(),
    "denoiser-given": Speech(noise_std=0.02),
    "beats": Rhythm(partial(BeatTracker, 8000, lag=0), seconds=0),
    "beats-playing": Rhythm(partial(BeatTracker, 8000), seconds=4),
    "beats-binary": Rhythm(partial(BeatTracker, 8000, model="binary"), seconds=0),
    "taps": Rhythm(partial(OnsetBeatTracker), seconds=3),
}
