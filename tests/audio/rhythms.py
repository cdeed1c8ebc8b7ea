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


def assert_on_the_beat(found, beats, start, stop, tolerance=0.03):
    """One found for each true beat in this span, and no others."""
    beats = beats[(start < beats) & (beats < stop)]
    found = found[(beats[0] - 0.1 < found) & (found < beats[-1] + 0.1)]
    np.testing.assert_allclose(found, beats, atol=tolerance, rtol=0)
