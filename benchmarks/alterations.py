"""Altered copies of recordings, to show whether a score belongs to one collection's sound."""

import numpy as np
from scipy import signal


def faster(sound, rate, factor):
    """Played `factor` times as fast, and so as much higher."""
    return signal.resample_poly(sound, 100, round(100 * factor))


def stretched(sound, rate, factor):
    """`factor` times as fast at the same pitch, by overlapping pieces that match in waveform."""
    hop, reach = rate // 50, rate // 150
    window = signal.get_window("hann", 2 * hop)
    padded = np.pad(sound, (hop + reach, 6 * hop))
    out, start = np.zeros(int(len(sound) / factor) + 3 * hop), reach - hop
    for at in range(0, len(out) - 2 * hop, hop):
        earliest = round(at * factor)
        choices = padded[earliest : earliest + 2 * (hop + reach)]
        sequel = padded[start + hop : start + 3 * hop]
        start = earliest + np.correlate(choices, sequel).argmax()
        out[at : at + 2 * hop] += window * padded[start : start + 2 * hop]
    return out[hop : -2 * hop]


def small_speaker(sound, rate):
    return signal.sosfilt(signal.butter(3, [300, 3400], "band", fs=rate, output="sos"), sound)


def through_a_wall(sound, rate):
    return signal.sosfilt(signal.butter(2, 400, fs=rate, output="sos"), sound)


def in_a_hall(sound, rate):
    """A tail that falls by 60 dB in 1.2 s, with twice the energy of the direct sound."""
    times = np.arange(rate) / rate
    response = np.random.default_rng(0).normal(size=rate) * 1e-3 ** (times / 1.2) * (times > 0.01)
    response *= np.sqrt(2 / np.sum(response**2))
    response[0] = 1
    return signal.oaconvolve(sound, response)[: len(sound)]


def in_noise(sound, rate):
    """Noise 5 dB below the music, stronger at low frequencies."""
    noise = signal.lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=len(sound)))
    return sound + noise * sound.std() / noise.std() * 10 ** (-5 / 20)


# Each name's change of the sound, and the factor by which that speeds up its beats.
ALTERATIONS = {
    "15% slower": (lambda sound, rate: stretched(sound, rate, 0.85), 0.85),
    "15% faster": (lambda sound, rate: stretched(sound, rate, 1.15), 1.15),
    "3 semitones up": (lambda s, rate: stretched(faster(s, rate, 1.19), rate, 1 / 1.19), 1.0),
    "small speaker": (small_speaker, 1.0),
    "through a wall": (through_a_wall, 1.0),
    "in a hall": (in_a_hall, 1.0),
    "in noise": (in_noise, 1.0),
}
