"""Elementary functions on vectors, in float32. The coefficients are minimax fits."""

import math

from .jit import inline
from .simd import (
    Vector,
    absolute,
    bits_to_exponent,
    exponent,
    larger,
    smaller,
    where,
)

LOG2_E = 1 / math.log(2)
LN_2 = math.log(2)

# Adding this rounds a float32 to an integer, and leaves that integer + 127 in the low bits.
_ROUNDER = 1.5 * 2**23 + 127


@inline
def exp2(x: Vector) -> Vector:
    """2^x for x < 127, to 3e-6. Exactly zero below -126.5."""
    x = larger(-127.0, x)
    rounded = x + _ROUNDER
    f = x - (rounded - _ROUNDER)
    tail = 0.240247448 + f * (0.0559178632 + f * 0.00957010206)
    return (0.999999261 + f * (0.693121814 + f * tail)) * bits_to_exponent(rounded)


@inline
def exp2_factors(x: Vector) -> tuple[Vector, Vector]:
    """Two factors of 2^x, to 8e-5, for a sum that can multiply and add them in one step."""
    x = larger(-127.0, x)
    rounded = x + _ROUNDER
    f = x - (rounded - _ROUNDER)
    near_one = 0.999928074 + f * (0.693260985 + f * (0.242611122 + f * 0.0551716691))
    return near_one, bits_to_exponent(rounded)


@inline
def log2_parts(x: Vector) -> tuple[Vector, Vector]:
    """log2(x) as the nearest whole number and the rest."""
    whole = exponent(x * math.sqrt(2))
    f = x * bits_to_exponent(_ROUNDER - whole) - 1.0
    tail = 0.287098685 + f * (-0.248876912 + f * (0.234042522 + f * -0.145811728))
    head = 1.44269496 + f * (-0.721352788 + f * (0.480923243 + f * (-0.360239635 + f * tail)))
    return whole, f * head


@inline
def log2(x: Vector) -> Vector:
    """log2(x) for finite x >= 0, to 2e-7. About -127 at zero."""
    whole, rest = log2_parts(x)
    return whole + rest


@inline
def normal_cdf(t: Vector) -> Vector:
    """Φ(t), to 6e-5. The lower tail is good to 1 % down to t = -6.5, and ends at 2e-24.

    The tail's sixteenth root is close to a quintic, which costs less than an exponential.
    """
    x = smaller(8.7, absolute(t))
    square = x * x
    high = (-0.0180948553 - 0.00110628731 * x) + square * (0.000608039255 - 3.79968897e-05 * x)
    tail = (0.957603281 - 0.0476772077 * x) + square * high
    for _ in range(4):
        tail *= tail
    return where(t < 0.0, tail, 1.0 - tail)


@inline
def logistic2(t: Vector) -> Vector:
    """1 / (1 + 2^t), or zero where that is under 1e-18: subnormal products are slow."""
    near_one, power = exp2_factors(smaller(60.0, t))
    return where(t > 60.0, 0.0, 1.0 / (1.0 + near_one * power))
