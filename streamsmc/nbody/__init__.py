"""Sums and maxima of a kernel over all pairs of points, in less than quadratic time.

The marginal and two-filter smoothers need, for each of N particles (a target), a sum over the N
particles of the step before (the sources) of a weight times the transition density. The MAP
smoother needs the maximum instead. Where the density falls with distance, most of the N**2 pairs
can be bounded or approximated in groups (Klaas and others, 2006).

Start at `solve`, which picks the cheapest of three ways: `direct` visits every pair, `gauss` is the
fast Gauss transform, and `tree_sums` and `tree_maxima` are dual-tree recursions over the k-d trees
of `trees`. `kernels` lists the densities that they understand.
"""
