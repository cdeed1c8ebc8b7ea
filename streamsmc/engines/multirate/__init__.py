"""Any model, with its state moved on a grid that is coarser than the readings.

The state is drawn only at control points, one for each segment of `every` readings, and is
interpolated between them (after Fong and Godsill). A particle is the few control points that its
segment depends on, so the filter draws and resamples once a segment. `grid` interpolates, and
`kernels` is the table that the loops of `smc` run.
"""
