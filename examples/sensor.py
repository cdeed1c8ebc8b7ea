"""Clean a dirty sensor as its readings arrive, with nothing to set."""

import numpy as np

import streamsmc as smc

rng = np.random.default_rng(0)
times = np.cumsum(rng.uniform(30, 90, 500))
truth = 21 + np.sin(times / 5000) + 3 * (np.arange(500) >= 300)
readings = np.round(truth + rng.normal(0, 0.2, 500), 1)
readings[[0, 120, 410]] = 85.0

smoother = smc.Smoother(smc.models.Sensor(), lag=10, seed=1)
parts = [smoother.push(reading, time) for reading, time in zip(readings, times, strict=True)]
found = smc.Estimates.concatenate([*parts, smoother.flush()]).columns()

print("outliers at", np.flatnonzero(found["outlier"] > 0.5))
print("jumps at", np.flatnonzero(found["jump"] > 0.5))
print(f"error {np.std(found['level'] - truth):.3f}, from noise of 0.2")
