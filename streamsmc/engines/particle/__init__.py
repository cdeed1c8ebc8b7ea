"""The particle filter and smoothers for any `@smc.model`.

A particle is a value of the state. The filter is the bootstrap, guided or auxiliary one, as the
model allows. Smoothing draws trajectories backwards through the stored clouds, or reweighs them by
sums over all pairs of particles (`marginal`, `two_filter`), or finds the best path (`viterbi`).
"""
