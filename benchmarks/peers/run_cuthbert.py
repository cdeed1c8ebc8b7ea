from functools import partial

import cuthbert
import jax
import jax.numpy as jnp
from cuthbert.smc import backward_sampler, particle_filter
from cuthbertlib.resampling import adaptive, systematic
from cuthbertlib.smc.smoothing import exact_sampling, mcmc
from jax.scipy.stats import norm
from jax_growth import STD, drift, log_likelihood
from job import JOB, report


# cuthbert's first state has no reading, so ours is its second, and does not depend on the first.
def centre(x, t):
    return jnp.where(t == 0, 0.0, drift(x, t))


def joint(before, x, step):
    return norm.logpdf(x, centre(before, step[0]), STD) + log_likelihood(x, step[1])


FILTER = particle_filter.build_filter(
    jax.random.normal,
    lambda key, x, step: centre(x, step[0]) + STD * jax.random.normal(key),
    lambda before, x, step: log_likelihood(x, step[1]),
    JOB.particles,
    adaptive.ess_decorator(systematic.resampling, 0.5),
)
SAMPLERS = {
    "backward": partial(mcmc.simulate, n_steps=1),
    "backward-exact": exact_sampling.simulate,
}


@jax.jit
def estimate(seed, steps):
    keys = jax.random.split(jax.random.key(seed), 3)
    clouds = cuthbert.filter(FILTER, steps, FILTER.init_prepare(key=keys[0]), key=keys[1])
    if JOB.method == "filter":
        return (jax.nn.softmax(clouds.log_weights) * clouds.particles).sum(axis=1)[1:]
    sampler = SAMPLERS[JOB.method]
    smoother = backward_sampler.build_smoother(joint, sampler, systematic.resampling, JOB.particles)
    return cuthbert.smoother(smoother, clouds, key=keys[2]).particles.mean(axis=1)[1:]


STEPS = jnp.arange(len(JOB.ys), dtype=float), jnp.array(JOB.ys)[:, 0]
report(lambda seed: estimate(seed, STEPS))
