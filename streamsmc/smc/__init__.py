"""Sequential Monte Carlo, written once for every particle engine.

The `forward` loop selects parents, moves them and weighs them by the reading, and keeps each cloud
in a ring. The `backward` sweep draws trajectories through those clouds (Godsill, Doucet and West,
2004). An engine says what a particle is by handing these loops a table of kernels.
"""
