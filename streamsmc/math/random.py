"""Counter-based random numbers.

Draw j of particle i is a hash of (key, i, j), and a key is a hash of (seed, step, purpose). So
there is no state to save, no draw depends on how a stream was cut into calls, and a loop over
particles vectorises. The hash is the finaliser of SplitMix64 (Steele, Lea and Flood, 2014).
"""

import math
import numbers
import secrets
from functools import wraps
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload_method, register_model

from streamsmc.math.bits import from_bits, polynomial, to_bits
from streamsmc.math.compiling import INLINE_OPTIONS, brief_kernel, inline, kernel
from streamsmc.math.elementary import sqrt, unchecked_log

_NEXT_PARTICLE = np.uint64(0x9E3779B97F4A7C15)
_NEXT_DRAW = np.uint64(0xD1B54A32D192ED03)
_SINE = tuple((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(6))
_COSINE = tuple((-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k) for k in range(7))


@inline
def _mix(bits: Any) -> Any:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@brief_kernel
def derive(key: int, step: int, purpose: int) -> int:
    """An unrelated key for each step and purpose. Keys and seeds are int64."""
    bits = _mix(_mix(np.uint64(key) + _NEXT_DRAW) + np.uint64(step) * _NEXT_PARTICLE)
    return np.int64(_mix(bits + np.uint64(purpose) * _NEXT_DRAW))  # type: ignore[return-value]


def resolve_seed(seed: int | None) -> int:
    """The seed as an int64."""
    if seed is None:
        return secrets.randbits(63)
    if not isinstance(seed, numbers.Integral):
        raise ValueError(f"seed is {seed!r}; it must be a whole number or None")
    return (int(seed) + 2**63) % 2**64 - 2**63


class _GeneratorType(types.Type):
    """Points to a counter and a spare normal on the stack; once inlined, both are registers."""


_GENERATOR = _GeneratorType("streamsmc.Generator")
_STATE = ir.LiteralStructType([ir.IntType(64), ir.FloatType(), ir.IntType(1)])
_STATE_TYPE = types.Tuple([types.uint64, types.float32, types.boolean])


@register_model(_GeneratorType)
class _GeneratorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _STATE.as_pointer())


@intrinsic
def generator(typing: Any, key: Any, particle: Any) -> Any:
    """One particle's source of `uniform()`, `normal()` and `below(n)`.

    Compiled code only. It may be passed to other functions, but not returned.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = builder.add(args[0], builder.mul(args[1], args[1].type(int(_NEXT_PARTICLE))))
        return cgutils.alloca_once_value(builder, builder.insert_value(_STATE(None), start, 0))

    return _GENERATOR(types.int64, types.int64), emit


@intrinsic
def _read(typing: Any, rng: Any) -> Any:
    return _STATE_TYPE(rng), lambda context, builder, signature, args: builder.load(args[0])


@intrinsic
def _write(typing: Any, rng: Any, state: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[1], args[0])

    return types.none(rng, _STATE_TYPE), emit


@inline
def _bits(rng: Any) -> Any:
    counter, spare, has_spare = _read(rng)
    _write(rng, (counter + _NEXT_DRAW, spare, has_spare))
    return _mix(counter)


def _method(function: Any) -> None:
    register = overload_method(
        _GeneratorType, function.__name__, jit_options=INLINE_OPTIONS, strict=False
    )
    register(wraps(function)(lambda *_: function))


@_method
def uniform(rng: Any) -> float:
    """Uniform on (0, 1), never at either end."""
    return from_bits(np.int64(_bits(rng) >> np.uint64(12)) | to_bits(1.0), 1.0) - (1 - 2.0**-53)


@_method
def below(rng: Any, count: int) -> Any:
    """A whole number from 0 to count - 1, unsigned so that it indexes without a check."""
    return ((_bits(rng) >> np.uint64(32)) * np.uint64(np.uint32(count))) >> np.uint64(32)


@_method
def normal(rng: Any) -> Any:
    """Standard normal, by Box and Muller's transform in float32, which reaches 6.6 sigma."""
    counter, spare, has_spare = _read(rng)
    if has_spare:
        _write(rng, (counter, spare, False))
        return np.float64(spare)
    bits = _mix(counter)
    height = (np.float32(np.int32(bits >> np.uint64(33))) + np.float32(0.5)) * np.float32(2.0**-31)
    radius = sqrt(np.float32(-2) * unchecked_log(height))
    radius = -radius if bits & np.uint64(1 << 32) else radius
    turn = np.float32(np.int32(bits)) * np.float32(2.0**-32)  # half a circle; the sign is the rest
    _write(rng, (counter + _NEXT_DRAW, radius * turn * polynomial(turn * turn, _SINE), True))
    return np.float64(radius * polynomial(turn * turn, _COSINE))


@kernel
def fill_uniform(key: int, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = generator(key, i).uniform()


@kernel
def fill_normal(key: int, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = generator(key, i).normal()
