"""Models in plain Python, whose methods are called on all the particles at once.

The particle engine reaches a model's loops by address. Here those addresses are callbacks into
Python, so the filter, the backward sweep and learning run as they do for a compiled model.

`laws` draws from and evaluates what a method returns, `calls` calls the methods, and `callbacks`
puts them behind the loops' signature.
"""
