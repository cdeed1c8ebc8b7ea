"""Models, distributions, and their compilation into array kernels.

A model describes one particle in plain Python, and each of its methods returns a distribution.
`outline` runs those once, uncompiled, to learn their shapes and to explain mistakes. `kernels` then
wraps each method in a loop over particles that draws from its distribution or scores a value.
Engines call those loops by address, so a new model compiles only its own few loops.
"""
