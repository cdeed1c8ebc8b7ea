"""Speech and simulated noises to train on, at 16 kHz. No recorded noise is used."""

import numpy as np
from scipy import signal

RATE, LENGTH = 16_000, 62_000
TIMES = np.arange(LENGTH) / RATE


def log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def wander(rng, hertz):
    """A smooth random curve of about unit spread, which changes this many times a second."""
    knots = np.arange(0, TIMES[-1] + 2 / hertz, 1 / hertz)
    return np.interp(TIMES, knots, rng.normal(size=len(knots)))


def filtered(sound, order, hertz, kind):
    return signal.sosfilt(signal.butter(order, hertz, kind, fs=RATE, output="sos"), sound)


def unit(sound):
    return sound / (np.sqrt(np.mean(sound**2)) + 1e-12)


def reverberate(rng, sound, seconds, wet):
    tail = rng.normal(size=8000) * 1e-3 ** (TIMES[:8000] / seconds)
    tail *= wet / np.linalg.norm(tail)
    tail[0] = 1
    return signal.oaconvolve(sound, tail)[:LENGTH]


def talk(rng, speakers):
    """One speaker, at another pitch and pace, with pauses."""
    clips, parts = speakers[rng.integers(len(speakers))], []
    speed = round(20 * log_uniform(rng, 0.62, 1.15))
    while sum(map(len, parts)) * 20 < LENGTH * speed:
        clip = clips[rng.integers(len(clips))]
        skip = rng.integers(len(clip) // 2) if not parts and rng.random() < 0.3 else 0
        pause = np.zeros(int(rng.exponential(0.4) * RATE * (rng.random() < 0.5)))
        parts += [pause[: LENGTH // 2], unit(clip)[skip:] * log_uniform(rng, 0.7, 1.4)]
    return signal.resample_poly(np.concatenate(parts)[: 2 * LENGTH], 20, speed)[:LENGTH]


def hummed(rng):
    """A gliding tone and its harmonics, in syllables."""
    pitch = log_uniform(rng, 75, 400) * np.exp(rng.uniform(0.02, 0.3) * wander(rng, 4))
    phase = 2 * np.pi * pitch.cumsum() / RATE
    harmonics = sum(np.sin(k * phase) / k for k in range(1, rng.integers(2, 12)))
    return harmonics * wander(rng, rng.uniform(4, 8)).clip(0, 1)


def speech(rng, speakers):
    sound = unit(talk(rng, speakers) if rng.random() < 0.94 else hummed(rng))
    if rng.random() < 0.1:
        sound = sound.clip(-(limit := log_uniform(rng, 0.1, 3)), limit)
    if rng.random() < 0.35:
        sound = reverberate(rng, sound, rng.uniform(0.1, 0.5), log_uniform(rng, 0.1, 0.7))
    if rng.random() < 0.3:  # breath on the microphone
        sound = unit(sound) + unit(filtered(sound**3, 2, 25, "low")) * log_uniform(rng, 0.02, 0.12)
    return unit(sound)


def hiss(rng, speakers):
    """Its level swells, flutters or steps."""
    level = rng.uniform(0, 0.6) * wander(rng, log_uniform(rng, 0.3, 12))
    level += rng.normal(0, 1) * (rng.uniform(0, 8) < TIMES)
    return rng.normal(size=LENGTH) * np.exp(level)


def hum(rng, speakers):
    phase = 2 * np.pi * log_uniform(rng, 25, 600) * (1 + 0.002 * wander(rng, 2)).cumsum() / RATE
    orders = rng.integers(1, 13, rng.integers(1, 9))
    tones = sum(np.sin(k * phase) * rng.lognormal() / k for k in orders)
    return unit(tones) + rng.normal(0, log_uniform(rng, 0.03, 1), LENGTH)


def rumble(rng, speakers):
    sound = filtered(rng.normal(size=LENGTH), rng.integers(2, 7), log_uniform(rng, 15, 120), "low")
    return sound * np.exp(rng.uniform(0, 0.8) * wander(rng, log_uniform(rng, 0.5, 4)))


def babble(rng, speakers):
    voices = range(round(log_uniform(rng, 4, 12)))
    sound = sum(
        np.roll(unit(talk(rng, speakers)), rng.integers(LENGTH)) * rng.lognormal(0, 0.4)
        for _ in voices
    )
    sound = reverberate(rng, sound, rng.uniform(0.3, 1.2), log_uniform(rng, 0.7, 5))
    return unit(sound) + unit(filtered(sound, 2, log_uniform(rng, 300, 2000), "low")) * 2


def knocks(rng, speakers):
    """Keys, taps and crockery: bursts of noise or of ringing modes, which die away."""
    sound, ringing = np.zeros(LENGTH + 4000), rng.random() < 0.35
    decay = log_uniform(rng, 0.008, 0.08) if ringing else log_uniform(rng, 0.0007, 0.02)
    for start in rng.integers(LENGTH, size=round(log_uniform(rng, 3, 40))):
        modes = rng.uniform(800, 7500, (5, 1)) * 2 * np.pi * TIMES[:4000]
        burst = rng.lognormal(size=5) @ np.sin(modes) if ringing else rng.normal(size=4000)
        burst *= np.exp(-TIMES[:4000] / decay / rng.lognormal(0, 0.3)) * rng.lognormal(0, 0.5)
        sound[start : start + 4000] += burst
    low = log_uniform(rng, 80, 2500)
    sound = filtered(sound[:LENGTH], 2, [low, min(low * log_uniform(rng, 3, 30), 7900)], "band")
    return reverberate(rng, sound, rng.uniform(0.05, 0.5), rng.choice([0, 0.3, 1]))


def steady(rng, speakers):
    return rng.normal(size=LENGTH)


# Each kind's chance of being the main noise.
NOISES = {steady: 0.3, hiss: 0.15, babble: 0.23, knocks: 0.22, hum: 0.05, rumble: 0.05}
