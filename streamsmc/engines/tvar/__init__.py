"""Rao-Blackwellised filtering and smoothing of time-varying autoregressions.

The signal is an autoregression read in noise, whose coefficients and levels drift (after Doucet,
Godsill and West, 2000). Those parameters are interpolated between control points, one for each
segment of `every` samples. Given them the signal is linear and Gaussian, so a particle holds only
control points, with a Kalman mean and covariance of the last `order` samples. All of it is float32,
in units of the noise level, and sixteen particles are worked on at once.

`walk` is the law of the control points, `kalman` the algebra along one path of them, `forward` the
filter, and `backward` and `splicing` the smoother. A `Bank` runs those on many series, and `engine`
offers a bank of one to `Smoother`.
"""
