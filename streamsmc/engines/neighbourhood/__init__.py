"""Variable-rate models in which a reading depends on more knots than the two around it.

    y_t ~ g(y_t | the window of knots around t)

A knot is then drawn long before the readings say much of it, so resampling alone would leave few
values of it. Each particle therefore holds a chain of its latest knots, which `moves` keep diverse.
A step is smoothed by the latest cloud in which its knots are still diverse: a fixed-lag smoother.

`kernels` is the table that the filter of `smc` runs. The laws of gaps and values, and the way that
a model is written, are those of `variable_rate`.
"""
