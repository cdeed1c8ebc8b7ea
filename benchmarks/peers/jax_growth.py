"""The growth model for the JAX peers, in float64 as ours is."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

jax.config.update("jax_enable_x64", True)
STD = 10**0.5


def drift(x, t):
    return x / 2 + 25 * x / (1 + x * x) + 8 * jnp.cos(1.2 * t)


def log_likelihood(x, y):
    return norm.logpdf(y, x * x / 20, 1.0).sum()
