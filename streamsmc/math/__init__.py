"""Functions for use in models. They vectorise when compiled, and act as NumPy's elsewhere."""

from math import pi

from streamsmc.math.elementary import atan2, cos, exp, expm1, log, log1p, sin, sqrt, tanh
from streamsmc.math.linalg import dot
from streamsmc.math.special import lgamma

__all__ = [
    "atan2",
    "cos",
    "dot",
    "exp",
    "expm1",
    "lgamma",
    "log",
    "log1p",
    "pi",
    "sin",
    "sqrt",
    "tanh",
]
