"""Sums and maxima of a kernel over all pairs of points, in less than quadratic time."""
