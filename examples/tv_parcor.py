"""The simulated fourth-order TV-PARCOR experiment of Doucet, Godsill and West (2000).

It counts how often the true coefficients lie in the 5-95% band, and draws one series.
"""

import matplotlib.pyplot as plt
import numpy as np

import streamsmc as smc

model = smc.models.TVAR(
    order=4,
    coefficient_std=1.0,
    drift=0.3,
    persistence=1.0,
    excitation=1.0,
    excitation_spread=0.5,
    excitation_drift=0.01,
    excitation_persistence=1.0,
    jump_rate=0.0,
    noise=0.1,
    every=1,
)
PARCOR = slice(1, 5)

inside = {"filter": [], "smoother": []}
for seed in range(10):
    states, ys = smc.simulate(model, 200, seed=seed)
    filtered = smc.Smoother(model, lag=0, particles=1000, seed=seed).extend(ys)
    smoothed = smc.smooth(model, ys, particles=1000, paths=10, seed=seed)
    for name, found in [("filter", filtered), ("smoother", smoothed)]:
        inside[name].append(((found.lower <= states) & (states <= found.upper))[:, PARCOR])
for name, hits in inside.items():
    print(f"{name}: the 90% band holds {np.mean(hits):.1%} of the true coefficients")

best = smc.smooth(model, ys, method="map", particles=1000, seed=0)
figure, axes = plt.subplot_mosaic(
    [[f"{column}{k}" for column in "fsm"] for k in range(1, 5)] + [["spectrum"] * 3],
    figsize=(12, 10),
    layout="constrained",
)
for k in range(1, 5):
    axes[f"f{k}"].fill_between(filtered.time, filtered.lower[:, k], filtered.upper[:, k], alpha=0.3)
    axes[f"f{k}"].plot(filtered.mean[:, k])
    axes[f"f{k}"].set_ylabel(smoothed.names[k])
    axes[f"s{k}"].plot(smoothed.paths[:, :, k], "C0", alpha=0.3, linewidth=0.7)
    axes[f"m{k}"].plot(best.mean[:, k])
    for column, title in zip("fsm", ["Filter", "Ten sampled paths", "MAP path"], strict=True):
        axes[f"{column}{k}"].plot(states[:, k], "black", linewidth=0.7)
        axes[f"{column}1"].set_title(f"{title}, and the truth in black")

frequencies = np.linspace(0, 0.5, 128)
decibels = 10 * np.log10(model.spectrum(smoothed, frequencies))
axes["spectrum"].pcolormesh(smoothed.time, frequencies, decibels.T, cmap="magma")
axes["spectrum"].set(title="Time-varying spectrum", xlabel="Step", ylabel="Cycles a step")
figure.savefig("tv_parcor.png")
