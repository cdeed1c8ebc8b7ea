import jax
import jax.numpy as jnp
import smcx
from jax_growth import STD, drift, log_likelihood
from job import JOB, report


@jax.jit
def estimate(seed, ys):
    clouds = smcx.bootstrap_filter(
        jax.random.key(seed),
        lambda key, count, t: STD * jax.random.normal(key, (count, 1)),
        lambda key, x, t: drift(x, t) + STD * jax.random.normal(key, (1,)),
        lambda y, x, t: log_likelihood(x, y),
        ys,
        JOB.particles,
        inputs=jnp.arange(len(ys), dtype=float),
    )
    return smcx.weighted_mean(clouds)


YS = jnp.array(JOB.ys)
report(lambda seed: estimate(seed, YS))
