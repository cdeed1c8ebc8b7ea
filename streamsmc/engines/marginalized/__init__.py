"""Rao-Blackwellised filters and smoothers, for `@smc.conditionally_linear` models.

Given a sampled state, the rest of the state is linear and Gaussian. So a particle is the sampled
state with a Kalman mean and covariance, and estimates are mixtures of Gaussians. The backward sweep
never samples the linear part: each trajectory carries what later readings say of it, in information
form (Lindsten and others, 2016). `kernels` is the table that the loops of `smc` run.
"""
