"""Learning a model's parameters: from a whole series, or as a stream goes by.

Both ways rest on expectations under the smoothing distribution of consecutive pairs of states. EM
maximises the expected log density of states and readings, and gradient ascent follows its gradient,
which is that of the log-likelihood (Fisher's identity). `fitting` repeats either over a series.
`online` keeps the expectations as running sums, by the PaRIS smoother, or lets the particles carry
the parameters, as Liu and West do.

`iterated` fits a simulator, which has no density. `curvature` gives a fit's standard errors,
and `posteriors` draws the parameters by `metropolis`.
"""
