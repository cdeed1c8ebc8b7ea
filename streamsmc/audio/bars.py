"""The position in the bar: a hidden Markov chain that takes one step for each beat.

Its states are the places in a bar of three and in one of four. A downbeat tends to bring a new
chord and a bass note, and the second and fourth beats a snare. The number of beats shows in
whether a beat sounds more like the one three before it, or the one four before.
"""

import numpy as np

from streamsmc.audio.onsets import CHROMA, PUNCH, REGISTERS
from streamsmc.models.beat import SHORTEST

HEARD_AFTER = SHORTEST  # seconds of what follows a beat, by which it is judged
METERS = np.array([3, 3, 3, 4, 4, 4, 4])
POSITIONS = np.array([1, 2, 3, 1, 2, 3, 4])
_FIRSTS = np.arange(len(METERS)) - POSITIONS + 1
_PRIOR = np.where(METERS == 3, 0.15, 0.85) / METERS
_SLIP = 0.02  # the chance, at each beat, that the count starts anew
_MEMORY, _KEPT = 24, 256  # beats: of the accents' mean and spread; and whose numbers are kept
_ACCENTS, _TRAITS = 5, 20

# Fitted by `training/beats.py`. Rows: a downbeat, a backbeat. Columns: the accent in the bass, the
# middle and the treble, the punch, and the change of harmony. Last, the weight of likeness.
WEIGHTS = np.array([0.25, -0.01, -0.03, 0.08, 0.35, -0.13, -0.11, 0.17, 0.11, -0.05, 0.24])


def evidence(cues: np.ndarray, weights: np.ndarray = WEIGHTS) -> np.ndarray:
    """The log-likelihood of each state, up to a constant, from cues [..., accents and likeness]."""
    down, back = np.moveaxis(cues[..., :-1] @ weights[:-1].reshape(2, -1).T, -1, 0)[..., None]
    backbeats = np.array([0, 0, 0, -1, 1, -1, 1]) + (METERS == 3) * (1 / 3 - (POSITIONS == 1))
    downbeats = (POSITIONS == 1) - 1 / METERS
    return down * downbeats + back * backbeats + weights[-1] * cues[..., -1:] * (METERS == 4)


def advance(belief: np.ndarray, beats: int) -> np.ndarray:
    """The chances [..., state] this many beats later, or earlier if it is negative."""
    kept = (1 - _SLIP) ** abs(beats)
    return kept * belief[..., _FIRSTS + (POSITIONS - 1 - beats) % METERS] + (1 - kept) * _PRIOR


class Bars:
    """All of its state is zero at the start."""

    def __init__(self) -> None:
        self.state = {
            "belief": np.zeros(len(METERS)),
            "beats": np.zeros((_KEPT, 2)),  # the time and number of each that was heard
            "traits": np.zeros((4, _TRAITS)),  # of the last four beats, standardised
            "moments": np.zeros((2, _TRAITS)),
            "latest": np.zeros(2),  # how many were heard, and the last one's period
        }

    def hear(self, time: float, period: float, frames: np.ndarray, middle: int) -> None:
        """Take a beat in `frames[middle]`, with the frames of a period before and a while after."""
        belief, beats, latest = (self.state[name] for name in ("belief", "beats", "latest"))
        gap = (time - beats[-1, 0]) / period
        steps = max(round(gap), 1)
        if abs(gap - steps) > 0.3 or abs(latest[1] / period - 1) > 0.2:  # the count is lost
            belief[:], self.state["traits"][:] = _PRIOR, 0
        beats[:] = np.vstack([beats[1:], (time, beats[-1, 1] + steps)])
        latest[:] = latest[0] + 1, period
        belief[:] = advance(belief, steps) * np.exp(evidence(self.cues(frames, middle, steps)))
        belief /= belief.sum()

    def cues(self, frames: np.ndarray, middle: int, steps: int) -> np.ndarray:
        """The beat's accents, and how much more it is like the fourth before than the third."""
        onset, between = (
            frames[at - 5 : at + 6, PUNCH:CHROMA].max(axis=0) for at in (middle, middle // 2)
        )
        chords = [_direction(part.sum(axis=0)) for part in np.split(frames[:, CHROMA:], [middle])]
        punch, change = np.log(onset[0] + 1e-12), 1 - chords[0] @ chords[1]
        registers = slice(REGISTERS - PUNCH, None)
        traits = np.r_[onset[registers], punch, change, between[registers], chords[1]]

        (mean, variance), heard = self.state["moments"], min(self.state["latest"][0], _MEMORY)
        mean += (traits - mean) / heard
        variance += ((traits - mean) ** 2 - variance) / heard
        traits = ((traits - mean) / np.sqrt(variance + 1e-3)).clip(-2.5, 2.5)
        traits[-12:] /= 2  # the twelve pitch classes are to weigh as three traits
        earlier = np.vstack([self.state["traits"], np.zeros((min(steps - 1, 4), _TRAITS))])[-4:]
        self.state["traits"][:] = np.vstack([earlier[1:], traits])
        likeness = (earlier[0] - earlier[1]) @ traits / 10 * earlier[:2].any(axis=1).all()
        return np.append(traits[:_ACCENTS], likeness)

    def place(self, time: float, period: float) -> tuple[int, int, float]:
        """The likeliest position and meter of a beat at this time, and its chance."""
        heard, belief = min(int(self.state["latest"][0]), _KEPT), _PRIOR
        if heard:
            times, numbers = self.state["beats"][-heard:].T
            nearest = np.abs(times - time).argmin()
            steps = numbers[nearest] - numbers[-1] + round((time - times[nearest]) / period)
            belief = advance(self.state["belief"], int(steps))
        best = belief.argmax()
        return int(POSITIONS[best]), int(METERS[best]), float(belief[best])


def _direction(chroma: np.ndarray) -> np.ndarray:
    centred = chroma - chroma.mean()
    return centred / (np.linalg.norm(centred) + 1e-12)
