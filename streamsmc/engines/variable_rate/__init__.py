"""Filtering and smoothing when the state changes at random times, called knots.

A particle is a chain of knots, each a time and a value, so particles differ in how many unknowns
they have (Godsill, Vermaak, Ng and Li, 2007). The filter extends each chain past the latest reading
and weighs it. After resampling, reversible-jump moves add, remove and shift recent knots. The
smoother rebuilds chains from their ends, splicing in the pasts of other particles.

`segments` scores two neighbouring knots, and `tree` stores the chains with their shared pasts.
`forward` has the filter's kernels and `filter` drives them. `moves`, `proposals` and `rejuvenation`
are the reversible-jump sampler, `backward` and `stitching` the smoother, and `engine` joins them.
"""
