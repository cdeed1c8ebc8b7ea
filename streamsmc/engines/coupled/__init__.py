"""A fast state that is driven by a slow one: the multirate model of Fong and Godsill (2002).

    u_k ~ f(u_k | u_{k-1})      at control points, `every` readings apart
    u(t) = the interpolation of the control points around step t
    x_t ~ f(x_t | x_{t-1}, u(t))
    y_t ~ g(y_t | x_t, u(t))

The grid is that of `multirate`, where there is no x. Here x moves at every step, so the filter may
resample at every step too. `kernels` is the table that the loops of `smc` run.
"""
