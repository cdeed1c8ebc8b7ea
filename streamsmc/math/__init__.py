"""Functions for use in models. They vectorise when compiled, and act as NumPy's elsewhere.

The library is fast because LLVM turns each loop over particles into vector instructions, which it
does only if the loop's body has no calls, branches or loops of its own. This package supplies
bodies of that kind: `elementary` and `special` functions as polynomials, `random` numbers as hashes
of a counter, and matrix algebra `unrolled` into straight-line code. `lanes` writes the vectors by
hand where LLVM will not. `compiling` has the decorators for all compiled code, `cache` keeps it on
disk, and `partials` passes one kernel to another.

Only the names in `__all__` are public.
"""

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
