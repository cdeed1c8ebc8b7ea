"""One chain of `particles`' PMMH on stochastic volatility. It runs in the peer's venv."""

import json
import sys
import time

import numpy as np
from job import JOB
from particles import distributions as laws
from particles import mcmc
from particles import state_space_models as models

prior = laws.StructDist(
    {"mu": laws.Normal(scale=2.0), "rho": laws.Beta(9.0, 1.0), "sigma": laws.Gamma(2.0, 2.0)}
)


def chain(iterations):
    """It is given a good start and a first proposal of the right size, which ours must find."""
    sampler = mcmc.PMMH(
        ssm_cls=models.StochVol,
        prior=prior,
        data=np.array(JOB.ys),
        Nx=JOB.particles,
        niter=iterations,
        theta0=np.array([tuple(JOB.start)], prior.dtype),
        rw_cov=np.diag(np.square(JOB.stds)),
    )
    sampler.run()
    return sampler.chain.theta.tolist()


np.random.seed(1)
chain(2)  # compiles
began = time.perf_counter()
points = chain(JOB.iterations)
json.dump([time.perf_counter() - began, [points]], sys.stdout)
