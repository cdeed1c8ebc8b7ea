"""Rao-Blackwellised filtering and smoothing of time-varying autoregressions.

Given its parameters the signal is linear and Gaussian, so a particle holds only knots of the
parameters, with a Kalman mean and covariance of the last `order` samples. All of it is float32,
in units of the noise level. `walk` is the law of the knots, `kalman` the algebra along one path
of them, `forward` the filter and `backward` the smoother. A `Bank` runs them on many series.
"""
