"""Follow the 40 chaotic variables of Lorenz's (1996) model, from noisy readings of half of them."""

import numpy as np

import streamsmc as smc


@smc.model
class Lorenz96:
    size: int = 40
    forcing: float = 8.0
    drift: float = 0.1
    noise: float = 1.0

    def rate(self, x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + self.forcing

    def initial(self):
        return smc.Normal(np.full(self.size, 2.0), 2.0)

    def transition(self, x, step):
        a = self.rate(x)  # one step of the Runge-Kutta method
        b = self.rate(x + step.dt / 2 * a)
        c = self.rate(x + step.dt / 2 * b)
        d = self.rate(x + step.dt * c)
        return smc.Normal(x + step.dt / 6 * (a + 2 * b + 2 * c + d), self.drift)

    def observation(self, x, step):
        return smc.Normal(x[::2], self.noise)


times = 0.05 * np.arange(300)
states, readings = smc.simulate(Lorenz96(), times, seed=1)
smoother = smc.Smoother(Lorenz96(), lag=10)
found = smc.Estimates.concatenate([smoother.extend(readings, times), smoother.flush()])

print(f"method {smoother.method}, error {np.sqrt(np.mean((found.mean - states) ** 2)):.2f}")
print(f"the 90% band covers {np.mean((found.lower < states) & (states < found.upper)):.0%}")
