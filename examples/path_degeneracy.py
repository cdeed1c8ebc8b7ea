"""The genealogy collapses to one path, while backward simulation stays diverse."""

import matplotlib.pyplot as plt
import numpy as np

import streamsmc as smc

model = smc.models.Growth()
states, readings = smc.simulate(model, 60, seed=3)

figure, axes = plt.subplots(2, sharex=True, sharey=True, figsize=(9, 6), layout="constrained")
for axis, method in zip(axes, ["genealogy", "backward"], strict=True):
    paths = smc.smooth(model, readings, method=method, particles=200, paths=50, seed=1).paths
    distinct = len(np.unique(paths[5]))
    print(f"{method}: 50 paths pass through {distinct} different states at step 5")
    axis.plot(paths[:, :, 0], color="tab:blue", alpha=0.15, linewidth=1)
    axis.plot(states, "k.", label="truth")
    axis.set(title=f"{method}: {distinct} different states at step 5", ylabel="state")
axes[0].legend()
axes[1].set_xlabel("step")
figure.savefig("path_degeneracy.png")
