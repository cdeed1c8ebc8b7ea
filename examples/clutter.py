"""Track a target that a radar sees four times in five, among ten false detections a scan."""

import numpy as np

import streamsmc as smc


@smc.model
class Target:
    noise: float = 2.0
    false_per_scan: float = 10.0

    state_names = ("x", "y", "vx", "vy")
    default_particles = 5000

    def initial(self):
        return (
            smc.Normal(0.0, 5.0),
            smc.Normal(0.0, 5.0),
            smc.Normal(0.0, 1.0),
            smc.Normal(0.0, 1.0),
        )

    def transition(self, state, step):
        x, y, vx, vy = state
        place = smc.Normal(x + vx, 0.5), smc.Normal(y + vy, 0.5)
        return (*place, smc.Normal(0.9 * vx, 0.4), smc.Normal(0.9 * vy, 0.4))

    def observation(self, state, step):
        echo = smc.Normal(state[0], self.noise), smc.Normal(state[1], self.noise)
        anywhere = smc.Uniform(-150.0, 150.0), smc.Uniform(-150.0, 150.0)
        return smc.Detections(echo, 0.8, anywhere, self.false_per_scan)


states, rows = smc.simulate(Target(), 100, seed=1)
scans = [row[1:].reshape(-1, 2)[: int(row[0])] for row in rows]  # each a list of (x, y)
found = smc.smooth(Target(), scans, seed=1)

print(f"{min(map(len, scans))} to {max(map(len, scans))} detections a scan")
print(f"position error {np.sqrt(np.mean((found.mean - states)[:, :2] ** 2)):.2f}, from noise of 2")
