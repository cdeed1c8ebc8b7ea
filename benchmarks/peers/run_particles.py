import numpy as np
import particles
from job import JOB, report
from particles import collectors, kalman
from particles import distributions as laws
from particles import state_space_models as models


class Growth(models.StateSpaceModel):
    def PX0(self):
        return laws.Normal(scale=10**0.5)

    def PX(self, t, xp):
        return laws.Normal(xp / 2 + 25 * xp / (1 + xp * xp) + 8 * np.cos(1.2 * t), 10**0.5)

    def PY(self, t, xp, x):
        return laws.Normal(x * x / 20, 1.0)


class Volatility(models.StateSpaceModel):
    def PX0(self):
        return laws.Normal(scale=1.0)

    def PX(self, t, xp):
        return laws.Normal(0.95 * xp, 0.3)

    def PY(self, t, xp, x):
        return laws.Normal(scale=np.exp(x / 2))


def tracking():
    noise = np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
    return kalman.MVLinearGauss(
        F=np.eye(4) + np.eye(4, k=2), G=np.eye(2, 4), covX=noise, covY=4 * np.eye(2), cov0=np.eye(4)
    )


def estimate(seed):
    np.random.seed(seed)
    model = {"growth": Growth, "volatility": Volatility, "tracking": tracking}[JOB.model]()
    problem = models.Bootstrap(ssm=model, data=np.squeeze(JOB.ys))
    if JOB.method == "filter":
        run = particles.SMC(fk=problem, N=JOB.particles, collect=[collectors.Moments()])
        run.run()
        return [moments["mean"] for moments in run.summaries.moments]
    run = particles.SMC(fk=problem, N=JOB.particles, store_history=True, collect="off")
    run.run()
    return np.mean(run.hist.backward_sampling_mcmc(JOB.particles), axis=1)


report(estimate)
