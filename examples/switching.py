"""Find a target's manoeuvres. Particles carry the regime, and Kalman filters the motion."""

import numpy as np

import streamsmc as smc


@smc.conditionally_linear
class Target:
    noise: float = 1.0

    state_names = ("cruising", "manoeuvring")
    linear_names = ("position", "velocity")
    default_particles = 100

    def initial(self):
        return smc.Categorical((0.9, 0.1))

    def transition(self, u, step):
        return smc.Categorical((0.98, 0.02) if u == 0 else (0.1, 0.9))

    def linear_initial(self, u, step):
        return smc.Normal(0.0, 10.0), smc.Normal(0.0, 1.0)

    def linear_transition(self, u, x, step):
        position, velocity = x
        return position + velocity, smc.Normal(velocity, 0.02 if u == 0 else 1.0)

    def observation(self, u, x, step):
        return smc.Normal(x[0], self.noise)


states, readings = smc.simulate(Target(), 1000, seed=1)
found = smc.smooth(Target(), readings, seed=1).columns()

right = np.mean((found["manoeuvring"] > 0.5) == states[:, 1])
print(f"regime right at {right:.0%} of steps")
print(f"position error {np.std(found['position'] - states[:, 2]):.2f}, from noise of 1")
