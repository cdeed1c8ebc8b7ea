"""Sounds whose beats are known."""

import numpy as np

RATE = 16_000


def drums(period, seconds, rate=RATE, first=0.3, seed=0):
    """A thump on each beat and a tick half way to the next, over faint hiss. Returns both."""
    times = np.arange(round(seconds * rate)) / rate
    hiss = np.random.default_rng(seed).normal(size=len(times))
    thump, tick = (times - first) % period, (times - first - period / 2) % period
    sound = np.exp(-thump / 0.04) * (np.sin(2 * np.pi * 110 * thump) + 0.4 * hiss)
    sound += hiss * (0.06 * np.exp(-tick / 0.01) + 0.003)
    return 0.3 * sound, np.arange(first, seconds, period)


def band(period, seconds, meter=4, first=0.3):
    """A chord for each bar, a kick on its first beat, snares after it, and ticks between beats.

    Returns the sound, the beats and their positions.
    """
    times = np.arange(round(seconds * RATE)) / RATE
    number, since = np.divmod(times - first, period)
    bar, position = np.divmod(number + 1, meter)
    hiss = np.random.default_rng(0).normal(size=len(times))
    kick = (position == 0) | ((position == 2) & (meter == 4))
    sound = np.exp(-since / 0.05) * np.where(kick, np.sin(2 * np.pi * 70 * since), 0.3 * hiss)
    sound += 0.05 * hiss * np.exp(-(since % (period / 2)) / 0.01)
    root = 220 * 2 ** (np.array([0, 5, 2, 7, 3])[bar.astype(int) % 5] / 12)
    sound += sum(0.08 * np.sin(2 * np.pi * root * ratio * times) for ratio in (0.5, 1, 1.26, 1.5))
    beats = np.arange(first, seconds, period)
    return 0.3 * sound, beats, (np.arange(len(beats)) + 1) % meter + 1


def assert_on_the_beat(found, beats, start, stop, tolerance=0.03):
    """One found for each true beat in this span, and no others."""
    beats = beats[(start < beats) & (beats < stop)]
    found = found[(beats[0] - 0.1 < found) & (found < beats[-1] + 0.1)]
    np.testing.assert_allclose(found, beats, atol=tolerance, rtol=0)
