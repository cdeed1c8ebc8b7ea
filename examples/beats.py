"""Follow the beat of a drum pattern as it arrives, a tenth of a second at a time."""

import numpy as np

from streamsmc.audio import BeatTracker

RATE = 16_000
seconds = np.arange(8 * RATE) / RATE
noise = np.random.default_rng(0).normal(size=len(seconds))
drums = noise * (0.3 * np.exp(-(seconds % 0.48) / 0.03) + 0.01)  # 125 beats a minute

tracker = BeatTracker(RATE, lag=1.0, seed=1)
for number, block in enumerate(np.split(drums, 80), 1):
    beats = tracker.extend(block)
    for time in beats.predicted:
        print(f"{number / 10:.1f} s: flash the light at {time:.2f} s")
_, tempo, confidence = beats.tempo[-1]
print(f"{tempo:.0f} beats a minute, with confidence {confidence:.2f}")
