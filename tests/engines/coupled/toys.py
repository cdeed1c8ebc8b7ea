import numpy as np
from scipy import stats

import streamsmc as smc
from streamsmc.engines.multirate.grid import control_weights, interpolate
from streamsmc.math import cos, sqrt


@smc.multirate_model
class Chase:
    """x is drawn towards u, by a share that changes from step to step. A reading sees both."""

    interpolation: str = "linear"
    jitter: float = 0.6
    every: int = 4

    def initial(self):
        return smc.Normal(0.0, 1.5)

    def transition(self, u, step):
        return smc.Normal(0.8 * u, 0.4 * sqrt(step.dt))

    def fast_initial(self, u, step):
        return smc.Normal(u, 1.0)

    def fast_transition(self, u, x, step):
        return smc.Normal(u + 0.9 * cos(step.index) * (x - u), self.jitter)

    def observation(self, u, x, step):
        return smc.Normal(x - 0.3 * u, 0.9)

    def exact(self, ys):
        """The mean [step, component], the covariance of it when flat, and the log-likelihood."""
        count, points, seen = len(ys), len(ys) // self.every + 5, np.isfinite(ys)
        noises = np.eye(points + count)
        controls = [1.5 * noises[0]]
        for k in range(1, points):
            controls.append(0.8 * controls[-1] + 0.4 * np.sqrt(self.every) * noises[k])
        u = interpolate(
            np.array(controls), control_weights(self.every, self.interpolation), 0, count
        )
        x = u + noises[points:] * np.append(1.0, [self.jitter] * (count - 1))[:, None]
        for t in range(1, count):
            x[t] += 0.9 * np.cos(t) * (x[t - 1] - u[t])
        states, looks = np.stack([u, x], axis=1).reshape(2 * count, -1), (x - 0.3 * u)[seen]
        total, cross = looks @ looks.T + 0.81 * np.eye(seen.sum()), states @ looks.T
        gain = cross @ np.linalg.inv(total)
        fit = stats.multivariate_normal(cov=total).logpdf(ys[seen])
        return (gain @ ys[seen]).reshape(-1, 2), states @ states.T - gain @ cross.T, fit
